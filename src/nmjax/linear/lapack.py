"""Calls to LAPACK that are safe under `vmap`.

Before release 0.12, jaxlib shares a batch of matrices out to XLA's thread pool, and blocks one of
the pool's threads until they are done. As many such calls as there are cores, side by side, wait
for ever. Independent solves give XLA no order to keep, so LAPACK gets one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax.core.loops import device_varying

_BLOCKS = jax.__version_info__ < (0, 12)


def one_at_a_time(kernel: Callable[..., Any], columns: bool = False) -> Callable[..., Any]:
    """`kernel` of arrays, which `vmap` turns into a loop on the CPU. It has no reverse mode.

    With `columns`, it treats each column of its last argument alone, so that a batch of only that
    argument needs no loop.
    """
    if not _BLOCKS:
        return kernel
    looped = jax.custom_batching.custom_vmap(lambda *arrays: kernel(*arrays))

    @looped.def_vmap
    def batched(count: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if columns and not any(mapped[:-1]):
            _, rows, width = arrays[-1].shape
            wide = looped(*arrays[:-1], jnp.moveaxis(arrays[-1], 0, 1).reshape(rows, count * width))
            return jnp.moveaxis(wide.reshape(rows, count, width), 1, 0), True

        def member(own: list[Array | None]) -> Any:
            return looped(*(a if b is None else b for a, b in zip(arrays, own, strict=True)))

        results = jax.lax.map(
            member, [a if m else None for a, m in zip(arrays, mapped, strict=True)]
        )
        return results, jax.tree.map(lambda _: True, results)

    # JAX keeps a branch's trace while the branch lives, and that of `looped` would keep it alive.
    return lambda *arrays: jax.lax.platform_dependent(
        *arrays, cpu=lambda *arrays: looped(*arrays), default=kernel
    )


def factor_lu(matrix: Array) -> Callable[[Array], Array]:
    """`rhs -> inverse(matrix) @ rhs`, for a vector or a matrix. It can be transposed."""
    factors, pivots = one_at_a_time(_by_columns)(jax.lax.stop_gradient(matrix))
    order = _permutation(pivots)

    def forwards(factors: Array, rhs: Array) -> Array:
        return _triangular(factors, _triangular(factors, rhs, lower=True), lower=False)

    def backwards(factors: Array, rhs: Array) -> Array:
        return _triangular(factors, _triangular(factors, rhs, False, True), True, True)

    def solve(_: Any, rhs: Array) -> Array:
        return one_at_a_time(forwards, columns=True)(factors, rhs[order])

    def solve_transposed(_: Any, rhs: Array) -> Array:
        permuted = one_at_a_time(backwards, columns=True)(factors, rhs)
        return jnp.zeros_like(rhs).at[order].set(permuted, unique_indices=True)

    def multiply(columns: Array) -> Array:
        return jnp.matmul(matrix, columns, precision="highest")

    def inverse(rhs: Array) -> Array:
        columns = rhs.reshape(len(rhs), -1)
        found = jax.lax.custom_linear_solve(multiply, columns, solve, solve_transposed)
        return found.reshape(rhs.shape)

    return inverse


def _by_columns(matrix: Array) -> tuple[Array, Array]:
    """The factors' transpose, which lies in memory as LAPACK wants, so that no solve copies it."""
    factors, pivots = jax.scipy.linalg.lu_factor(matrix)
    return factors.T, pivots


def _permutation(pivots: Array) -> Array:
    """The row that each exchange leaves in each place. JAX's own loop is slower than the LU."""

    def undo(places: Array, exchange: tuple[Array, Array]) -> tuple[Array, None]:
        row, pivot = exchange
        return jnp.where(places == row, pivot, jnp.where(places == pivot, row, places)), None

    rows = jnp.arange(len(pivots), dtype=pivots.dtype)
    return jax.lax.scan(undo, device_varying(rows), (rows, pivots), reverse=True, unroll=4)[0]


def _triangular(factors: Array, rhs: Array, lower: bool, transposed: bool = False) -> Array:
    return jax.lax.linalg.triangular_solve(
        factors.T, rhs, left_side=True, lower=lower, transpose_a=transposed, unit_diagonal=lower
    )
