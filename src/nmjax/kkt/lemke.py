r"""Lemke's path for an affine complementarity problem on a box, in array code.

With $P$ the projection on the box, $P(y)$ is a solution where the normal map
$A(y) = M P(y) + q + y - P(y)$ vanishes. The map is affine on each cell: for each entry, below,
between or above its bounds. The path $A(y) = s A(y_0)$ runs from $s = 1$ to 0, with one pivot
wherever it enters another cell. Dirkse and Ferris (1995), Optim. Methods Softw. 5, 123-156.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import largest
from nmjax.linear.elimination import LinearMap, product
from nmjax.linear.matrix import DenseMatrix, Entries
from nmjax.linear.probing import probes
from nmjax.linear.solver import LinearSolver

# A path that takes more pivots than this for each unknown is cut short.
_PIVOTS = 3
_SPARE_PIVOTS = 100
# Measured times, in Newton steps. A sparse pivot takes a whole one, since it factors afresh.
_INVERSE, _DENSE_PIVOT = 2.0, 1 / 16


class Affine(NamedTuple):
    """`matrix @ d + value` complements `d` within the bounds, between which 0 lies."""

    matrix: Entries
    value: Array
    lower: Array
    upper: Array


class End(NamedTuple):
    point: Array
    left: Scalar  # The least $s$ on the path: 0 at a solution.


class _Basis(NamedTuple):
    """Of a dense problem, where a pivot changes the inverse by a matrix of rank one."""

    inverse: Array
    unknowns: Array  # That of each row: all but the one that is entering.


class _Walk(NamedTuple):
    """The last of the unknowns is $s$."""

    unknowns: Array
    cells: Array  # -1 below the bounds, 0 between and 1 above.
    basis: _Basis | None
    entering: Scalar
    sign: Scalar
    best: End
    pivots: Scalar
    ended: Scalar


def follow(
    solver: LinearSolver, problem: Affine, from_ray: Scalar, budget: Scalar
) -> tuple[End, Scalar]:
    """The path from 0; or from Lemke's ray, on which every bounded entry is pressed to a bound.

    With it comes its work, in Newton steps. It is cut short once that exceeds the `budget`.
    """
    matrix, value, lower, upper = problem
    size, eps = value.size, float(jnp.finfo(value.dtype).eps)
    index = jnp.arange(size + 1)
    y, cells, solve = _first_corner(solver, problem, from_ray)
    inside = jnp.clip(y, lower, upper)
    cover = matrix @ inside + value + y - inside
    fixed = jnp.append(lower == upper, False)
    lower, upper = jnp.append(lower, 0), jnp.append(upper, jnp.inf)

    def pivot(walk: _Walk) -> _Walk:
        entering, cells = walk.entering, walk.cells
        if (basis := walk.basis) is None:
            rates = jnp.append(_factor_cell(solver, matrix, cells[:-1])(cover), 1)
            rates *= walk.sign / rates[entering]
        else:
            # A row for each unknown: its column of the Jacobian in the cell between the bounds.
            columns = jnp.concatenate([matrix.values.T, -cover[None]])
            own = jnp.where(cells[entering] == 0, columns[entering], index[:-1] == entering)
            column = product(basis.inverse, own)
            rates = jnp.full(size + 1, walk.sign).at[basis.unknowns].set(-walk.sign * column)
        rising = rates > 0
        beyond = fixed | jnp.where(rising, cells > 0, cells < 0)
        wall = jnp.where(cells == 0, rising, cells > 0)
        wall = jnp.where(beyond, rates * jnp.inf, jnp.where(wall, upper, lower))
        moves = (jnp.abs(rates) > eps**0.7 * largest(rates * (index != entering))) | (
            index == entering
        )
        lengths = jnp.where(moves, jnp.maximum((wall - walk.unknowns) / rates, 0), jnp.inf)
        length = jnp.min(lengths)
        blocking = jnp.where(lengths[size] <= length * (1 + eps**0.6), size, jnp.argmin(lengths))

        unknowns = jnp.where(index == blocking, wall, walk.unknowns + length * rates)
        lost = ~(length < jnp.inf)
        better = ~lost & (unknowns[size] < walk.best.left)
        best = End(
            jnp.where(better, unknowns[:size], walk.best.point),
            jnp.where(better, unknowns[size], walk.best.left),
        )
        if basis is not None:
            leaving = basis.unknowns == blocking
            at = jnp.argmax(leaving)
            row = jnp.where(blocking == entering, 0, basis.inverse[at] / column[at])
            inverse = basis.inverse - (column - leaving)[:, None] * row
            basis = _Basis(inverse, jnp.where(leaving, entering, basis.unknowns))
        sign = jnp.sign(rates[blocking])
        return _Walk(
            unknowns,
            cells + (index == blocking) * sign,
            basis,
            blocking,
            sign,
            best,
            walk.pivots + 1,
            lost | (blocking == size),
        )

    one = jnp.ones((), value.dtype)
    origin = End(jnp.zeros_like(y), one)
    unknowns, cells = jnp.append(y, one), jnp.append(cells, 0 * one)
    basis = None
    if isinstance(matrix, DenseMatrix):
        basis = _Basis(jax.vmap(solve, out_axes=1)(jnp.eye(size, dtype=value.dtype)), index[:-1])
    setup, each = (1, 1) if basis is None else (_INVERSE, _DENSE_PIVOT)
    limit = jnp.minimum(_PIVOTS * size + _SPARE_PIVOTS, budget / each)
    first = _Walk(unknowns, cells, basis, index[-1], -one, origin, 0 * one, jnp.bool_(False))
    last = while_loop(lambda walk: (walk.pivots < limit) & ~walk.ended, pivot, first)
    point = jnp.clip(last.best.point, problem.lower, problem.upper)
    return End(point, last.best.left), setup + each * last.pivots


def _factor_cell(solver: LinearSolver, matrix: Entries, cells: Array) -> LinearMap:
    """Solves with the Jacobian of the normal map."""
    outside = jnp.abs(jnp.sign(cells))
    return functools.partial(
        solver.solve, solver.factor(matrix.scaled(columns=1 - outside).plus_diagonal(outside))
    )


def _first_corner(
    solver: LinearSolver, problem: Affine, from_ray: Scalar
) -> tuple[Array, Array, LinearMap]:
    """The first point, its cells and the inverse there. It is irregular, so that no pivots tie."""
    matrix, value, lower, upper = problem
    irregular = jnp.abs(probes(1, value)[0])
    pressed = jnp.where(value > 0, -1.0 * (lower == 0), 1.0 * ((upper == 0) & (value < 0)))
    bounded = jnp.where(lower > -jnp.inf, -1.0, 1.0 * (upper < jnp.inf))
    cells = jnp.where(from_ray | (lower == upper), bounded, pressed).astype(value.dtype)
    solve = _factor_cell(solver, matrix, cells)

    error = jnp.minimum(largest(jnp.clip(value, -upper, -lower)), 1)
    margin = jnp.minimum(jnp.finfo(value.dtype).eps ** 0.4 * error * irregular, (upper - lower) / 2)
    near = jnp.where(cells == 0, jnp.clip(0, lower + margin, upper - margin), -value * irregular)

    corner = jnp.where(cells < 0, lower, jnp.where(cells > 0, upper, 0))
    change = -solve(matrix @ corner + value)
    far = corner + change + cells * irregular * (2 + 4 * largest(cells * change))
    return jnp.where(from_ray, far, near), cells, solve
