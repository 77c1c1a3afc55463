"""LU factorisation of a band with a border, block by block, in array code."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import device_varying
from nmjax.linear.elimination import product
from nmjax.linear.given import GivenPattern, given_pattern
from nmjax.linear.lapack import one_at_a_time
from nmjax.linear.matrix import Matrix
from nmjax.linear.ordering import band
from nmjax.linear.pattern import Pattern, take
from nmjax.linear.solver import LinearSolver, apply
from nmjax.linear.sparse import SparseMatrix, as_sparse
from nmjax.linear.symmetric import eigh


class _Blocks:
    """Where the unknowns and the entries go. The band is filled up to whole blocks with ones."""

    def __init__(self, pattern: Pattern) -> None:
        order, self.width, self.border = pattern.plan(band)
        inner, width = order.size - self.border, self.width
        self.count = -(-inner // width)
        self.padded = padded = self.count * width
        self.places = np.argsort(order)
        self.places[self.places >= inner] += padded - inner
        self.unknowns = np.insert(order, inner, np.full(padded - inner, order.size))

        rows, columns = (
            np.append(self.places[side], np.arange(inner, padded))
            for side in (pattern.rows, pattern.columns)
        )
        # A row of the band holds three blocks and then the border. A row of the border is whole.
        length = 3 * width + self.border
        near = np.where(
            columns < padded, columns - (rows // width - 1) * width, columns - padded + 3 * width
        )
        whole = padded * length + (rows - padded) * (padded + self.border) + columns
        self.entries = np.where(rows < padded, rows * length + near, whole)

    def arrange(self, values: Array) -> tuple[Array, Array, Array]:
        """The band's rows by block, the border's rows by block of columns, and the corner."""
        width, border, padded = self.width, self.border, self.padded
        split = padded * (3 * width + border)
        values = jnp.pad(values, (0, self.entries.size - values.size), constant_values=1)
        flat = jnp.zeros(split + border * (padded + border), values.dtype)
        flat = flat.at[self.entries].set(values, unique_indices=True, mode="promise_in_bounds")
        below = flat[split:].reshape(border, padded + border)
        edges = below[:, :padded].reshape(border, self.count, width).swapaxes(0, 1)
        return flat[:split].reshape(self.count, width, -1), edges, below[:, padded:]


class _Panel(NamedTuple):
    """The elimination of the first columns of some rows."""

    order: Array  # Of the rows, pivots first.
    lower: Array  # What each row gains from the pivot rows; a pivot row becomes that.
    upper: Array  # The inverse of the pivots' triangle.


class _Factors(eqx.Module):
    panels: _Panel
    ahead: Array  # The rest of each panel's pivot rows.
    corner: _Panel | None
    edges: Array
    blocks: _Blocks = eqx.field(static=True)


class Banded(LinearSolver):
    """LU factorisation with partial pivoting, of a band with a few full rows and columns.

    The unknowns are reordered to make the band narrow. Time is linear in their number and
    quadratic in the width, which suits models over time. It is array code, for batches and
    accelerators.

    Args:
        pattern: Where the Jacobian may be nonzero, in place of detecting that: a NumPy, SciPy or
            BCOO matrix. Its rows and columns are the arrays of `x` in the order of
            `jax.tree.leaves`, then the inequalities, then the equalities.
    """

    pattern: GivenPattern | None = eqx.field(
        static=True, default=None, kw_only=True, converter=given_pattern
    )

    def factor(self, matrix: Matrix) -> Any:
        return _factor(as_sparse(matrix))

    def solve(self, factors: Any, rhs: Array, transposed: bool = False) -> Array:
        return apply(lambda b: _solve(factors, b), rhs, transposed)

    def is_definite(self, matrix: Matrix, border: int = 0) -> Scalar:
        return _negatives(as_sparse(matrix), by_cholesky=not border) == border


def _factor(matrix: SparseMatrix) -> _Factors:
    """Rows of the border may be pivots too, and then a row is no longer short.

    Its far entries are a combination of the border's own rows, so it carries just the weights.
    """
    blocks = matrix.pattern.plan(_Blocks)
    width, border = blocks.width, blocks.border
    rows, edges, corner = blocks.arrange(matrix.values)
    rows, edges = (
        jnp.pad(rows, ((0, 1), (0, 0), (0, border))),
        jnp.pad(edges, ((0, 2), (0, 0), (0, 0))),
    )
    weights = jnp.eye(border, dtype=rows.dtype)
    first = jnp.vstack([rows[0, :, width:], jnp.hstack([edges[0], edges[1], corner, weights])])

    def eliminate(waiting: Array, news: tuple[Array, Array]) -> tuple[Array, Any]:
        near, rest = jnp.split(waiting, [2 * width], axis=1)
        table = jnp.vstack([jnp.hstack([near, product(rest[:, border:], news[1]), rest]), news[0]])
        panel = _panel(table[:, :width])
        pivots, others = _eliminated(panel, table[:, width:])
        return others, (panel, pivots)

    last, (panels, ahead) = jax.lax.scan(eliminate, device_varying(first), (rows[1:], edges[2:]))
    end = _panel(last[:, 2 * width : 2 * width + border]) if border else None
    return _Factors(panels, ahead, end, edges[2:], blocks)


@one_at_a_time
def _panel(columns: Array) -> _Panel:
    width = columns.shape[1]
    factors, _, order = jax.lax.linalg.lu(columns)
    eye, solve = jnp.eye(width, dtype=columns.dtype), jax.scipy.linalg.solve_triangular
    inverse = solve(factors[:width], eye, lower=True, unit_diagonal=True)
    lower = jnp.vstack([inverse, -product(factors[width:], inverse)])
    return _Panel(order, lower, solve(factors[:width], eye))


def _eliminated(panel: _Panel, table: Array) -> tuple[Array, Array]:
    """The pivot rows and the others, of further columns or of a vector."""
    width = len(panel.upper)
    table = table.at[panel.order].get(mode="promise_in_bounds", unique_indices=True)
    gains = product(panel.lower, table[:width])
    return gains[:width], table[width:] + gains[width:]


def _solve(factors: _Factors, rhs: Array) -> Array:
    blocks, width = factors.blocks, factors.blocks.width
    inner, outer = jnp.split(take(jnp.pad(rhs, (0, 1)), blocks.unknowns), [blocks.padded])
    inner = jnp.pad(inner.reshape(-1, width), ((0, 1), (0, 0)))

    def forwards(waiting: Array, step: tuple[_Panel, Array]) -> tuple[Array, Array]:
        return _eliminated(step[0], jnp.concatenate([waiting, step[1]]))[::-1]

    first = device_varying(jnp.concatenate([inner[0], outer]))
    last, reduced = jax.lax.scan(forwards, first, (factors.panels, inner[1:]))
    if factors.corner is not None:
        outer = product(factors.corner.upper, _eliminated(factors.corner, last)[0])

    def backwards(known: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Any, Array]:
        (near, further, far), (upper, ahead, edge, value) = known, step
        found = product(upper, value - product(ahead, jnp.concatenate([near, further, outer, far])))
        return (found, near, far + product(edge, further)), found

    zeros = device_varying(
        (jnp.zeros_like(inner[0]), jnp.zeros_like(inner[0]), jnp.zeros_like(outer))
    )
    steps = factors.panels.upper, factors.ahead, factors.edges, reduced
    found = jax.lax.scan(backwards, zeros, steps, reverse=True)[1]
    return take(jnp.concatenate([found.ravel(), outer]), blocks.places)


def _negatives(matrix: SparseMatrix, by_cholesky: bool) -> Scalar:
    """The count of eigenvalues that are not positive. Cholesky's method tells only if it is 0."""
    blocks = matrix.pattern.plan(_Blocks)
    width, (rows, _, corner) = blocks.width, blocks.arrange(matrix.values)
    split = one_at_a_time(_split_by_cholesky) if by_cholesky else _split_by_eigenvalues

    def eliminate(carry: tuple[Array, Scalar], row: Array) -> tuple[tuple[Array, Scalar], None]:
        # `loss` is what the earlier blocks took from this one and the border.
        (loss, count), (_, own, beside) = carry, jnp.split(row, [width, 2 * width], axis=1)
        beside = beside.at[:, width:].add(-loss[:width, width:])
        more, new = split(own - loss[:width, :width], beside)
        return (new.at[width:, width:].add(loss[width:, width:]), count + more), None

    first = device_varying((jnp.zeros((width + blocks.border,) * 2, rows.dtype), jnp.int32(0)))
    loss, count = jax.lax.scan(eliminate, first, rows)[0]
    return count + split(corner - loss[width:, width:], corner)[0] if blocks.border else count


def _split_by_cholesky(own: Array, beside: Array) -> tuple[Scalar, Array]:
    """The negatives of `own`, and `beside' inverse(own) beside`."""
    factor = jax.lax.linalg.cholesky(own, symmetrize_input=False)
    half = jax.scipy.linalg.solve_triangular(factor, beside, lower=True)
    return jnp.sum(~(jnp.diagonal(factor) > 0), dtype=jnp.int32), product(half.T, half)


def _split_by_eigenvalues(own: Array, beside: Array) -> tuple[Scalar, Array]:
    # Scaling to a unit diagonal keeps small eigenvalues from drowning in the rounding of others.
    units = jnp.maximum(jnp.abs(jnp.diagonal(own)), jnp.finfo(own.dtype).eps) ** -0.5
    values, vectors = eigh(own * units * units[:, None])
    half = product(vectors.T, beside * units[:, None])
    return jnp.sum(~(values > 0), dtype=jnp.int32), product(half.T / values, half)
