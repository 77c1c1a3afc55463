"""The linear solve behind every derivative."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax.core.scale import safe_divisor
from nmjax.linear.dense import LinearMap, factor_least_norm
from nmjax.linear.jacobian import DENSE_LIMIT, VectorFunction, finite, linearize, probes
from nmjax.linear.krylov import solve_or_nan

# Rows whose estimated sizes are within this factor of the typical one count as equal.
_ALIKE = 3


def solve_consistent(
    fn: VectorFunction, point: Array, rhs: Array, dense_limit: int = DENSE_LIMIT
) -> Array:
    """Solve `fn'(point) d = rhs`, in the least-norm sense where the Jacobian is singular.

    Past `dense_limit` unknowns the solve is iterative, and NaN if it misses its accuracy.
    """
    if rhs.shape != point.shape:
        return _solve_rectangular(fn, point, rhs)
    if point.size <= dense_limit:
        matrix = jax.lax.stop_gradient(linearize(fn, point, True).matrix)
        assert matrix is not None
        return solve_with(fn, point, rhs, factor_least_norm(matrix))

    rows = _row_sizes(fn, point)
    return jax.lax.custom_linear_solve(
        _matvec(lambda z: fn(z) / rows, point),
        rhs / rows,
        lambda matvec, b: solve_or_nan(matvec, b, rows),
        lambda matvec, b: solve_or_nan(matvec, b, 1 / rows),
    )


def _row_sizes(fn: VectorFunction, point: Array) -> Array:
    """Estimates of the Jacobian's row norms, rid of the noise that would spoil its spectrum."""
    images = finite(jax.vmap(_matvec(fn, point))(probes(8, point)))
    sizes = jax.lax.stop_gradient(jnp.mean(jnp.abs(images), axis=0))
    known = sizes > 0
    logarithms = jnp.log(safe_divisor(sizes))
    typical = jnp.sum(logarithms) / jnp.maximum(jnp.sum(known), 1).astype(sizes.dtype)
    excess = jnp.where(known, logarithms - typical, 0)
    return jnp.exp(typical + excess - jnp.clip(excess, -math.log(_ALIKE), math.log(_ALIKE)))


def solve_with(fn: VectorFunction, point: Array, rhs: Array, inverse: LinearMap) -> Array:
    """`inverse(rhs)`, differentiated as the solution of `fn'(point) d = rhs`."""
    transposed = jax.linear_transpose(inverse, rhs)
    return jax.lax.custom_linear_solve(
        _matvec(fn, point), rhs, lambda _, b: inverse(b), lambda _, b: transposed(b)[0]
    )


def _matvec(fn: VectorFunction, point: Array) -> LinearMap:
    # The zero term ties even a constant Jacobian to the point. Without it, JAX 0.10 fails on the
    # second derivative of `custom_linear_solve`.
    return lambda vector: jax.jvp(fn, (point,), (vector + 0 * point * vector,))[1]


def _solve_rectangular(fn: VectorFunction, point: Array, rhs: Array) -> Array:
    """Through the square system `[a I, J'; J, 0]`, or `[0, J'; J, a I]` for more equations."""
    size = point.size
    wide = size > rhs.size
    rows = _row_sizes(fn, point)
    matvec = _matvec(lambda z: fn(z) / rows, point)

    def augmented(pair: Array) -> Array:
        step, dual = pair[:size], pair[size:]
        pulled = jax.linear_transpose(matvec, point)(dual)[0]
        return jnp.concatenate([pulled + wide * step, matvec(step) + (not wide) * dual])

    padded = jnp.concatenate([jnp.zeros_like(point), rhs / rows])
    origin = jnp.pad(0 * point, (0, rhs.size))
    return solve_consistent(augmented, origin, padded)[:size]
