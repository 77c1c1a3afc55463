r"""The regularised trust-region subproblem.

Minimise $\|F + J d\|^2 + \mu \|d\|^2$ subject to $\|d\| \le \Delta$.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import safe_divisor
from nmjax.linear.dense import LinearMap, product
from nmjax.linear.krylov import solve_iteratively
from nmjax.linear.lapack import one_at_a_time

_MAX_FACTORISATIONS = 12
_RADIUS_TOLERANCE = 1e-2
_MAX_PRODUCTS = 600
_ACCURACY = 1e-3


class _Search(NamedTuple):
    shift: Scalar
    step: Array
    done: Scalar
    trials: Scalar


def dense_step(matrix: Array, value: Array, mu: Scalar, radius: Scalar) -> Array:
    r"""The solution, by Newton's method on $1 / \|d(\lambda)\| = 1 / \Delta$ (Moré 1978).

    Each $d(\lambda)$ comes from a QR factorisation, which does not square the condition number.
    """
    return one_at_a_time(_dense_step)(matrix, value, mu, radius)


def _dense_step(matrix: Array, value: Array, mu: Scalar, radius: Scalar) -> Array:
    size = matrix.shape[1]
    top = jnp.concatenate([matrix, -value[:, None]], axis=1)
    bottom = jnp.eye(size, size + 1, dtype=matrix.dtype)

    def refine(search: _Search) -> _Search:
        factor = jnp.linalg.qr(jnp.concatenate([top, jnp.sqrt(search.shift) * bottom]), mode="r")
        triangle = factor[:size, :size]
        step = jax.scipy.linalg.solve_triangular(triangle, factor[:size, size])
        length = jnp.linalg.norm(step)
        slope = jnp.linalg.norm(jax.scipy.linalg.solve_triangular(triangle, step, trans="T"))
        # The function is concave, so the shifts rise to the root and never overshoot it.
        shift = search.shift + (length / slope) ** 2 * (length / radius - 1)
        done = ~(length > (1 + _RADIUS_TOLERANCE) * radius)
        return _Search(shift, step, done, search.trials + 1)

    def going(search: _Search) -> Scalar:
        return ~search.done & (search.trials < _MAX_FACTORISATIONS)

    start = _Search(mu, jnp.zeros(size, matrix.dtype), jnp.bool_(False), jnp.int32(0))
    return shortened(while_loop(going, refine, start).step, radius)


def inexact_newton_step(matvec: LinearMap, point: Array, value: Array) -> Array:
    """The step for a problem too large to factorise. Stopping early takes the place of $\\mu$."""
    return solve_iteratively(matvec, point, -value, _ACCURACY, _MAX_PRODUCTS)


def shortened(step: Array, radius: Scalar) -> Array:
    return step * jnp.minimum(1, radius / safe_divisor(jnp.sqrt(product(step, step))))
