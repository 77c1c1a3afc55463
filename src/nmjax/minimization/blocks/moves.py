"""Feasible moves of one block, shared by the directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest
from nmjax.minimization.blocks.product import BlockSet
from nmjax.minimization.blocks.views import View
from nmjax.minimization.evaluation import Evaluation, inner, radius_of, slope_rounding
from nmjax.sets.knapsack import Knapsack

# Where nothing curves upwards, the first trial is this many times as long as the point.
_LEAP = 10


class Move(NamedTuple):
    """A ray from the current point. Each entry stops at `limit`, at the step size `room`."""

    direction: Array
    slope: Scalar
    limit: Array
    room: Array
    first: Scalar  # The step size to try first.

    @property
    def longest(self) -> Scalar:
        return jnp.min(self.room)

    def reach(self, point: Array, size: Scalar) -> Array:
        """The point after a step. An entry that uses up its room lands exactly on its limit."""
        moved = point + size * self.direction
        passed = jnp.sign(self.direction) * (moved - self.limit) > 0
        return jnp.where((size >= self.room) | passed, self.limit, moved)


def towards(point: Array, target: Array, slope: Scalar) -> Move:
    """The segment to another point of the set."""
    return Move(target - point, slope, target, jnp.ones_like(point), jnp.ones_like(slope))


def within(knapsack: Knapsack, point: Array, direction: Array, slope: Scalar) -> Move:
    """The ray along a direction that keeps the equality, up to the first bound that it meets."""
    limit = jnp.where(direction > 0, knapsack.upper, knapsack.lower)
    room = jnp.where(direction == 0, jnp.inf, (limit - point) / direction)
    return Move(direction, slope, limit, room, jnp.ones_like(slope))


def projected_gradient(feasible: BlockSet, at: Evaluation, gradient_step: Scalar) -> Move:
    target = feasible.project(at.point - gradient_step * at.gradient)
    direction = target - at.point
    slope = inner(at.gradient, direction)
    # Rounding hides a small slope along the set's surface. On one face, this bound is exact.
    bound = -inner(direction, direction) / gradient_step
    return towards(at.point, target, jnp.where(slope >= bound - slope_rounding(at), bound, slope))


def from_newton_step(move: Move, view: View, point: Array) -> Move:
    """The move, to be tried first where the objective's parabola along it is least."""
    newton = -move.slope / view.curvature(point, move.direction)
    leap = _LEAP * radius_of(point) / largest(move.direction)
    return move._replace(first=jnp.where((newton > 0) & (newton < jnp.inf), newton, leap))
