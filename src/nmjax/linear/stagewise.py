r"""The Riccati recursion, for the Newton systems of problems over time.

Step $t$ has controls $u$, the states $s'$ after it, multipliers $\lambda$ of its constraints and
costates $\nu$ of its dynamics. Once $\lambda$ is eliminated, a sweep backwards writes $\nu$ as an
affine function of $z = (s, u)$, and a sweep forwards follows the dynamics. Nothing is symmetric.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import device_varying, while_loop
from nmjax.core.trees import slice_at
from nmjax.linear.condensing import condensed, with_rounding
from nmjax.linear.elimination import invert, product
from nmjax.linear.matrix import Matrix
from nmjax.linear.pattern import Assembly, Pattern, pairs, take
from nmjax.linear.solver import Structured, apply
from nmjax.linear.sparse import SparseMatrix
from nmjax.linear.stages import Stages
from nmjax.linear.symmetric import cholesky_half, is_definite


def _blocks(matrix: SparseMatrix, rows: np.ndarray, columns: np.ndarray) -> Array | None:
    """For each step, the entries in its rows and columns; `None` if they are all zero."""
    places = matrix.pattern.locate(rows[:, :, None], columns[:, None])
    return (
        take(jnp.pad(matrix.values, (0, 1)), places)
        if np.any(places < matrix.pattern.size)
        else None
    )


def _full(matrix: SparseMatrix, rows: np.ndarray, columns: np.ndarray) -> Array:
    found = _blocks(matrix, rows, columns)
    return jnp.zeros((*rows.shape, columns.shape[1]), matrix.dtype) if found is None else found


def _entries(matrix: SparseMatrix, rows: np.ndarray, columns: np.ndarray) -> Array:
    return take(jnp.pad(matrix.values, (0, 1)), matrix.pattern.locate(rows, columns))


class _Elimination:
    """The entries among the variables, less those that the constraints' rows add to them."""

    def __init__(self, pattern: Pattern, stages: Stages) -> None:
        rows, columns, n, m = pattern.rows, pattern.columns, stages.variables, stages.multipliers
        self.kept = np.flatnonzero((rows < n) & (columns < n))
        pull = np.flatnonzero((rows < n) & (columns >= n) & (columns < n + m))
        slopes = np.flatnonzero((columns < n) & (rows >= n) & (rows < n + m))
        self.sides = [
            (Pattern(rows[own] - top, columns[own] - left, shape), top, left)
            for own, top, left, shape in ((pull, 0, n, (n, m)), (slopes, n, 0, (m, n)))
        ]
        first, second = pairs(columns[pull], rows[slopes])
        self.pull, self.slopes = pull[first], slopes[second]
        self.assembly = Assembly(
            np.append(rows[self.kept], rows[self.pull]),
            np.append(columns[self.kept], columns[self.slopes]),
            (n, n),
        )

    def __call__(self, matrix: SparseMatrix, weights: Array) -> list[SparseMatrix]:
        """With the constraints' columns and rows."""
        values, n = matrix.values, self.assembly.pattern.shape[0]
        added = take(values, self.pull) * take(values, self.slopes)
        added *= take(weights, matrix.pattern.rows[self.slopes] - n)
        total = self.assembly.add_up(jnp.concatenate([take(values, self.kept), -added]))
        sides = [
            SparseMatrix(_entries(matrix, part.rows + top, part.columns + left), part)
            for part, top, left in self.sides
        ]
        return [SparseMatrix(total, self.assembly.pattern), *sides]


class _Step(NamedTuple):
    """The blocks of one step, with the costates' coefficient in the rows of $s'$ scaled to 1."""

    hessian: Array  # Rows and columns of z, without those of s alone.
    after: Array  # Rows and columns of s'.
    motion: Array  # The slopes of s' in z,
    pull: Array  # and the costates' pull on the rows of z.
    # Only a constraint on both the controls and the states gives these.
    controls_by_states: Array | None
    states_by_controls: Array | None


class _Sweep(NamedTuple):
    curvature: Array  # Of the costates in s',
    slopes: Array  # and in z.
    inverse: Array  # Of the controls' block,
    gains: Array
    leak: Array  # and its columns in the rows of s.


