"""Leaving saddles, and reporting them without false alarms."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nmjax as nm

SIZE = 6
SEEDS = st.integers(0, 2**31)
each_type = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def solve(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.SolveWarning)
        return jax.device_get(nm.solve(*args, **options))


def quartic(x, args):
    """Stationary at `centre`, where its Hessian is `matrix` in the given units."""
    matrix, centre, units, wall = args
    y = (x - centre) / units
    return y @ matrix @ y / 2 + wall * jnp.sum(y**2) ** 2 / 4


def solve_quartic(
    solver, dtype, matrix, start, *, centre=0, units=1, wall=1, box=(-np.inf, np.inf)
):
    def full(value):
        return np.full(SIZE, value, dtype)

    problem = nm.Minimization(quartic, nm.Box(*map(full, box)))
    args = matrix.astype(dtype), full(centre), full(units), dtype(wall)
    return solve(problem, full(start), args, solver=solver)


def with_eigenvalues(random, eigenvalues):
    basis = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    return basis * eigenvalues @ basis.T


@each_type
@given(SEEDS, st.integers(1, SIZE), st.sampled_from([1e-6, 1.0, 1e6]))
def test_newton_leaves_an_exact_saddle_or_maximum_that_lbfgs_reports(dtype, seed, down, scale):
    random = np.random.default_rng(seed)
    eigenvalues = np.sort(random.uniform(0.2, 5, SIZE) * np.where(np.arange(SIZE) < down, -1, 1))
    matrix, centre = with_eigenvalues(random, eigenvalues), random.normal(size=SIZE)
    options = {"start": centre, "centre": centre, "wall": scale}
    stays = solve_quartic(nm.LBFGS(leave_saddles=False), dtype, scale * matrix, **options)
    assert (stays.success, stays.saddle, stays.steps) == (False, True, 0)
    left = solve_quartic(nm.NewtonCG(), dtype, scale * matrix, **options)
    assert left.success and not left.saddle
    # The only minima lie along the lowest eigenvector, where the squared distance is its size.
    assert_allclose(np.sum((left.x - centre) ** 2), -eigenvalues[0], rtol=2e-2)


@given(SEEDS)
def test_the_units_of_the_variables_hide_no_saddle(seed):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-1, 5, SIZE)
    matrix = np.diag(random.permutation([-1.0, 1, 2, 3, 4, 5]))
    assert solve_quartic(nm.LBFGS(leave_saddles=False), np.float64, matrix, 0, units=units).saddle
    left = solve_quartic(nm.NewtonCG(), np.float64, matrix, 0, units=units)
    assert_allclose(np.abs(left.x / units), np.diag(matrix) < 0, atol=1e-3)


@each_type
@given(SEEDS, st.integers(0, SIZE), st.sampled_from([1e-6, 1.0, 1e4]), st.booleans())
def test_no_false_alarm_on_a_singular_convex_problem(dtype, seed, rank, scale, exact):
    random = np.random.default_rng(seed)
    eigenvalues = scale * 10 ** random.uniform(-3, 0, SIZE) * (np.arange(SIZE) < rank)
    matrix, centre = with_eigenvalues(random, eigenvalues), 10 * random.normal(size=SIZE)
    start = centre if exact else centre + random.normal(size=SIZE)
    for solver in nm.LBFGS(leave_saddles=False), nm.NewtonCG():
        solution = solve_quartic(solver, dtype, matrix, start, centre=centre, wall=scale)
        assert solution.success and not solution.saddle


@each_type
@given(SEEDS, st.sampled_from([1e-2, 1.0, 1e2]))
def test_no_false_alarm_on_a_sphere_of_minima(dtype, seed, radius):
    start = radius * np.random.default_rng(seed).normal(size=SIZE) / 9
    for solver in nm.LBFGS(leave_saddles=False), nm.NewtonCG():
        solution = solve_quartic(solver, dtype, -np.eye(SIZE), start, units=radius)
        assert solution.success and not solution.saddle
        assert_allclose(np.linalg.norm(solution.x), radius, rtol=1e-2)


def is_copositive(matrix):
    """Kaplan's test: no principal submatrix has a positive eigenvector of a negative eigenvalue."""
    for chosen in map(np.flatnonzero, itertools.product([0, 1], repeat=SIZE)):
        values, vectors = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])
        if np.any((values < 0) & (np.abs(np.sign(vectors).sum(axis=0)) == len(chosen))):
            return False
    return True


