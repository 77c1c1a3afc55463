"""The backtracking search along an interior step. Each turn of the loop judges one trial."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest
from nmjax.kkt import options
from nmjax.kkt.barrier import Barrier, Path
from nmjax.kkt.merit import Armijo, Filter, Merit
from nmjax.kkt.newton import Direction
from nmjax.rules import Progress, Rule


class Search(NamedTuple):
    size: Scalar  # Of the trial, as a part of Newton's step.
    longest: Scalar  # The size that the bounds allow.
    trials_left: Scalar
    reference: Scalar  # The error on the central path that a trial is compared with.
    merit: Merit | None  # With descent.


def first_trial(
    barrier: Barrier, path: Path, direction: Direction, reach: Scalar
) -> tuple[Array, Array, Scalar, Scalar]:
    """Its point, duals and size, and the size that the bounds allow.

    It goes most of the way to the nearest bound, and moves no variable further than `reach`.
    """
    step, rate = direction.point, direction.rate
    keep: Scalar | float = 1 - options.TO_BOUNDARY
    move = jnp.where(barrier.is_variable, step, 0)
    if barrier.penalty:  # No slack, multiplier or dual cuts the step short.
        rate = jnp.max(-barrier.sign * move / barrier.gaps(path.point) * barrier.present, initial=0)
        keep = jnp.clip(path.mu, 1 / barrier.precision.steep, keep)
    longest = 1 / jnp.maximum(rate / (1 - keep), 1)
    size = jnp.minimum(longest, reach / largest(move))
    point, duals = path.point + size * step, path.duals + size * direction.duals
    if barrier.penalty:
        # Those take longer steps, and each stops short of zero by itself.
        full = jnp.maximum(path.point + jnp.where(size < 0.1, size, 1) * step, keep * path.point)
        point = jnp.where(barrier.is_inequality, full, point)
        duals = path.duals + jnp.maximum(size, 0.1) * direction.duals
        duals = jnp.maximum(duals, keep * path.duals)
    return point, duals, size, longest


def lowers_error(
    search: Search, rule: Rule, test: Armijo | Filter, error: Scalar, slack: Scalar
) -> tuple[Scalar, Armijo | Filter]:
    """Without descent: whether the error on the central path falls; and the test's new memory."""
    decrease = search.reference - error
    memory = rule.update(test.memory, Progress(decrease, search.size, error))
    return decrease + slack >= options.ARMIJO * search.size * search.reference, Armijo(memory)


class Shifts(NamedTuple):
    """The history of the inertia correction."""

    current: Scalar
    last: Scalar  # The last one above zero.
    first: Scalar  # The first to try.
    floor: Scalar  # It rises after short steps, as a trust region would shrink.

    def taking(self, shift: Scalar) -> "Shifts":
        """Zero is not worth a try after a rise."""
        first = jnp.where(shift > self.last, shift * (1 / options.SHIFT_FALL), 0)
        return Shifts(shift, jnp.where(shift > 0, shift, self.last), first, self.floor)

    def after(self, search: Search, move: Array, accepted: Scalar) -> "Shifts":
        """After a short `move`, the floor is the curvature that would have made it a full step."""
        assert search.merit is not None
        shift, size = self.current, search.size
        implied = jnp.fmax(4 * shift, 0.3 * jnp.abs(search.merit.slope) * size / jnp.sum(move**2))
        floor = jnp.where(self.floor > 1e-6, self.floor * 0.25, 0)
        floor = jnp.where(10 * size < search.longest, implied, floor)
        floor = jnp.where(accepted, floor, jnp.maximum(30 * shift, options.FIRST_SHIFT))
        first = jnp.where(size < 0.5, shift * (1 / options.SHIFT_FALL), self.first)
        return Shifts(shift, self.last, jnp.maximum(first, floor), floor)
