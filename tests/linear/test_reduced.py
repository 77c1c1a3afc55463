"""The shortcuts of a dense step: scaling that is put off, elimination, and a constant Jacobian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import nmjax as nm
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.matrix import DenseMatrix, with_unit_rows
from nmjax.linear.reduced import Reduced
from nmjax.linear.solver import Dense
from nmjax.tracing.dependence import is_constant

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS)
def test_scaling_that_is_put_off_is_that_of_the_entries(seed):
    random = np.random.default_rng(seed)
    stored, (a, b, c, d, v) = random.normal(size=(14, 14)), random.normal(size=(5, 14))
    matrix = DenseMatrix(jnp.array(stored)).scaled(a).plus_diagonal(b).scaled(c, d)
    full = c[:, None] * (a[:, None] * stored + np.diag(b)) * d
    assert_allclose(matrix.to_dense(), full, atol=1e-12)
    assert_allclose([fn(v) for fn in matrix.products()], [full @ v, v @ full], atol=1e-11)


@given(SEEDS, st.booleans())
def test_elimination_solves_the_whole_system(seed, transposed):
    random = np.random.default_rng(seed)
    stored, diagonal = random.normal(size=(16, 16)) + 9 * np.eye(16), random.uniform(0.1, 9, 16)
    stored[5:14, 5:14] = 0
    matrix = DenseMatrix(jnp.array(stored)).plus_diagonal(diagonal).scaled(*[diagonal**0.5] * 2)
    solver, rhs, full = Reduced(5, 14), random.normal(size=16), np.array(matrix.to_dense())
    found = solver.solve(solver.factor(matrix), rhs, transposed)
    assert_allclose(found, np.linalg.solve(full.T if transposed else full, rhs), atol=1e-8)


@pytest.mark.parametrize(
    ("cost", "constant"),
    [
        (lambda x: jnp.sum((x - 1) ** 2) + x[0] * x[1], True),
        (lambda x: jax.jit(lambda y, c: jnp.exp(c) * (y @ y))(x, 2.0), True),
        (lambda x: jnp.sum(x**3), False),
        (lambda x: jnp.sum(jnp.where(x > 0, x, 0) ** 2), False),
        (lambda x: jnp.sum(jax.lax.stop_gradient(x) * x**2), False),
    ],
)
def test_only_a_quadratic_has_a_constant_hessian(cost, constant):
    assert is_constant(jax.hessian(cost), jnp.zeros(2)) == constant


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_planted_programs_with_many_inequalities(dtype, tol):
    """Some are linear programs, and each has an active constraint twice."""
    random, count, n, m = np.random.default_rng(0), 100, 12, 40
    roots = random.normal(size=(count, n, n)) * (np.arange(count) % 4 > 0)[:, None, None]
    hessians = roots @ roots.swapaxes(1, 2) / n
    rows, x = random.normal(size=(count, m, n)), random.normal(size=(count, n))
    rows[:, n] = rows[:, 0]
    active = np.arange(m) <= n
    prices, slacks = (random.uniform(0.2, 2, (count, m)) * mask for mask in (active, ~active))
    linear = -np.einsum("kij,kj->ki", hessians, x) - np.einsum("kij,ki->kj", rows, prices)
    data = hessians, linear, rows, np.einsum("kij,kj->ki", rows, x) + slacks
    problem = nm.Minimization(
        lambda x, d: x @ d[0] @ x / 2 + d[1] @ x, ineq=lambda x, d: d[2] @ x - d[3]
    )
    solve = jax.vmap(lambda d: nm.solve(problem, np.zeros(n, dtype), d, solver=nm.InteriorPoint()))
    found = solve([part.astype(dtype) for part in data])
    assert np.all(found.success)
    # The active constraints fix the point, and each is met to the tolerance.
    bounds = tol * np.abs(np.linalg.inv(rows[:, :n])).sum(axis=2)
    assert np.all(np.abs(found.x - x) <= bounds)


@pytest.mark.parametrize(("dtype", "nearest"), [(np.float64, 1e-4), (np.float32, 1e-1)])
@pytest.mark.parametrize("equalities", [0, 3])
def test_a_shortcut_changes_no_solution_of_a_derivative(dtype, nearest, equalities):
    """An active constraint comes ever nearer to a mix of two others, and at last is one."""
    random, n, m = np.random.default_rng(0), 8, 14
    angles = np.repeat([*np.geomspace(1, nearest, 5), 0], 4)
    rows = random.normal(size=(len(angles), m, n))
    rows[:, 2] = 0.3 * rows[:, 0] + 0.7 * rows[:, 1] + angles[:, None] * rows[:, 2]
    stored = np.array([np.block([[np.eye(n), a.T], [-a, np.zeros((m, m))]]) for a in rows])
    held, rhs = np.arange(n + m) >= n + 4, random.normal(size=n + m).astype(dtype)

    def both_modes(shortcut, stored):
        matrix = with_unit_rows(DenseMatrix(stored), held)
        found, pull = jax.vjp(
            lambda b: solve_consistent(Dense(), matrix, matrix.__matmul__, 0 * b, b, shortcut), rhs
        )
        return jnp.stack([found, pull(rhs)[0]])

    quick, plain = (
        jax.jit(jax.vmap(functools.partial(both_modes, shortcut)))(stored.astype(dtype))
        for shortcut in (Reduced(n + equalities, n + m), None)
    )
    errors = np.abs(quick - plain).max(axis=2) / np.abs(plain).max(axis=2)
    assert errors.max() < 100 * np.finfo(dtype).eps / nearest**2


def test_two_derivatives_of_programs_with_many_inequalities():
    """In every other one, an active constraint stands twice."""
    random, count, n, m, k = np.random.default_rng(0), 40, 12, 30, 5
    rows, x = random.normal(size=(count, m, n)), random.normal(size=(count, n))
    rows[::2, 1] = rows[::2, 0]
    active = np.arange(m) < k
    prices, slacks = (random.uniform(0.2, 2, (count, m)) * mask for mask in (active, ~active))
    goals = x + np.einsum("kij,ki->kj", rows, prices)
    limits = np.einsum("kij,kj->ki", rows, x) + slacks
    problem = nm.Minimization(
        lambda x, d: jnp.sum((x - d[0]) ** 2) / 2, ineq=lambda x, d: d[1] @ x - d[2]
    )

    def loss(*data):
        return jnp.sum(nm.solve(problem, np.zeros(n), data, solver=nm.InteriorPoint()).x ** 2) / 2

    def derivatives(goal, *rest):
        return jax.jvp(lambda goal: jax.grad(loss)(goal, *rest), (goal,), (goal,))

    # The solution moves by the goal's projection on the active face.
    faces = np.array([(basis := null_space(a[:k])) @ basis.T for a in rows])
    expected = [np.einsum("kij,kj->ki", faces, vector) for vector in (x, goals)]
    assert_allclose(jax.jit(jax.vmap(derivatives))(goals, rows, limits), expected, atol=1e-6)
