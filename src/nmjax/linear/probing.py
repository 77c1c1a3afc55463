"""Fixed directions in which to look at a function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

VectorFunction = Callable[[Array], Array]


def finite(array: Array, otherwise: Array | float = 0) -> Array:
    return jnp.where(jnp.isfinite(array), array, otherwise)


def probe(number: Scalar | int, like: Array) -> Array:
    """A fixed irregular direction, with entries between 1/2 and 3/2 in size and of both signs."""
    spread = _uniform(number, like)
    return spread + jnp.where(spread < 0, -0.5, 0.5).astype(like.dtype)


def noise(number: Scalar | int, like: Array) -> Array:
    """Fixed numbers that pass for independent and uniform, with mean 0 and variance 1."""
    return 3**0.5 * _uniform(number, like)


def probes(count: int, like: Array) -> Array:
    """The first few probes, one to a row."""
    return jax.vmap(lambda number: probe(number, like))(jnp.arange(count))


def _uniform(number: Scalar | int, like: Array) -> Array:
    """Between -1 and 1. A hash compiles far more quickly than `jax.random` does."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + jnp.uint32(number) * np.uint32(40503)
    for multiplier in 2654435761, 2246822519:
        bits *= np.uint32(multiplier)
        bits ^= bits >> 15
    return bits.astype(like.dtype) / 2.0**31 - 1
