"""The Levenberg-Marquardt method on the Fischer-Burmeister form, rescaled at every step."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax.core.loops import while_loop
from nmjax.core.scale import safe_divisor
from nmjax.core.trees import select
from nmjax.kkt.forms import fischer_burmeister
from nmjax.kkt.restarts import Restart, Restarting, Search, SearchSettings
from nmjax.kkt.scaling import Local
from nmjax.kkt.system import KKTSystem
from nmjax.linear.matrix import Entries
from nmjax.linear.probing import finite
from nmjax.linear.steps import factor_damped
from nmjax.rules import MaxOfRecent, Rule

_LEAST_LENGTH = 0.2  # Of an unknown, over its size at the start.
_MAX_TRIALS = 8


class LeastSquares(Restarting):
    """The stage for rough starts of models that are mostly equations, as economies are.

    It measures each unknown against its own size and each row against its own terms, and does not
    let a step take a price or a quantity to zero, where such models degenerate.
    """

    rule: Rule = MaxOfRecent(3)

    default_steps: ClassVar[int] = 200
    _restarts = Restart(1), Restart(4), Restart(8, spread=0.3)
    _first_damping = 0.1
    _attempt_steps = 50
    _patience = 15

    def _search(self, system: KKTSystem, here: Local, settings: SearchSettings) -> Search:
        assert isinstance(here.matrix, Entries)
        scaled, point = system.scaled, here.point
        sizes = system.units.residual.sizes / scaled.unit
        lengths = jnp.maximum(jnp.abs(point), _LEAST_LENGTH * sizes)
        rows = safe_divisor(here.matrix.row_sizes(lengths)) + finite(jnp.abs(here.value))

        def errors_at(point: Array, value: Array) -> Array:
            gaps = (point - scaled.lower) / lengths, (scaled.upper - point) / lengths
            return fischer_burmeister(*gaps, value / rows)

        errors, change = jax.linearize(errors_at, point, here.value)
        zeros = jnp.zeros_like(point)
        matrix = here.matrix.scaled(finite(change(zeros, zeros + 1)), lengths)
        matrix = matrix.plus_diagonal(finite(change(lengths, zeros)))
        gradient, merit = matrix.products()[1](errors), jnp.sum(errors**2)
        free = jnp.where(gradient > 0, point > scaled.lower, point < scaled.upper)
        matrix = matrix.scaled(columns=free)
        damped = factor_damped(system.algebra.solver, matrix)
        floor = jnp.where(scaled.lower > -jnp.inf, scaled.lower, 0)
        positive = (point > floor) & (system.start > floor)

        def attempt(last: Search) -> Search:
            shift = last.damping * merit + 64 * jnp.finfo(merit.dtype).eps
            step = -lengths * damped(shift)(zeros, errors)
            # Past half of the way down, a fall turns into a division.
            gap = point - floor
            softened = floor + gap**2 / (-4 * step)
            trial = scaled.project(jnp.where(positive & (step < -gap / 2), softened, point + step))
            modelled = errors + matrix @ ((trial - point) / lengths)
            new = jnp.sum(errors_at(trial, scaled.value(trial)) ** 2)
            predicted, actual = merit - jnp.sum(modelled**2), merit - new
            good = (predicted > 0) & (actual + settings.slack > 1e-4 * predicted)
            ratio = jnp.where(good, actual / predicted, 0)
            damping = last.damping * jnp.where(ratio < 0.25, 4, jnp.where(ratio > 0.75, 0.25, 1))
            last = last._replace(damping=damping, trials=last.trials + 1, work=last.work + 1)
            found = last._replace(point=trial, merit=new, decrease=actual, size=jnp.ones_like(new))
            return select(good, found, last)

        zero = jnp.zeros_like(merit)
        first = Search(point, merit, zero, zero, settings.damping, jnp.int32(0), zero)
        return while_loop(lambda s: (s.size == 0) & (s.trials < _MAX_TRIALS), attempt, first)
