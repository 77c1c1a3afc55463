"""The search for a step on which the players gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import largest
from nmjax.kkt.acceptance import Filter, Outlook, Penalty, Trial
from nmjax.kkt.barrier import Barrier, Direction
from nmjax.kkt.scaled import Local, Scaled
from nmjax.linear.probing import finite
from nmjax.rules import Rule

_REACH = 10.0  # The longest step, over the size of x.
_MAX_TRIALS = 20


class Step(NamedTuple):
    point: Array
    duals: Array
    size: Scalar  # 0 after a failure.
    longest: Scalar  # The size that the bounds allowed.
    judge: Penalty | Filter
    trials: Scalar


def search(
    system: Scaled,
    here: Local,
    duals: Array,
    direction: Direction,
    mu: Scalar,
    keep: Scalar,
    judge: Penalty | Filter,
    rule: Rule,
) -> Step:
    """Backtrack on the variables and slacks, from `keep` of the way to the nearest bound.

    The multipliers have a step length of their own.
    """
    n, m, p = system.function.sizes
    barrier, index = Barrier(system), np.arange(n + m + p)
    is_x, unit = index < n, system.unit[:n]
    x, step, gaps = here.point[:n], finite(direction.point), barrier.gaps(here.point)
    slacks, slack_step = duals[0, n : n + m], finite(direction.duals[0, n : n + m])

    rates = direction.gap_rates, direction.dual_rates
    longest, dual_size = (
        keep / jnp.max(jnp.where(is_x, *pair), initial=0).clip(keep)
        for pair in (rates, rates[::-1])
    )
    longest = jnp.minimum(longest, _REACH * (1 + largest(x)) / largest(step[:n]))
    falls = jnp.sum(direction.gap_rates[:, :n]) - jnp.sum(slack_step / slacks)
    multipliers, move = (here.point + step)[n:], step * is_x
    push, pull = here.matrix.products()
    # What rivals do to a player's constraints is no part of what it gains by its own move.
    by_all = push(move)[n:]
    by_itself = -pull(move)[n:] if system.function.costs > 1 else by_all
    slope = jnp.sum(here.value * move) + jnp.sum(multipliers * by_all - step[n:] * by_itself)
    slope += mu * falls
    violations = jnp.abs(jnp.pad(slacks, (0, p)) - here.value[n:])
    outlook = Outlook(slope, violations, multipliers, jnp.zeros_like(slope))
    judge = judge.facing(outlook)

    def attempt(carry: tuple[Scalar, Scalar, Trial, Array]) -> tuple[Scalar, Scalar, Trial, Array]:
        trials, _, last, _ = carry
        size = last.size / 2
        point = system.project(here.point + size * jnp.where(is_x, step, 0))
        gain, rounding, constraints = _gain(system, x * unit, point[:n] * unit, multipliers)
        room = jnp.maximum(slacks + size * slack_step, -constraints[:m])
        sides = (barrier.gaps(point) / gaps)[:, :n]
        logs = jnp.sum(jnp.log(jnp.append(sides[0] * sides[1], room / slacks)))
        trial = Trial(size, gain + mu * logs, jnp.abs(constraints + jnp.pad(room, (0, p))))
        good = judge.accepts(rule, outlook._replace(rounding=rounding), trial)
        return trials + 1, good, trial, room

    first = jnp.int32(0), jnp.bool_(False), Trial(2 * longest, slope, violations), slacks
    trials, good, trial, room = while_loop(
        lambda carry: ~carry[1] & (carry[0] < _MAX_TRIALS), attempt, first
    )
    sizes = jnp.where(is_x | (index >= n + m), trial.size, dual_size)
    # A violated constraint keeps as much slack as its violation, or it would block the next steps.
    room = jnp.maximum(room, trial.violations[:m] - room)
    duals = (duals + dual_size * finite(direction.duals)).at[0, n : n + m].set(room)
    point = system.project(here.point + sizes * step)
    return Step(point, duals, good * trial.size, longest, judge.after(rule, outlook, trial), trials)


def _gain(
    system: Scaled, old: Array, new: Array, multipliers: Array
) -> tuple[Scalar, Scalar, Array]:
    """What the players gain by a move, its rounding error, and the constraints after it.

    A player's gain is the mean of what it gains by moving first and by moving last. To second
    order, their sum is the fall of the potential where there is one.
    """
    function, n = system.function, old.size
    if function.costs == 1:
        moved, rest = [old, new], [old, new]
    else:
        moved, rest = [old, new, old, new], [old, old, new, new]
    costs, constraints = jax.vmap(function.outcome)(jnp.stack(moved), jnp.stack(rest))
    costs /= jnp.max(system.unit[:n] * system.scale[:n])
    rounding = 16 * jnp.finfo(old.dtype).eps * (1 + largest(costs))
    constraints /= system.scale[n:]
    gain = jnp.mean(costs[::2] - costs[1::2])
    if function.costs > 1:
        by_rivals = ((constraints[2] - constraints[0]) + (constraints[3] - constraints[1])) / 2
        gain += jnp.sum(multipliers * by_rivals)
    return gain, rounding, constraints[-1]
