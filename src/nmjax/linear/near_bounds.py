"""Whether a variable that is within the tolerance of a bound is held by it, or is free.

Beside the bound of a logarithm, a solution may be free although a small residual cannot tell. The
derivative depends on which it is. So a row's value is compared with its change over the gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.scale import default_tolerance

_NEAR = 16  # Tolerances.


def ways_to_near_bounds(
    point: Array, lower: Array, upper: Array, among: np.ndarray | bool = True
) -> Array:
    """The move of each variable onto a bound that it is next to; zero for the others."""
    way = jnp.where(point - lower < upper - point, lower, upper) - point
    return jnp.where(among & (jnp.abs(way) < _NEAR * default_tolerance(point.dtype)), way, 0)


class NearBounds(NamedTuple):
    free: Array  # The variables whose rows would change sign before the bound.
    unsettled: Scalar  # Whether some row is neither clearly zero nor clearly constant up to it,
    doubtful: Scalar  # and so far from zero that no derivative can be trusted.

    @classmethod
    def of(cls, value: Array, ways: Array, change: Array) -> "NearBounds":
        """From rows of order 1, and their linear `change` along the `ways`."""
        small = default_tolerance(value.dtype) ** 0.5
        value, change = jnp.abs(value), jnp.where(ways != 0, jnp.abs(change), 0)
        unclear = (change > small * jnp.maximum(value, small**0.5)) & (value > small * change)
        return cls(change > value, jnp.any(unclear), jnp.any(unclear & (10 * value > change)))
