"""A function's value and Jacobian at a point, as a matrix or as products with vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import device_varying
from nmjax.linear.dense import LinearMap, product

VectorFunction = Callable[[Array], Array]

DENSE_LIMIT = 5000
"""The most unknowns for which a Jacobian is formed: 200 MB in float64."""


class Linearization(NamedTuple):
    point: Array
    value: Array
    matrix: Array | None  # None where the Jacobian is not formed.

    def matvec(self, fn: VectorFunction) -> LinearMap:
        if (matrix := self.matrix) is not None:
            return lambda vector: product(matrix, vector)
        return jax.linearize(fn, self.point)[1]

    def row_sizes(self, fn: VectorFunction, weights: Array) -> Array:
        """`|J| @ weights`; without a matrix, an estimate from two products."""
        if self.matrix is not None:
            return product(jnp.abs(self.matrix), weights)
        images = jax.vmap(self.matvec(fn))(weights * probes(2, weights))
        return jnp.max(finite(jnp.abs(images)), axis=0)


def linearize(fn: VectorFunction, point: Array, dense: bool) -> Linearization:
    if not dense:
        return Linearization(point, fn(point), None)
    basis = device_varying(jnp.eye(point.size, dtype=point.dtype))
    value, matrix = jax.vmap(lambda v: jax.jvp(fn, (point,), (v,)), out_axes=(None, 1))(basis)
    # A slope can be infinite on a bound, where its variable is held anyway.
    return Linearization(point, value, finite(matrix))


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


def refuse_dense(unknowns: int, solver: str) -> None:
    if unknowns > DENSE_LIMIT:
        raise ValueError(
            f"{solver} would form a dense Jacobian of {unknowns:,} unknowns, and the limit is "
            f"{DENSE_LIMIT:,}. Pass {solver}(matrix_free=True), use the derivative-free "
            "SpectralResidual() (DF-SANE), or declare many like players as an AggregativeGame."
        )
