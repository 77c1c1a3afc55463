"""A bound on the Euclidean norm."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from nmjax.core.trees import Layout, is_traced, ravel
from nmjax.sets.base import ConvexSet, float_vector, one_number, one_per_row
from nmjax.sets.box import spread


class Ball(ConvexSet):
    """The points within the Euclidean distance `radius` of `center`, over all leaves.

    Args:
        radius: A number from 0 up.
        center: A number, an array, or a pytree like `x` of those. `None` is the origin.
    """

    radius: ArrayLike = 1.0
    center: PyTree = eqx.field(default=None, kw_only=True)

    def project(self, x: PyTree) -> PyTree:
        point, radius, center = self._flat(x)
        distance, direction = _polar(point - center)
        inside = (distance < radius) | (radius == jnp.inf)
        nearest = jnp.where(inside, point, center + jnp.where(inside, 0, radius) * direction)
        return Layout(x).unravel(jnp.where(radius >= 0, nearest, jnp.nan))

    def linear_oracle(self, gradient: PyTree) -> PyTree:
        slope, radius, center = self._flat(gradient)
        lowest = center - radius * _polar(slope)[1]
        return Layout(gradient).unravel(jnp.where(radius >= 0, lowest, jnp.nan))

    def _flat(self, x: PyTree) -> tuple[Array, Scalar, Array]:
        self._check_eagerly(x)
        point = float_vector(x)
        radius = one_number(self.radius, "`radius` of the Ball", jnp).astype(point.dtype)
        center = spread(self.center, x, 0.0, "`center` of the Ball")
        return point, radius, ravel(center, point.dtype)

    def _per_row(self, rows: ArrayLike, xp: Any) -> "Ball":
        center = spread(self.center, rows, 0.0, "`center` of the blocks", xp)
        return Ball(one_per_row(self.radius, rows, "`radius`", xp), center=center)

    def _tightest_rows(self) -> list[Any]:
        return [np.argmin(self.radius)]

    def _check_values(self, x: PyTree, owner: str) -> None:
        name = f"`radius` of {owner}"
        if not is_traced(self.radius) and not one_number(self.radius, name, np) >= 0:
            raise ValueError(
                f"{name} is {self.radius}, which leaves the ball empty. Pass a number from 0 up."
            )


def _polar(vector: Array) -> tuple[Scalar, Array]:
    """Length and direction, without overflow. At the origin both are 0, as are their slopes."""
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(vector), initial=0))
    origin = largest == 0
    scaled = jnp.where(origin, 1, vector / jnp.where(origin, 1, largest))
    length = jnp.linalg.norm(scaled)
    return largest * length, jnp.where(origin, 0, scaled / length)
