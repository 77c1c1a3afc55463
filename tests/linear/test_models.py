"""Sparse models of each kind, with nothing declared, against the dense solver or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import nmjax as nm
from nmjax.linear import Banded, Dense, Krylov, SparseLU

SIZE = 400
LAPLACIAN = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
FLOOR = 0.3 - 4 * np.linspace(-0.5, 0.5, SIZE) ** 2


def string(x, load):
    return -jnp.diff(jnp.pad(x, 1), 2) + load / x.size**2


STRING = nm.Complementarity(string, lower=FLOOR)


def inverse_laplacian(vector):
    def bent(v):
        return -jnp.diff(jnp.pad(v, 1), 2)

    return jax.lax.custom_linear_solve(
        bent, vector, lambda _, b: np.linalg.inv(LAPLACIAN.toarray()) @ b, symmetric=True
    )


class ByInverse(nm.linear.LinearSolver):
    def factor(self, matrix):
        return jnp.linalg.inv(matrix.to_dense())

    def solve(self, factors, rhs, transposed=False):
        return rhs @ factors if transposed else factors @ rhs


@pytest.mark.parametrize(
    "solver",
    [Banded(), SparseLU(pattern=LAPLACIAN), Krylov(inverse_laplacian), ByInverse()],
    ids=lambda solver: solver.name,
)
def test_a_string_on_an_obstacle_and_its_derivative(solver):
    def height(load):
        options = {"solver": nm.InteriorPoint(), "linear_solver": solver}
        solution = nm.solve(STRING, np.zeros(SIZE), load, **options)
        return solution.x.sum(), solution

    slope, solution = jax.jit(jax.grad(height, has_aux=True))(1.0)
    root, force = np.linalg.cholesky(LAPLACIAN.toarray()), np.full(SIZE, -1 / SIZE**2)
    exact = lsq_linear(root.T, np.linalg.solve(root, force), (FLOOR, np.inf), "bvls", 1e-15).x
    free = exact > FLOOR + 1e-12
    assert solution.success and solution.linear_solver == solver.name
    assert_allclose(solution.x, exact, atol=1e-6)
    assert_allclose(
        slope, np.linalg.solve(LAPLACIAN.toarray()[free][:, free], force[free]).sum(), 1e-6
    )


def test_a_pattern_that_misses_entries_gives_no_wrong_derivative():
    problem = nm.Equations(lambda x, a: 3 * x + jnp.roll(x, 1) - a)
    solver = SparseLU(pattern=np.eye(SIZE))
    slope = jax.grad(
        lambda a: nm.solve(problem, jnp.full(SIZE, a / 4), a, linear_solver=solver).x[0]
    )
    assert np.isnan(found := slope(1.0)) or abs(found - 0.25) < 1e-9
    with pytest.raises(ValueError, match=r"`pattern` has shape \(3, 3\).*\(400, 400\)"):
        nm.solve(problem, np.zeros(SIZE), 1.0, linear_solver=Banded(pattern=np.eye(3)))


def bratu(u, heat):
    return string(u, 0) - heat * jnp.exp(u) / (u.size + 1) ** 2


def test_large_equations_in_a_batch_match_the_closed_form():
    def middle(heat):
        solution = nm.solve(nm.Equations(bratu), jnp.zeros(6001), heat, tol=1e-12)
        return solution.x[3000], solution

    thetas = np.array([1.0, 3.0])
    heats = (thetas / np.cosh(thetas / 4)) ** 2 / 2
    (values, solution), slopes = jax.jit(jax.vmap(jax.value_and_grad(middle, has_aux=True)))(heats)
    heat_slopes = heats * (2 / thetas - np.tanh(thetas / 4) / 2)
    assert solution.linear_solver in ("Banded", "SparseLU")
    assert_allclose(values, 2 * np.log(np.cosh(thetas / 4)), rtol=1e-5)
    assert_allclose(slopes, np.tanh(thetas / 4) / 2 / heat_slopes, rtol=1e-5)


def wells(i):
    """Each entry has two wells, and the players disagree on whether to share one."""
    return lambda x, args: jnp.sum((x[i] ** 2 - 1) ** 2 + (0.1 - 0.3 * i) * x[0] * x[1])


WELLS = nm.Game(
    [nm.Player(wells(i)) for i in range(2)], shared_eq=lambda x, a: jnp.sum(x[0] + x[1])
)


@pytest.mark.parametrize("solver", [SparseLU(), Banded(), Krylov()], ids=lambda solver: solver.name)
def test_a_nonconvex_game_with_a_budget_leaves_its_saddle(solver):
    start = [np.zeros(60)] * 2
    with pytest.warns(nm.SolveWarning, match="saddle"):
        nm.solve(WELLS, start, solver=nm.InteriorPoint(), linear_solver=solver)
    solution = nm.solve(WELLS, start, solver=nm.BarrierDescent(), linear_solver=solver)
    basis = np.linalg.svd(np.ones((1, 60)))[2][1:]
    for own in solution.x:
        assert np.linalg.eigvalsh(basis * (12 * own**2 - 4) @ basis.T)[0] > 0


def test_pivoting_on_a_sparse_problem():
    found = nm.solve(STRING, np.zeros(SIZE), 1.0, solver=nm.Pivoting(), linear_solver=SparseLU())
    gaps = np.minimum(string(found.x, 1.0), found.x - FLOOR)
    assert_allclose(gaps, 0, atol=1e-10)


def test_a_large_sparse_problem_is_exported_for_cuda_with_no_call_to_the_host():
    def membrane(x, load):
        padded = jnp.pad(x, 1)
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        return 4 * x - around - load

    def total(load):
        problem = nm.Complementarity(membrane, upper=1.0)
        return nm.solve(problem, jnp.zeros((80, 80)), load).x.sum()

    traced = jax.jit(jax.grad(total)).trace(1.0)
    assert "callback" in traced.lower().as_text()
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_fill_that_would_not_fit_goes_to_iterations_or_is_refused(monkeypatch):
    monkeypatch.setattr("nmjax.linear.algebra.most_entries", lambda: 200_000)
    links = np.random.default_rng(0).integers(3000, size=(3, 3000))
    problem = nm.Complementarity(lambda x, args: 4 * x - x[links].sum(0) - 1)
    solution = nm.solve(problem, np.zeros(3000))
    assert solution.linear_solver == "Krylov"
    assert_allclose(solution.x, 1, rtol=1e-7)
    for solver in SparseLU(), Banded(), Dense():
        with pytest.raises(ValueError, match=r"GB for this Jacobian of 3,000 unknowns.*Krylov"):
            nm.solve(problem, np.zeros(3000), linear_solver=solver)
