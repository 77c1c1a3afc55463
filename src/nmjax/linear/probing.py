"""Fixed directions in which to look at a function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

VectorFunction = Callable[[Array], Array]


def finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def probe(number: Scalar | int, like: Array) -> Array:
    """A fixed irregular direction, with entries between 1/2 and 3/2 in size and of both signs."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + jnp.uint32(number) * np.uint32(40503)
    for multiplier in 2654435761, 2246822519:
        bits *= np.uint32(multiplier)
        bits ^= bits >> 15
    spread = bits.astype(like.dtype) / 2.0**31 - 1
    return spread + jnp.where(spread < 0, -0.5, 0.5).astype(like.dtype)


def probes(count: int, like: Array) -> Array:
    """The first few of them, one to a row."""
    return jax.vmap(lambda number: probe(number, like))(jnp.arange(count))
