"""The linear systems of Newton steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import largest, safe_divisor
from nmjax.core.trees import select
from nmjax.linear.elimination import product
from nmjax.linear.krylov import Krylov, downhill_by_products, schur_product
from nmjax.linear.matrix import DenseMatrix, Entries, Matrix
from nmjax.linear.probing import probe
from nmjax.linear.solver import LinearSolver, Structured

_MAX_SHIFTS = 14
_MAX_INVERSE_STEPS = 100
_MAX_SOLVES = 4  # For one step, by a solver that may be inexact.


class _Attempt(NamedTuple):
    solution: Array
    remainder: Array
    error: Scalar


class Solved(NamedTuple):
    solution: Array
    exact: Scalar  # Whether it needed no refinement, so that the factors can be trusted.


class Factored(NamedTuple):
    solve: Callable[[Array, Scalar | bool], Solved]  # Of a right-hand side, and of that trust.
    factors: Any


def factor_newton(solver: LinearSolver, matrix: Matrix, columns: Array) -> Factored:
    """Solves with a matrix, whose unknowns have the sizes in `columns`.

    A factorisation that misses the system gives NaN, and so a rejected step. Iterations keep what
    they have reached, since an inexact step still helps.
    """
    no = jnp.bool_(False)
    if not isinstance(matrix, Entries) or isinstance(solver, Krylov):
        prepared = solver.factor(matrix)
        return Factored(lambda rhs, _: Solved(solver.solve(prepared, rhs), no), prepared)
    structured = isinstance(solver, Structured)
    rows, shifted = balanced_and_shifted(matrix.scaled(columns=columns), summed=structured)
    factors, eps = solver.factor(shifted), float(jnp.finfo(columns.dtype).eps)

    def solve(rhs: Array, trusted: Scalar | bool) -> Solved:
        rhs = rows * rhs

        def examined(found: Array) -> _Attempt:
            remainder = rhs - shifted @ found
            return _Attempt(found, remainder, backward_error(remainder, found, rhs))

        def refine(carry: tuple[Scalar, Scalar, _Attempt]) -> tuple[Scalar, Scalar, _Attempt]:
            solves, _, last = carry
            found = last.solution + solver.solve(factors, last.remainder)
            unexamined = _Attempt(found, last.remainder, jnp.zeros_like(last.error))
            new = apply_if(~jnp.bool_(trusted), lambda _: examined(found), unexamined)
            better = new.error < last.error / 2
            more = better & (new.error > eps**0.6) & (solves + 1 < _MAX_SOLVES)
            return solves + 1, more, select(better, new, last)

        if structured:
            none = _Attempt(jnp.zeros_like(rhs), rhs, jnp.full((), jnp.inf, rhs.dtype))
            solves, _, best = while_loop(lambda c: c[1], refine, (jnp.int32(0), ~no, none))
            exact = (solves == 1) & (best.error <= eps**0.6)
        else:
            best, exact = examined(solver.solve(factors, rhs)), no
        return Solved(jnp.where(best.error > eps**0.2, jnp.nan, columns * best.solution), exact)

    return Factored(solve, factors)


def balanced_and_shifted(matrix: Entries, summed: bool = False) -> tuple[Array, Entries]:
    """The factors that give each row a size of 1, and that matrix with a tiny shift.

    The shift makes the systems of redundant constraints and ignored variables solvable. A row's
    size is its largest entry, or if `summed`, their sum, which needs no scaled copy of the matrix.
    """
    if summed:
        rows = 1 / safe_divisor(matrix.row_sizes(jnp.ones(matrix.shape[1], matrix.dtype)))
    else:
        rows = 1 / safe_divisor(matrix.by_row(jnp.abs(matrix.values), "max"))
    shift = jnp.full_like(rows, jnp.finfo(rows.dtype).eps ** 0.7)
    return rows, matrix.scaled(rows=rows).plus_diagonal(shift)


def backward_error(remainder: Array, solution: Array, rhs: Array) -> Scalar:
    """Of a matrix whose rows have sizes of 1."""
    return largest(remainder) / safe_divisor(largest(jnp.abs(solution) + jnp.abs(rhs)))


def factor_damped(
    solver: LinearSolver, matrix: Entries
) -> Callable[[Scalar], Callable[..., Array]]:
    """For each damping, `(rhs, target) -> inverse(A' A + damping * I) @ (rhs + A' target)`."""
    columns = matrix.shape[1]
    if isinstance(matrix, DenseMatrix):
        normal = DenseMatrix(product(matrix.values.T, matrix.values))

    def with_damping(damping: Scalar) -> Callable[..., Array]:
        if isinstance(matrix, DenseMatrix):
            factors = solver.factor(normal.plus_diagonal(jnp.full(columns, damping)))
            return lambda rhs, target: solver.solve(factors, rhs + matrix.products()[1](target))
        # The product would fill in around every long row.
        root = jnp.sqrt(damping)
        factors = solver.factor(matrix.augmented(root, -root))
        return lambda rhs, target: solver.solve(factors, jnp.append(rhs / root, target))[:columns]

    return with_damping


def downhill(solver: LinearSolver, matrix: Matrix, border: int) -> tuple[Array, Scalar]:
    """A direction of negative curvature of length 1, and whether one was found.

    The matrix is as for `is_definite`, and has no eigenvalue below -1. The method is inverse
    iteration, with a shift that only just makes it definite.
    """
    if isinstance(solver, Krylov) or not isinstance(matrix, Entries):
        return downhill_by_products(matrix, border)
    size, multiply = matrix.shape[0] - border, schur_product(matrix, border)
    ones = jnp.pad(jnp.ones(size, matrix.values.dtype), (0, border))

    def lower(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        tests, shift = carry
        definite = solver.is_definite(matrix.plus_diagonal(shift / 4 * ones), border)
        return jnp.where(definite, tests + 1, _MAX_SHIFTS), jnp.where(definite, shift / 4, shift)

    shift = while_loop(lambda c: c[0] < _MAX_SHIFTS, lower, (jnp.int32(0), 2 * ones[0]))[1]
    factors = solver.factor(matrix.plus_diagonal(shift * ones))

    def sharpen(carry: tuple[Scalar, Array, Scalar]) -> tuple[Scalar, Array, Scalar]:
        image = solver.solve(factors, jnp.pad(carry[1], (0, border)))[:size]
        image /= jnp.linalg.norm(image)
        return carry[0] + 1, image, jnp.sum(image * multiply(image))

    def going(carry: tuple[Scalar, Array, Scalar]) -> Scalar:
        return (carry[0] < _MAX_INVERSE_STEPS) & (carry[2] > -shift / 5)

    first = jnp.int32(0), probe(0, ones[:size]), shift
    _, direction, curvature = while_loop(going, sharpen, first)
    return direction, curvature < 0
