"""Dense symmetric matrices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.trees import slice_at
from nmjax.linear.elimination import TINY, product
from nmjax.linear.lapack import one_at_a_time
from nmjax.linear.probing import finite


def is_definite(matrix: Array) -> Scalar:
    """Whether the matrix has a Cholesky factorisation."""
    if len(matrix) > TINY:
        factor = one_at_a_time(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False))(matrix)
        return jnp.all(jnp.diagonal(factor) > 0)
    return has_positive_pivots(matrix)


def has_positive_pivots(matrix: Array) -> Scalar:
    """With no exchange of rows. Scaling the rows and the columns leaves the answer as it is."""

    def eliminate(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        k, table = carry
        row, column = slice_at(table, k), slice_at(table, k, 1)
        below = jnp.where(jnp.arange(len(row)) > k, column / slice_at(row, k), 0)
        return k + 1, table - below[:, None] * row

    table = while_loop(lambda c: c[0] < len(matrix) - 1, eliminate, (jnp.int32(0), matrix))[1]
    return jnp.all(jnp.diagonal(table) > 0)


def schur_complement(matrix: Array, border: int) -> Array:
    """`S + U U'`, from `[[S, U], [U', -I]]`."""
    if not border:
        return matrix
    return matrix[:-border, :-border] + product(
        matrix[:-border, -border:], matrix[-border:, :-border]
    )


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, rising, and the eigenvectors as columns."""
    return one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)))(finite(matrix))


def cholesky_rows(rows: Array) -> tuple[Array, Scalar]:
    """`inverse(L) @ rows`, where `L L'` is their last columns; and whether those are definite."""
    count, before = len(rows), rows.shape[1] - len(rows)
    index = jnp.arange(count, dtype=jnp.int32)[:, None]

    def eliminate(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        k, table = carry
        row, column = slice_at(table, k), slice_at(table, before + k, 1)
        scale = jax.lax.rsqrt(slice_at(column, k))
        row, column = jax.lax.optimization_barrier((scale * row, scale * column))
        table = jnp.where(index > k, table - column[:, None] * row, table)
        return k + 1, jax.lax.dynamic_update_index_in_dim(table, row, k, 0)

    table = while_loop(lambda c: c[0] < count, eliminate, (jnp.int32(0), rows))[1]
    # A pivot that is not positive leaves NaN in all later ones.
    return table, table[-1, -1] > 0