def test_a_corner_with_no_multipliers_is_a_saddle_only_if_a_feasible_direction_falls():
    random, verdicts = np.random.default_rng(0), []
    for _ in range(100):
        matrix = np.triu(random.normal(size=(SIZE, SIZE)) + 0.6, 1)
        matrix += matrix.T + np.diag(random.uniform(0.2, 2, SIZE))
        found = solve_quartic(
            nm.LBFGS(leave_saddles=False), np.float64, matrix, 0, box=(0, np.inf)
        ).saddle
        verdicts.append((not is_copositive(matrix), bool(found)))
    assert (False, True) not in verdicts and verdicts.count((False, False)) > 10
    # The question is NP-hard, so a few may be missed.
    assert verdicts.count((True, True)) > 4 * verdicts.count((True, False))


def test_newton_leaves_saddles_in_a_box():
    def ends(diagonal, start, box, **options):
        matrix = np.diag(np.resize(diagonal, SIZE))
        solution = solve_quartic(nm.NewtonCG(), np.float64, matrix, start, box=box, **options)
        assert solution.success and not solution.saddle
        return solution.x

    assert_allclose(np.abs(ends([-1, 1], 0, (-2, 2), wall=0)), [2, 0] * 3, atol=1e-8)
    assert_allclose(ends([-1], 0, (0, 3), wall=0), 3)
    assert_allclose(ends([-1], 0, (-3, 0), wall=0), -3)
    assert_allclose(ends([-1], 0, (0, 1e-3), wall=0), 1e-3)
    # Bounds that hold with a multiplier, or fix a variable, make a minimum of a concave function.
    assert_allclose(ends([-1], 1, (0.5, 1), wall=0), 1)
    assert_allclose(ends([-1], 0, (0, 0), wall=0), 0)


def test_a_saddle_with_no_bottom_is_unbounded():
    matrix = np.diag([1.0, -1, 1, 1, 1, 1])
    assert solve_quartic(nm.NewtonCG(), np.float64, matrix, 0, wall=0).status == nm.Status.UNBOUNDED


def double_well(x, args):
    return (x[0] ** 2 - 1) ** 2 + (x[1] - args) ** 2


def test_a_saddle_that_the_iterates_reach_is_reported_or_left_and_differentiated():
    problem, start = nm.Minimization(double_well), np.array([0.0, 5.0])
    with pytest.warns(nm.SolveWarning, match="saddle"):
        assert_allclose(
            nm.solve(problem, start, 2.0, solver=nm.SpectralGradient(leave_saddles=False)).x, [0, 2]
        )

    def minimum(target):
        solution = nm.solve(problem, start, target)
        return solution.x[1], solution

    goals = np.linspace(2, 5, 32)
    slopes, batch = jax.jit(jax.vmap(jax.grad(minimum, has_aux=True)))(goals)
    assert_allclose(np.abs(batch.x), np.c_[np.ones(32), goals], atol=1e-8)
    assert_allclose(slopes, 1)
    assert not batch.saddle.any()


def test_a_large_factorisation_from_zero_reaches_the_singular_values():
    target = np.random.default_rng(0).normal(size=(40, 30))
    problem = nm.Minimization(lambda x, _: jnp.sum((x[0] @ x[1] - target) ** 2))
    solution = nm.solve(problem, [np.zeros((40, 2)), np.zeros((2, 30))])
    assert solution.solver == "LBFGS" and not solution.saddle
    expected = np.sum(np.linalg.svd(target, compute_uv=False)[2:] ** 2)
    assert_allclose(problem.fn(solution.x, None), expected)


