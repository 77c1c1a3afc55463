r"""The central path of a KKT system.

Each finite bound gets a dual variable $w > 0$; for a multiplier's bound of zero, that is the slack
of its constraint. On the path, $K(z) = w_l - w_u$ and every product of a gap and its dual is $\mu$.
Arrays of gaps and duals have one row for the lower bounds and one for the upper.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.kkt.system import KKTSystem


class Direction(NamedTuple):
    point: Array
    duals: Array
    rate: Scalar  # One over the step length at which a gap or a dual reaches zero.


class Barrier:
    def __init__(self, system: KKTSystem) -> None:
        self.bounds = jnp.stack([system.lower, system.upper])
        self.sign = jnp.array([[1], [-1]], self.bounds.dtype)
        self.fixed = system.lower == system.upper
        self.present = jnp.isfinite(self.bounds) & ~self.fixed

    def gaps(self, point: Array) -> Array:
        """Distances to the bounds, kept from rounding to zero; 1 where there is no bound."""
        eps = jnp.finfo(point.dtype).eps
        least = eps * jnp.abs(self.bounds) + eps**4
        return jnp.where(self.present, jnp.maximum(self.sign * (point - self.bounds), least), 1)

    def force(self, duals: Array) -> Array:
        return duals[0] - duals[1]

    def first_duals(self, gaps: Array, value: Array) -> Array:
        return jnp.where(
            self.present, jnp.maximum(self.sign * value, 0) + 1 / jnp.maximum(gaps, 1), 0
        )

    def mean_product(self, gaps: Array, duals: Array) -> Scalar:
        return jnp.sum(gaps * duals) / jnp.maximum(jnp.sum(self.present, dtype=gaps.dtype), 1)

    def merit(self, gaps: Array, duals: Array, value: Array) -> Scalar:
        """The norm of the Hadamard form."""
        error, products = jnp.where(self.fixed, 0, value - self.force(duals)), gaps * duals
        return jnp.sqrt(jnp.sum(error**2 + products[0] ** 2 + products[1] ** 2))

    def direction(
        self, step: Array, gaps: Array, duals: Array, targets: Array | float
    ) -> Direction:
        """Complete a Newton step in the point that aims the products at `targets`."""
        change = (targets - duals * self.sign * step) / gaps - duals
        rates = jnp.maximum(-self.sign * step / gaps, -change / duals)
        return Direction(step, change, jnp.max(jnp.where(self.present, rates, 0)))
