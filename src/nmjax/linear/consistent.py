"""The linear solve behind every derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax.core.scale import usable
from nmjax.linear.dense import LinearMap, factor_least_norm
from nmjax.linear.jacobian import VectorFunction, linearize
from nmjax.linear.krylov import solve_iteratively

# Past this many unknowns, derivatives come from Krylov iterations.
_DENSE_LIMIT = 2500
_MAX_PRODUCTS = 30_000


def solve_consistent(fn: VectorFunction, point: Array, rhs: Array) -> Array:
    """Solve `fn'(point) d = rhs`, in the least-norm sense where the Jacobian is singular."""
    if rhs.shape != point.shape:
        return _solve_rectangular(fn, point, rhs)
    dense = point.size <= _DENSE_LIMIT
    here = jax.lax.stop_gradient(linearize(fn, point, dense))
    if here.matrix is not None:
        return solve_with(fn, point, rhs, factor_least_norm(here.matrix))

    rows = jax.lax.stop_gradient(usable(here.row_sizes(fn, jnp.ones_like(point))))
    accuracy = float(jnp.finfo(point.dtype).eps) ** 0.7

    def solve(matvec: LinearMap, rhs: Array) -> Array:
        return solve_iteratively(matvec, point, rhs, accuracy, _MAX_PRODUCTS)

    matvec = _matvec(lambda z: fn(z) / rows, point)
    return jax.lax.custom_linear_solve(matvec, rhs / rows, solve, solve)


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
    here = jax.lax.stop_gradient(linearize(fn, point, False))
    rows = jax.lax.stop_gradient(usable(here.row_sizes(fn, jnp.ones_like(point))))
    matvec = _matvec(lambda z: fn(z) / rows, point)

    def augmented(pair: Array) -> Array:
        step, dual = pair[:size], pair[size:]
        pulled = jax.linear_transpose(matvec, point)(dual)[0]
        return jnp.concatenate([pulled + wide * step, matvec(step) + (not wide) * dual])

    padded = jnp.concatenate([jnp.zeros_like(point), rhs / rows])
    origin = jnp.pad(0 * point, (0, rhs.size))
    return solve_consistent(augmented, origin, padded)[:size]
