"""The shortcuts of a dense step: scaling that is put off, elimination, and a constant Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.linear.dependence import is_constant
from nmjax.linear.matrix import DenseMatrix
from nmjax.linear.reduced import Reduced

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