class _Factors(NamedTuple):
    pull: SparseMatrix  # The constraints' columns,
    slopes: SparseMatrix  # their rows,
    weights: Array  # and one over the diagonal of each.
    state_rows: Array
    costate_rows: Array
    steps: _Step
    sweep: _Sweep
    first: Array | None  # From the rows of the free initial states to their values.


class Stagewise(Structured):
    """Time linear in the horizon, in array code.

    An active constraint or state bound would have a zero pivot, so it becomes a steep penalty.
    """

    stages: Stages = eqx.field(static=True)

    def places(self, detect: Callable[[], Any]) -> tuple[np.ndarray, np.ndarray]:
        if (found := detect()) is None:
            return self.stages.possible()
        (rows, columns), times = found.nonzero(), self.stages.times
        near = np.abs(times[rows] - times[columns]) <= 1
        return rows[near], columns[near]

    def factor(self, matrix: Matrix) -> _Factors:
        assert isinstance(matrix, SparseMatrix)
        at, n = self.stages, self.stages.variables
        least, ineq = float(jnp.finfo(matrix.dtype).eps) ** 0.45, n + np.arange(at.multipliers)
        weights = 1 / jnp.maximum(_entries(matrix, ineq, ineq), least)
        hessian, *sides = matrix.pattern.plan(_Elimination, at)(matrix, weights)

        state_rows = 1 / jnp.maximum(_entries(matrix, at.states, at.costates), least)
        costate_rows = -1 / _entries(matrix, at.costates, at.states)
        rows = jnp.pad(state_rows[:-1], ((1, 0), (0, at.controls.shape[1])), constant_values=1)
        motion = costate_rows[:, :, None] * _full(matrix, at.costates, at.given)
        pull = -rows[:, :, None] * _full(matrix, at.given, at.costates)
        steps = self._steps(hessian, motion, pull, rows, state_rows)
        width = at.states.shape[1]

        def eliminate(ahead: Array, step: _Step) -> tuple[Array, _Sweep]:
            curvature, slopes, table = _table(step, ahead)
            own, leak = table[width:, width:], table[:width, width:]
            inverse = invert(own)
            gains = product(inverse, table[width:, :width])
            behind = table[:width, :width] - product(leak, gains)
            return behind, _Sweep(curvature, slopes, inverse, gains, leak)

        last = device_varying(jnp.zeros((width, width), matrix.dtype))
        ahead, sweep = jax.lax.scan(eliminate, last, steps, reverse=True)
        first = invert(self._first(hessian, ahead)) if at.free.size else None
        return _Factors(sides[0], sides[1], weights, state_rows, costate_rows, steps, sweep, first)

    def _first(self, hessian: SparseMatrix, ahead: Array) -> Array:
        """The block of the free initial states, once all steps are eliminated."""
        free, chosen = self.stages.free, self.stages.chosen
        return _full(hessian, chosen[None], chosen[None])[0] + ahead[np.ix_(free, free)]

    def _steps(
        self, hessian: SparseMatrix, motion: Array, pull: Array, rows: Any, state_rows: Any
    ) -> _Step:
        at = self.stages
        is_state = np.arange(at.given.shape[1]) < at.states.shape[1]
        places = hessian.pattern.locate(at.given[:, :, None], at.given[:, None])
        places[:, is_state[:, None] & is_state] = hessian.pattern.size
        mixed = _blocks(hessian, at.states, at.controls)
        return _Step(
            rows[..., None] * take(jnp.pad(hessian.values, (0, 1)), places),
            state_rows[..., None] * _full(hessian, at.states, at.states),
            motion,
            pull,
            _blocks(hessian, at.controls, at.states),
            None if mixed is None else state_rows[..., None] * mixed,
        )

    def solve(self, factors: _Factors, rhs: Array, transposed: bool = False) -> Array:
        return apply(lambda b: self._solve(factors, b), rhs, transposed)

    def _solve(self, factors: _Factors, rhs: Array) -> Array:
        at, (columns, rows, weights, _, _, steps, sweep, first) = self.stages, factors
        (n, m), width = columns.shape, at.states.shape[1]
        reduced = rhs[:n] - columns @ (weights * rhs[n : n + m])
        drift = -factors.costate_rows * take(rhs, at.costates)
        on_states = factors.state_rows * take(reduced, at.states) - _each_times(
            sweep.curvature, drift
        )
        on_controls = take(reduced, at.controls)
        if steps.controls_by_states is not None:
            on_controls -= _each_times(steps.controls_by_states, drift)

        def backwards(ahead: Array, step: tuple[Array, ...]) -> tuple[Array, Any]:
            pull, inverse, leak, on_states, on_controls = step
            forces = _times(pull, costates := on_states - ahead)
            offset = _times(inverse, on_controls + forces[width:])
            return _times(leak, offset) - forces[:width], (offset, costates)

        def forwards(states: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            gains, motion, offset, drift = step
            given = jnp.concatenate([states, offset - _times(gains, states)])
            return _times(motion, given) + drift, given

        zeros = device_varying(jnp.zeros(width, rhs.dtype))
        inputs: tuple[Array, ...] = steps.pull, sweep.inverse, sweep.leak, on_states, on_controls
        ahead, (offsets, costates) = jax.lax.scan(backwards, zeros, inputs, reverse=True)
        chosen, initial = zeros[:0], zeros
        if first is not None:
            chosen = _times(first, reduced[at.chosen] - ahead[at.free])
            initial = zeros.at[at.free].set(chosen, unique_indices=True)
        last, given = jax.lax.scan(forwards, initial, (sweep.gains, steps.motion, offsets, drift))
        states = jnp.vstack([given[1:, :width], last])
        parts = given[:, width:], states, costates - _each_times(sweep.slopes, given)
        found = take(jnp.append(jnp.hstack(parts), chosen), at.order)
        multipliers = weights * (rhs[n : n + m] - rows @ found[:n])
        return jnp.concatenate([found[:n], multipliers, found[n:]])

    def _convexity(
        self, jacobian: Matrix, owners: np.ndarray, weights: Array, alone: Scalar
    ) -> Callable[[Array], Scalar]:
        """The test follows the dynamics exactly, so their weights play no part."""
        hessian, _ = condensed(jacobian, owners, weights[: self.stages.multipliers], alone, np.inf)
        assert isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)
        at, one = self.stages, jnp.ones((), hessian.dtype)
        least, width = float(jnp.finfo(hessian.dtype).eps) ** 0.5, at.states.shape[1]
        own = jnp.maximum(_entries(jacobian, at.states, at.costates), least)
        pull = -_full(jacobian, at.given, at.costates) / own[:, None]
        steps = self._steps(hessian, pull.swapaxes(1, 2), pull, one, one)

        def test(diagonal: Array) -> Scalar:
            diagonal = with_rounding(hessian, diagonal)
            inputs = steps, take(diagonal, at.states), take(diagonal, at.controls)

            def eliminate(carry: tuple[Scalar, Array, Scalar]) -> tuple[Scalar, Array, Scalar]:
                left, ahead, _ = carry
                step, on_states, on_controls = jax.tree.map(lambda a: slice_at(a, left - 1), inputs)
                table = _table(step, ahead + jnp.diag(on_states))[2]
                own = table[width:, width:] + jnp.diag(on_controls)
                half = cholesky_half(own, table[width:, :width])
                # Left to itself, XLA multiplies by a transpose with a library that is far slower.
                behind = table[:width, :width] - product(jax.lax.optimization_barrier(half.T), half)
                return left - 1, behind, jnp.all(jnp.isfinite(half))

            last = jnp.zeros((width, width), hessian.dtype)
            first = jnp.int32(len(at.states)), last, jnp.bool_(True)
            _, ahead, convex = while_loop(lambda c: (c[0] > 0) & c[2], eliminate, first)
            if at.free.size:
                convex &= is_definite(self._first(hessian, ahead) + jnp.diag(diagonal[at.chosen]))
            return convex

        return test


def _table(step: _Step, ahead: Array) -> tuple[Array, Array, Array]:
    """How the costates depend on $s'$ and on $z$, and the rows of $z$ with them put in."""
    curvature, width = step.after + ahead, len(ahead)
    slopes = product(curvature, step.motion)
    if step.states_by_controls is not None:
        slopes += jnp.pad(step.states_by_controls, ((0, 0), (width, 0)))
    table = step.hessian + product(step.pull, slopes)
    if step.controls_by_states is not None:
        table += jnp.pad(product(step.controls_by_states, step.motion), ((width, 0), (0, 0)))
    return curvature, slopes, table


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=-1)  # Fuses with its neighbours; a dot does not.


_each_times = jax.vmap(functools.partial(jnp.matmul, precision="highest"))
