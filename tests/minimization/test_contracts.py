"""What `solve` promises for every problem, on `Minimization`."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from tests.support.compilations import compilations

START = np.array([-1.2, 1.0])
SOLVERS = [nm.NewtonCG(), nm.LBFGS(), nm.SpectralGradient()]
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)


def shapes(x, args):
    """One compiled objective that is each of the test functions in turn."""
    kind, scale, offset = args
    branches = [
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1.1 - x[0]) ** 2,
        lambda x: jnp.sum((x - 1) ** 2),
        lambda x: 100 * jnp.sum(x - jnp.log(x)),
        lambda x: jnp.sum(x * jnp.log(x)),
        lambda x: jnp.sqrt(x[0]) + x[1] - 2 * jnp.sqrt(x[1]),
        lambda x: (x[0] - 1) ** 2,
        lambda x: x[0] + x[1] ** 2,
        lambda x: -jnp.sum(x**2),
        lambda x: -jnp.sum(jnp.exp(x)),
        lambda x: jnp.sum(jnp.exp(x) - 2 * x),
        lambda x: jnp.sum(jnp.abs(x**2 - 2) + x / 3),
        lambda x: x[0] - x[1],
        lambda x: (1e12 * x[0] - 2) ** 2 + (1e12 * x[0] * x[1] - 6) ** 2,
    ]
    return scale * jax.lax.switch(kind, branches, x) + offset


VALLEY, BOWL, LOG, ENTROPY, ROOTS, IGNORES, TROUGH, DOME, CLIFF, WALL, KINK, PLANE, TINY = range(13)


def solve(solver, kind, start=START, *, scale=1.0, offset=0.0, lower=-np.inf, upper=np.inf, **more):
    problem = nm.Minimization(shapes, nm.Box(np.full(2, lower, float), np.full(2, upper, float)))
    options = {"tol": 1e-8, "max_steps": 100_000, **more}
    start = start if isinstance(start, nm.Solution) else np.full(2, start, float)
    return nm.solve(problem, start, (kind, scale, offset), solver=solver, **options)


def failing(*args, **options):
    with pytest.warns(nm.SolveWarning):
        return jax.device_get(solve(*args, **options))


@each_solver
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6, 1e12])
@pytest.mark.parametrize("offset", [0.0, 1e8, -24.65])  # The last makes the first value 0.
def test_scale_and_offset_leave_the_minimiser(solver, scale, offset):
    options = {"scale": scale, "offset": scale * offset}
    free = solve(solver, VALLEY, **options)
    np.testing.assert_allclose(free.x, [1.1, 1.21], atol=5e-5 if scale < 1 else 1e-7)
    bounded = solve(solver, VALLEY, upper=[0.5, np.inf], **options)
    np.testing.assert_allclose(bounded.x, [0.5, 0.25], atol=1e-7)


@each_solver
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e12])
def test_warm_start_at_the_solution_succeeds(solver, scale):
    cold = solve(solver, VALLEY, scale=scale)
    warm = solve(solver, VALLEY, cold, scale=scale)
    assert warm.success
    np.testing.assert_allclose(warm.x, cold.x, atol=5e-5)
    assert solve(solver, BOWL, 1.0, scale=scale).steps == 0


@each_solver
def test_steep_start_does_not_loosen_the_tolerance(solver):
    np.testing.assert_allclose(solve(solver, WALL, [50, -5]).x, np.log(2), atol=1e-8)


def test_tiny_variable_is_not_taken_for_rounding():
    solution = solve(SOLVERS[0], TINY, [1e-12, 1.0])
    np.testing.assert_allclose(solution.x, [2e-12, 3], rtol=1e-6)


def test_small_steps_are_no_success():
    # This search accepts only steps of about 1e-7.
    solution = failing(nm.SpectralGradient(search=nm.Quadratic(8e7)), BOWL, 5.0, max_steps=50)
    assert solution.status == nm.Status.MAX_STEPS
    assert 0 < 5 - solution.x[0] < 1e-3
    assert solution.residual == pytest.approx(2 * (solution.x[0] - 1))


@each_solver
def test_failure_returns_the_best_point_and_its_residual(solver):
    solutions = [failing(solver, VALLEY, max_steps=steps) for steps in range(14)]
    values = [100 * (s.x[1] - s.x[0] ** 2) ** 2 + (1.1 - s.x[0]) ** 2 for s in solutions]
    assert np.all(np.diff(values) <= 0)
    a, b = solutions[-1].x
    gradient = -400 * a * (b - a**2) - 2 * (1.1 - a), 200 * (b - a**2)
    assert solutions[-1].residual == pytest.approx(np.abs(gradient).max())


@each_solver
@pytest.mark.parametrize("kind", [PLANE, DOME, CLIFF])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_unbounded_objective_ends_quickly_and_says_so(solver, kind, scale):
    solution = failing(solver, kind, scale=scale)
    assert solution.status == nm.Status.UNBOUNDED
    assert solution.steps < 200


@pytest.mark.parametrize("solver", SOLVERS[:2], ids=["NewtonCG", "LBFGS"])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_endless_trough_is_found_unbounded(solver, scale):
    solution = failing(solver, TROUGH, scale=scale)
    assert solution.status == nm.Status.UNBOUNDED
    assert solution.steps < 200


@each_solver
def test_kink_is_a_stall(solver):
    kink = failing(solver, KINK, [5.0, -np.pi])
    assert kink.status == nm.Status.STALLED
    assert kink.steps < 2000


@each_solver
def test_non_finite_trial_is_a_rejected_step(solver):
    for start in 3.0, 300.0:
        np.testing.assert_allclose(solve(solver, LOG, start).x, 1, atol=1e-9)


@each_solver
def test_non_finite_input_ends_at_once(solver):
    for solution in (
        failing(solver, BOWL, [np.nan, 0]),
        failing(solver, IGNORES, [0, np.inf]),
        failing(solver, BOWL, scale=np.nan),
        failing(solver, BOWL, offset=np.nan),
    ):
        assert (solution.status, solution.steps) == (nm.Status.NONFINITE, 0)


@each_solver
@pytest.mark.parametrize(
    ("kind", "start", "lower", "upper", "expected"),
    [
        (BOWL, [0, 3], 0, 3, [1, 1]),
        (BOWL, [-9, 9], 2, 3, [2, 2]),
        (BOWL, [0, 0], [5, -np.inf], [5, np.inf], [5, 1]),
        (BOWL, [0, 0], 4, 4, [4, 4]),
        (IGNORES, [0, 7], -9, 9, [1, 7]),
        (TROUGH, [0, 1], -1e9, np.inf, [-1e9, 0]),
        (DOME, [0.1, -0.1], -2, 3, [3, -2]),
        (LOG, [0, -5], 0, np.inf, [1, 1]),
        (ENTROPY, [0, 9], 0, np.inf, [1 / np.e] * 2),
        (ROOTS, [4, 0], 0, np.inf, [0, 1]),
        (ROOTS, [0, 50], 0, np.inf, [0, 1]),
    ],
)
def test_awkward_bounds_solve(solver, kind, start, lower, upper, expected):
    solution = solve(solver, kind, start, lower=lower, upper=upper)
    np.testing.assert_allclose(solution.x, expected, atol=1e-7)


def test_objective_is_evaluated_only_inside_the_bounds():
    seen = []

    def watched(x, args):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return 1e12 * jnp.sum((x - jnp.array([-3.0, 0.3, 9.0])) ** 2 + x**4)

    solution = nm.solve(nm.Minimization(watched, nm.Box(0.1, 0.7)), np.array([5.0, -5.0, 0.3]))
    jax.effects_barrier()
    assert solution.success
    assert (np.min(seen), np.max(seen)) == (0.1, 0.7)


@each_solver
def test_float32_is_kept_and_solved(solver):
    def scaled(x, args):
        return args[0] * (jnp.sum(jnp.cosh(x - 0.3)) + jnp.sum(jnp.diff(x) ** 2)) + args[1]

    problem, start = nm.Minimization(scaled), np.linspace(-2, 2, 30, dtype=np.float32)
    for args in (1.0, 0.0), (1e-6, 0.0), (1e6, 0.0), (1.0, 1e8):
        solution = nm.solve(problem, start, np.float32(args), solver=solver)
        assert solution.x.dtype == solution.residual.dtype == jnp.float32
        np.testing.assert_allclose(solution.x, 0.3, atol=2e-3)


def test_mixed_types_and_shapes_compile_once():
    def distance(x, target):
        return sum(jnp.sum((leaf - target) ** 2) for leaf in jax.tree.leaves(x))

    for target, upper in (1.0, 5.0), (7.0, 4.0):
        start = {"count": int(target), "number": upper, "matrix": np.ones((2, 3), int)}
        problem = nm.Minimization(
            distance, nm.Box(upper={"count": None, "number": upper, "matrix": 2.0})
        )
        with compilations() as compiled:
            x = nm.solve(problem, start, target).x
        assert x["matrix"].dtype == jnp.float64
        np.testing.assert_allclose(x["matrix"], np.full((2, 3), min(target, 2)))
        np.testing.assert_allclose([x["count"], x["number"]], [target, min(target, upper)])
    assert not compiled


def test_batch_keeps_its_failures_apart():
    def fit(curvature):
        problem = nm.Minimization(lambda x, c: jnp.sum(c * x**2 - 2 * x))
        solution = nm.solve(problem, jnp.full(2, 3.0), curvature, max_steps=10**9)
        return solution.x[0], solution

    curvatures = np.linspace(1, 2, 1000)
    curvatures[[3, 500]] = np.nan, -1
    gradients, batch = jax.device_get(jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(curvatures))
    good = curvatures > 0
    assert batch.status[~good].tolist() == [nm.Status.NONFINITE, nm.Status.UNBOUNDED]
    assert np.all(batch.success[good])
    assert batch.steps.max() < 200
    np.testing.assert_allclose(batch.x[good, 0], 1 / curvatures[good], atol=1e-8)
    np.testing.assert_allclose(gradients, np.where(good, -1 / curvatures**2, 0), atol=1e-8)


def test_threads_agree_with_one_by_one():
    def one(start):
        return np.asarray(solve(SOLVERS[1], VALLEY, start).x)

    starts = np.linspace(-2, 2, 8)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(one, starts)), list(map(one, starts)))


def test_solve_exports_without_callbacks():
    problem = nm.Minimization(lambda x, c: jnp.sum(jnp.cosh(x - c)), nm.Box(0.0))
    exported = jax.export.export(
        jax.jit(lambda c: nm.solve(problem, START, c).x), platforms=["cuda"]
    )
    assert "custom_call" not in exported(1.0).mlir_module()


def bowl(x, args):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: nm.Minimization(3), TypeError, "must be a function"),
        (lambda: nm.Minimization(bowl, (0, 1)), TypeError, r"nm\.Box"),
        (lambda: nm.solve(nm.Minimization(lambda x, a: x), START), ValueError, r"shape \(2,\)"),
        (
            lambda: nm.solve(nm.Minimization(bowl, nm.Box(np.zeros(3))), START),
            ValueError,
            r"\(3,\)",
        ),
        (lambda: solve(SOLVERS[1], BOWL, lower=[0, 2], upper=1), ValueError, r"entry \[1\]"),
        (
            lambda: nm.solve(nm.Minimization(bowl, nm.Ball(1.0)), START, solver=nm.LBFGS()),
            TypeError,
            "LBFGS honours no set but",
        ),
        (
            lambda: nm.solve(nm.Equations(lambda x, a: x), START, solver=nm.NewtonCG()),
            TypeError,
            "minimisation problems only",
        ),
        (lambda: nm.LBFGS(pairs=0), ValueError, "`pairs`"),
        (lambda: nm.NewtonCG(rule=10), TypeError, "`rule`"),
        (lambda: nm.SpectralGradient(search="armijo"), TypeError, "`search`"),
    ],
)
def test_malformed_problem_raises_with_its_cause(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
