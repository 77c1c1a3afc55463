"""The linear solver of an aggregative game."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.linear.algebra import dense_jacobian
from nmjax.linear.elimination import LinearMap, factor, product
from nmjax.linear.matrix import DenseMatrix, Matrix, Operator
from nmjax.linear.solver import Structured, apply
from nmjax.linear.steps import balanced_and_shifted
from nmjax.tracing.steep import without_steep


class LowRank(Structured):
    """Eliminates the players' blocks, which leaves a system in the total and shared multipliers."""

    def factor(self, matrix: Matrix) -> LinearMap:
        assert isinstance(matrix, Operator) and matrix.diagonal is not None
        game: Any = matrix.fn
        vectors = matrix.point, matrix.rows, matrix.columns, matrix.diagonal
        point, rows, columns, diagonal = map(game.split, vectors)
        width = game.width
        total, units = jnp.sum(point.rows[:, :width], axis=0), columns.rows[:, :width]

        def eliminate(
            own: Array, trait: PyTree, rows: Array, columns: Array, diagonal: Array
        ) -> tuple[Array, Array]:
            def own_rows(both: Array) -> Array:
                return game.own_rows(both[width:], both[:width], trait)

            slopes = rows[:, None] * _slopes(own_rows, total, own)
            solve_own = _factor_shifted(slopes[:, width:] * columns + jnp.diag(diagonal))
            return solve_own(jnp.eye(own.size, dtype=own.dtype)), slopes[:, :width]

        inverses, coupling = jax.vmap(eliminate)(
            point.rows, game.traits, rows.rows, columns.rows, diagonal.rows
        )
        # How the players' total answers a change in the total, and in the price.
        answers = units[:, :, None] * inverses[:, :width]
        by_total = jnp.einsum("nij,njk->ik", answers, coupling, precision="highest")
        by_price = jnp.sum(answers[:, :, :width] * rows.rows[:, None, :width], axis=0)

        unit = jnp.concatenate([jnp.max(units, axis=0), columns.common])
        market = _slopes(game.market, total, point.common) * unit
        eye = jnp.eye(len(market), dtype=market.dtype)
        balance = eye[:width] * unit + product(by_total, eye[:width] * unit)
        balance += product(by_price, market[:width])
        shared_rows = rows.common[:, None] * market[width:] + diagonal.common[:, None] * eye[width:]
        solve_small = _factor_shifted(jnp.concatenate([balance, shared_rows]))

        def solve(rhs: Array) -> Array:
            parts = game.split(rhs)
            unanswered = jnp.sum(answers * parts.rows[:, None, :], axis=(0, 2))
            change = solve_small(jnp.concatenate([unanswered, parts.common]))
            price = jnp.pad(product(market[:width], change), (0, parts.rows.shape[1] - width))
            own = (
                parts.rows - jnp.sum(coupling * (unit * change)[:width], axis=2) - rows.rows * price
            )
            steps = jnp.sum(inverses * own[:, None, :], axis=2)
            return game.join(parts._replace(rows=steps, common=change[width:]))

        return solve

    def solve(self, factors: LinearMap, rhs: Array, transposed: bool = False) -> Array:
        return apply(factors, rhs, transposed)


def _slopes(fn: LinearMap, *parts: Array) -> Array:
    """A derivative is checked against the function itself, so it cannot miss a steep one."""
    return without_steep(dense_jacobian(fn, jnp.concatenate(parts))[1])


def _factor_shifted(matrix: Array) -> LinearMap:
    rows, shifted = balanced_and_shifted(DenseMatrix(matrix))
    solve = factor(shifted.values)
    return lambda rhs: solve((rhs.T * rows).T)
