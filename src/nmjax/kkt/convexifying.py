"""Newton's step for a barrier problem, with the Hessian shifted until that problem is convex."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import largest
from nmjax.core.trees import select
from nmjax.kkt.barrier import Aim, Barrier, Direction, NewtonSystem, hoped_length, pull_into_line
from nmjax.kkt.players import Block, Players, penalty
from nmjax.kkt.scaled import Local, Scaled

_FIRST_SHIFT = 1e-4
_GROWTH, _FALL = 5.0, 3.0
_MAX_SHIFTS = 40
_DAMPED_REACH = 100.0
_MOST_SOLVES = 4  # With one factorisation,
_UNBLOCKED = 0.9  # until the bounds allow so long a step.


class Shifts(NamedTuple):
    """The shift is `least`, or else it is found upwards from near the `last` that was needed."""

    least: Scalar  # It rises after short steps, as a trust region would shrink.
    last: Scalar
    lasting: Scalar  # Whether that need has surely not gone, so that `least` is not worth a try.
    # All players are made convex at once, so that Newton's step descends; or if `own`, each alone,
    # which is all that an equilibrium needs.
    own: Scalar
    # Whether the game has one, so that a stagewise factorisation is itself the test of convexity.
    potential: Scalar | None  # None with any other linear solver.

    @property
    def first(self) -> Scalar:
        return jnp.maximum(self.least, self.lasting * self.last / _FALL)

    def after(self, shift: Scalar, size: Scalar, longest: Scalar) -> "Shifts":
        """A step that took this shift, and that went `size` of the `longest` way."""
        relaxed = jnp.where(self.least > 1e-6, self.least / 4, 0)
        return self._replace(
            least=jnp.where(size < longest / 10, jnp.maximum(4 * shift, _FIRST_SHIFT), relaxed),
            last=jnp.where(shift > 0, shift, self.last),
            lasting=(shift > 0) & ((shift > self.last) | (size < 0.5)),
        )


def convex_step(
    system: Scaled,
    here: Local,
    duals: Array,
    mu: Scalar,
    shifts: Shifts,
    exploring: Scalar,
    walking: Scalar,
) -> tuple[Direction, Array, Scalar]:
    """The direction, the point where an active-set step would end, and the shift."""
    barrier, sides = Barrier(system), system.sides(here.point, here.value)
    gaps, is_x = barrier.gaps(here.point), np.arange(here.point.size) < system.function.x.size
    # Where there is no curvature at all, this keeps the step within reach.
    force = jnp.where(is_x & ~barrier.fixed, here.value - barrier.force(duals), 0)
    damping = largest(force) / (_DAMPED_REACH * (1 + largest(here.point * is_x)))
    # No slack is aimed below its own rounding, however far mu falls for the others.
    targets = jnp.maximum(mu, 4 * jnp.finfo(mu.dtype).eps * jnp.where(is_x, duals, gaps))
    corrects = walking & (shifts.least == 0)

    def newton(shift: Scalar) -> NewtonSystem:
        return NewtonSystem(system, here, duals, exploring, sides, (shift + damping) * is_x)

    def step(shift: Scalar, doubted: Scalar | None) -> tuple[Scalar, Direction, Scalar]:
        """Unless the factorisation is to be the test, the shift is found first."""
        tested = walking if doubted is None else walking & ~doubted
        stiffness = barrier.stiffness(gaps, duals)
        shift = apply_if(tested, lambda _: _tested_shift(system, here, stiffness, shifts), shift)
        shifted = newton(shift)
        return shift, *shifted.direction(
            walking, lambda aim: _corrected(shifted, aim, targets, corrects), doubted
        )

    def attempt(carry: tuple[Scalar, Scalar, Direction]) -> tuple[Scalar, Scalar, Direction]:
        tests, shift, _ = carry
        assert shifts.potential is not None
        doubted = walking & shifts.potential & ((tests == 0) | ~shifts.own)
        shift, direction, refused = step(shift, doubted)
        shift = jnp.where(refused, _next_shift(tests, shift, shifts.last), shift)
        return jnp.where(refused, tests + 1, _MAX_SHIFTS), shift, direction

    if shifts.potential is None:
        shift, direction, _ = step(shifts.first, None)
    else:
        first = jnp.int32(0), shifts.first, Direction.none(duals)
        _, shift, direction = while_loop(lambda carry: carry[0] < _MAX_SHIFTS, attempt, first)
    return direction, newton(shift).end(direction), shift


def _tested_shift(system: Scaled, here: Local, stiffness: Array, shifts: Shifts) -> Scalar:
    eps = jnp.finfo(stiffness.dtype).eps

    def least_shift(block: Block, stiffness: Array, lower: Array, upper: Array) -> Scalar:
        n, free = block.owners.size, (lower < upper).astype(stiffness.dtype)
        weights = jnp.where(lower[n:] < 0, penalty(stiffness.dtype), 1 / stiffness[n:])
        is_convex = block._replace(matrix=block.matrix.scaled(free, free)).convexity(
            weights, shifts.own
        )
        diagonal = stiffness[:n] + 1 - free[:n] + eps**0.63

        def test(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            tests, shift = carry
            convex = is_convex(diagonal + shift)
            larger = _next_shift(tests, shift, shifts.last)
            return jnp.where(convex, _MAX_SHIFTS, tests + 1), jnp.where(convex, shift, larger)

        first = jnp.int32(0), shifts.first
        return while_loop(lambda carry: carry[0] < _MAX_SHIFTS, test, first)[1]

    return jnp.max(Players(system, here).each(least_shift, stiffness, system.lower, system.upper))


def _next_shift(tests: Scalar, shift: Scalar, last: Scalar) -> Scalar:
    """The one to try after `shift`. The second is near the `last` that was needed."""
    near = jnp.where(last > 0, last / _FALL, _FIRST_SHIFT)
    return jnp.maximum(jnp.where(tests == 0, near, 0), _GROWTH * shift)


def _corrected(newton: NewtonSystem, aim: Aim, targets: Array, allowed: Scalar) -> Direction:
    """Newton's direction; if it is blocked, with Mehrotra's corrector and then Gondzio's."""

    def solve(carry: tuple[Scalar, Array, Direction]) -> tuple[Scalar, Array, Direction]:
        done, aims, last = carry
        bend = newton.barrier.sign * last.point * last.duals / jnp.maximum(last.rate, 1)
        pull = pull_into_line(newton.products_after(last, hoped_length(last)), targets)
        new = aim(new_aims := jnp.where(done < 2, targets - bend, aims + pull), last)
        better = (done == 0) | (1.01 * new.rate < last.rate)
        done = jnp.where(better | (done == 1), done + 1, _MOST_SOLVES)
        return done, jnp.where(better, new_aims, aims), select(better, new, last)

    def going(carry: tuple[Scalar, Array, Direction]) -> Scalar:
        return carry[0] < jnp.where(allowed & (carry[2].rate > 1 / _UNBLOCKED), _MOST_SOLVES, 1)

    return while_loop(going, solve, (jnp.int32(0), targets, Direction.none(targets)))[2]