def form(x, matrix):
    return x @ matrix @ x


@each_type
def test_on_a_ball_only_the_lowest_eigenvector_is_no_saddle(dtype):
    # Along the surface, the concave form falls only towards lower eigenvalues.
    matrix, problem = np.diag(dtype([-3, -2, -1, 1])), nm.Minimization(form, nm.Ball(2.0))
    starts = dtype([*(2 * np.eye(4)[:3]), np.zeros(4)])
    found = [
        solve(problem, x, matrix, solver=nm.SpectralGradient(leave_saddles=False)).saddle
        for x in starts
    ]
    assert found == [False, True, True, True]
    for start in starts:
        assert_allclose(np.abs(nm.solve(problem, start, matrix).x), [2, 0, 0, 0], atol=1e-3)


def test_on_a_simplex_curvature_across_it_does_not_count():
    def saddle(matrix, start):
        problem = nm.Minimization(form, nm.Simplex())
        solution = solve(
            problem, np.array(start), matrix, solver=nm.SpectralGradient(leave_saddles=False)
        )
        assert solution.steps == 0
        return solution.saddle

    assert saddle(-np.eye(3), [1 / 3] * 3) and saddle(-np.eye(3), [0.5, 0.5, 0])
    assert not saddle(-np.eye(3), [1.0, 0, 0])
    assert not saddle(np.eye(3) - 9, [1 / 3] * 3)
    assert saddle(np.diag([0.0, -1, -1]), [1.0, 0, 0])


@pytest.mark.parametrize("solver", [nm.LBFGS(), nm.SpectralGradient()], ids=lambda s: s.name)
def test_first_order_methods_leave_a_saddle_as_the_default_does(solver):
    for start in [0.0, 5.0], [0.0, 2.0]:
        solution = nm.solve(nm.Minimization(double_well), np.array(start), 2.0, solver=solver)
        assert_allclose(np.abs(solution.x), [1, 2], atol=1e-7)


@pytest.mark.parametrize("solver", [nm.FrankWolfe(), nm.GaussSouthwell()], ids=lambda s: s.name)
def test_block_methods_leave_a_saddle_that_no_single_block_shows(solver):
    problem = nm.BlockMinimization(lambda x, _: x[0] @ x[1], [nm.Box(-1, 1), nm.Box(-2, 2)])
    solution = nm.solve(problem, [np.zeros(2)] * 2, solver=solver)
    assert_allclose(problem.fn(solution.x, None), -4)


def test_blocks_leave_a_saddle_on_curved_sets():
    problem = nm.BlockMinimization(lambda x, _: x[0] @ x[1], [nm.Ball(1.0), nm.Ball(2.0)])
    solution = nm.solve(problem, [np.zeros(2)] * 2)
    assert solution.solver == "BlockGradient"
    assert_allclose(problem.fn(solution.x, None), -2)


def test_no_second_derivative_means_no_saddle():
    @jax.custom_jvp
    def dome(x):
        return -(x**2)

    dome.defjvp(lambda x, dx: (dome(*x), jax.pure_callback(lambda x: -2 * x, x[0], x[0]) * dx[0]))
    problem = nm.Minimization(lambda x, _: dome(x))
    assert not nm.solve(problem, 0.0).saddle
    with pytest.raises(TypeError, match="NewtonCG needs second derivatives"):
        nm.solve(problem, 0.0, solver=nm.NewtonCG())


def test_a_users_solver_is_told_of_a_saddle():
    system = nm.Minimization(double_well).system(jnp.zeros(2), 0.0)
    found = jax.jit(jax.vmap(system.is_saddle))(jnp.array([[0.0, 0], [1, 0]]))
    assert found.tolist() == [True, False]
