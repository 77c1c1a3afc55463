"""The linear solver that needs only products with vectors."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.problem import check_callable
from nmjax.core.scale import default_tolerance, safe_divisor
from nmjax.linear.elimination import LinearMap
from nmjax.linear.iterations import solve_iteratively, solve_or_nan
from nmjax.linear.matrix import Matrix, Operator
from nmjax.linear.probing import finite, probe, probes
from nmjax.linear.solver import LinearSolver

_MAX_PRODUCTS = 600
_MAX_CURVATURE_PRODUCTS = 2000
# Rows whose estimated sizes are within this factor of the typical one count as equal.
_ALIKE = 3


class _Prepared(NamedTuple):
    """Maps come in pairs: for the matrix with its rows scaled, and for the transpose of that."""

    products: tuple[LinearMap, LinearMap]
    guesses: tuple[LinearMap, LinearMap]  # Of the inverse.
    rows: Array


class Krylov(LinearSolver):
    """Iterations that never form the Jacobian, so that memory is linear in the unknowns.

    Newton steps are inexact, by GMRES and then LSMR. A derivative is as accurate as by
    elimination, or else NaN. An ill-conditioned problem needs a preconditioner.

    Args:
        preconditioner: `preconditioner(vector)`, a linear JAX function that roughly multiplies by
            the inverse of the problem's Jacobian, in your own units. The vector is flat: the
            arrays of `x` in the order of `jax.tree.leaves`, then the multipliers. Entries for
            variables on or near their bounds are dealt with apart.
    """

    preconditioner: Callable[[Array], Array] | None = None

    def __check_init__(self) -> None:
        if self.preconditioner is not None:
            check_callable(self.preconditioner, "`preconditioner`", "a flat vector")

    def factor(self, matrix: Matrix) -> _Prepared:
        rows = typical_row_sizes(matrix)
        matrix = matrix.scaled(rows=1 / rows)
        guess = guessed_inverse(self, matrix)
        guesses = guess, lambda vector: jax.vjp(guess, jnp.zeros_like(rows))[1](vector)[0]
        return _Prepared(matrix.products(), guesses, rows)

    def solve(self, factors: _Prepared, rhs: Array, transposed: bool = False) -> Array:
        accuracy = float(jnp.finfo(rhs.dtype).eps) ** 0.5
        return _solve(
            factors,
            rhs,
            transposed,
            lambda fn, b: solve_iteratively(fn, b, b, accuracy, _MAX_PRODUCTS),
        )

    def is_definite(self, matrix: Matrix, border: int = 0) -> Scalar:
        return ~downhill_by_products(matrix, border)[1]


def solve_exactly(factors: _Prepared, rhs: Array, transposed: bool) -> Array:
    weights = 1 / factors.rows if transposed else factors.rows
    return _solve(factors, rhs, transposed, lambda fn, b: solve_or_nan(fn, b, weights))


def _solve(
    factors: _Prepared, rhs: Array, transposed: bool, method: Callable[[LinearMap, Array], Array]
) -> Array:
    multiply, guess = factors.products[transposed], factors.guesses[transposed]
    found = guess(method(lambda v: multiply(guess(v)), rhs if transposed else rhs / factors.rows))
    return found / factors.rows if transposed else found


def typical_row_sizes(matrix: Matrix) -> Array:
    """Estimates of the rows' norms, rid of the noise that would spoil the spectrum."""
    like = jnp.zeros(matrix.shape[1], matrix.dtype)
    sizes = jnp.mean(jnp.abs(finite(jax.vmap(matrix.__matmul__)(probes(8, like)))), axis=0)
    known, logarithms = sizes > 0, jnp.log(safe_divisor(sizes))
    typical = jnp.sum(logarithms) / jnp.maximum(jnp.sum(known), 1).astype(sizes.dtype)
    excess, margin = jnp.where(known, logarithms - typical, 0), jnp.log(_ALIKE).astype(sizes.dtype)
    return jnp.exp(typical + excess - jnp.clip(excess, -margin, margin))


def guessed_inverse(solver: LinearSolver, matrix: Matrix) -> LinearMap:
    """The user's guess at the Jacobian's inverse, made to fit the scaled and shifted matrix."""
    preconditioner = solver.preconditioner if isinstance(solver, Krylov) else None
    if preconditioner is None or not isinstance(matrix, Operator):
        return lambda vector: vector
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"A preconditioner needs a square Jacobian, not one of shape {matrix.shape}."
        )
    diagonal = jnp.zeros_like(matrix.rows) if matrix.diagonal is None else matrix.diagonal
    slopes = dataclasses.replace(matrix, diagonal=None).row_sizes(jnp.ones_like(diagonal))
    coupled = (slopes >= jnp.abs(diagonal)) & (matrix.rows != 0) & (matrix.columns != 0)
    inwards, outwards = (jnp.where(coupled, 1 / v, 0) for v in (matrix.rows, matrix.columns))
    alone = jnp.where(coupled | (diagonal == 0), 0, 1 / diagonal)

    def guess(vector: Array) -> Array:
        image = preconditioner(inwards * vector)
        if jnp.shape(image) != vector.shape:
            raise ValueError(
                f"The preconditioner returned shape {jnp.shape(image)} for a vector of shape "
                f"{vector.shape}. Return one flat vector, with an entry for each unknown."
            )
        return outwards * image.astype(vector.dtype) + alone * vector

    return guess


def schur_product(matrix: Matrix, border: int) -> LinearMap:
    """Products with `S + U U'`, from `[[S, U], [U', -I]]`."""
    size = matrix.shape[0] - border

    def multiply(vector: Array) -> Array:
        image = matrix @ jnp.pad(vector, (0, border))
        return (image + matrix @ image.at[:size].set(0))[:size] if border else image

    return multiply


def downhill_by_products(matrix: Matrix, border: int) -> tuple[Array, Scalar]:
    """The last direction of conjugate gradients, and whether its curvature is negative."""
    multiply = schur_product(matrix, border)
    rhs = probe(0, jnp.zeros(matrix.shape[0] - border, matrix.dtype))
    goal = default_tolerance(rhs.dtype) * jnp.sum(rhs**2) / rhs.size

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, _, remainder, direction = carry
        image, old = multiply(direction), jnp.sum(remainder**2)
        curvature = jnp.sum(direction * image)
        remainder -= old / curvature * image
        ahead = remainder + jnp.sum(remainder**2) / old * direction
        return steps + 1, curvature, remainder, jnp.where(curvature > 0, ahead, direction)

    def going(carry: tuple[Array, ...]) -> Scalar:
        steps, curvature, remainder, _ = carry
        return (curvature > 0) & (jnp.sum(remainder**2) > goal) & (steps < _MAX_CURVATURE_PRODUCTS)

    first: tuple[Array, ...] = jnp.int32(0), goal, rhs, rhs
    _, curvature, _, direction = while_loop(going, advance, first)
    return direction / jnp.linalg.norm(direction), curvature <= 0
