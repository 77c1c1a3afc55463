"""The linear solve behind derivatives: right with every solver, or NaN."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_banded

from nmjax.linear import Banded, Dense, Krylov, SparseLU
from nmjax.linear.algebra import Algebra
from nmjax.linear.consistent import solve_consistent

SIZE = 300


@functools.partial(jax.jit, static_argnums=0)
def both_modes(solver, bands, rhs):
    def tridiagonal(x):
        return jnp.roll(bands[0] * x, -1) + bands[1] * x + jnp.roll(bands[2] * x, 1)

    solution, pull = jax.vjp(functools.partial(solve_with, solver, tridiagonal), rhs)
    return solution, pull(rhs)[0]


def solve_with(solver, fn, rhs):
    origin = jnp.zeros_like(rhs)
    matrix = Algebra(fn, origin, rhs.size, solver).linearize(fn, origin).jacobian(fn)
    return solve_consistent(solver, matrix, fn, origin, rhs)


def rod(shift, drift=0.0):
    bands = np.array([[-1 + drift], [2 + shift], [-1 - drift]]) * np.ones(SIZE)
    bands[0, 0] = bands[2, -1] = 0
    bands[1, [0, -1]] -= 1 + drift, 1 - drift
    return bands


def as_matrix(bands):
    return np.diag(bands[0, 1:], 1) + np.diag(bands[1]) + np.diag(bands[2, :-1], -1)


@pytest.mark.parametrize("solver", [Krylov(), Dense(), Banded(), SparseLU()], ids=lambda s: s.name)
def test_conditions_up_to_1e8_with_any_symmetry_and_rows(solver):
    random = np.random.default_rng(0)
    for shift in 1, 4e-4, 4e-8, -0.5:
        for drift, spread in (0, 0), (0.01, 0), (0, 4):
            rows, bands = 10 ** random.uniform(-spread, spread, SIZE), rod(shift, drift)
            bands *= np.array([np.roll(rows, 1), rows, np.roll(rows, -1)])
            rhs = random.normal(size=SIZE)
            expected = solve_banded((1, 1), bands, rhs), np.linalg.solve(as_matrix(bands).T, rhs)
            for found, truth in zip(both_modes(solver, bands, rhs), expected, strict=True):
                assert_allclose(found, truth, atol=1e-6 * np.abs(truth).max())


def test_a_singular_system_keeps_what_is_unique():
    bands, truth = rod(0), np.random.default_rng(0).normal(size=SIZE)
    for found in both_modes(Krylov(), bands, as_matrix(bands) @ truth):
        assert_allclose(np.diff(found), np.diff(truth), atol=1e-7)
    ignored = np.array([[0], [1], [0]]) * np.arange(SIZE, dtype=float)
    for found in both_modes(Krylov(), ignored, np.ones(SIZE)):
        assert_allclose(found, np.append(0, 1 / np.arange(1, SIZE)), atol=1e-9)


def test_a_system_that_iterations_cannot_solve_gives_nan_and_no_wrong_number():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0] for _ in range(2))
    matrix = left * np.logspace(0, -9, SIZE) @ right
    solve = jax.jit(lambda rhs: solve_with(Krylov(), lambda x: matrix @ x, rhs))
    assert np.isnan(solve(random.normal(size=SIZE))).all()
