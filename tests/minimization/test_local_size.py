"""A residual counts only beside the function's size where the solve ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import nmjax as nm
from nmjax.core.solver import with_own_units
from tests.support.games import solve_quietly

STEEP, INVERSE, DECAY, SATURATING, LOGIT, MIXED, FLAT, REDUNDANT = range(8)
PRICE = 2 + lambertw(np.exp(0)).real  # For quality 2 and cost 1.
each_type = pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float32, 1e-6), (np.float64, 1e-9)], ids=["float32", "float64"]
)
each_solver = pytest.mark.parametrize("solver", [None, nm.LBFGS()], ids=["default", "LBFGS"])


def loss(price):
    return -(price - 1) * jax.nn.sigmoid(2 - price)


def objective(x, args):
    branches = [
        lambda x: jnp.sum(jnp.exp(x) - 2 * x),
        lambda x: jnp.sum(1 / x),
        lambda x: jnp.sum(jnp.exp(-x)),
        lambda x: -jnp.sum(jax.nn.sigmoid(x)),
        lambda x: jnp.sum(loss(x)),
        lambda x: (x[0] - 1) ** 2 + loss(x[1]),
        lambda x: (x[0] - 1) ** 4 + jnp.maximum(x[1], 0) ** 3,
        # The second variable changes nothing but the rounding.
        lambda x: -jax.nn.log_softmax(jnp.array([x[0], 0.3, -0.7]) + x[1]) @ jnp.ones(3, x.dtype),
    ]
    return args[1] * jax.lax.switch(args[0], branches, x)


def minimise(solver, dtype, kind, start, scale=1):
    start, args = np.full(2, start, dtype), (kind, dtype(scale))
    return jax.device_get(solve_quietly(nm.Minimization(objective), start, args, solver=solver))


@each_solver
@each_type
def test_a_far_start_does_not_hide_a_small_objective(solver, dtype, scale):
    for factor in scale, scale / 1e3:
        solution = minimise(solver, dtype, STEEP, 20, factor)
        assert solution.success
        assert_allclose(solution.x, np.log(2), atol=2e-4 if dtype == np.float32 else 2e-8)


@each_solver
@each_type
def test_a_fading_gradient_is_no_success(solver, dtype, scale):
    for kind in INVERSE, DECAY, SATURATING:
        assert not minimise(solver, dtype, kind, 1).success
    for start in 12, 30:
        for kind, expected in (LOGIT, [PRICE, PRICE]), (MIXED, [1, PRICE]):
            solution = minimise(solver, dtype, kind, [3, start])
            assert solution.success or dtype == np.float32 or solver is not None
            assert not solution.success or np.allclose(solution.x, expected, atol=2e-3)


@each_solver
@each_type
def test_flat_minima_and_redundant_variables_still_succeed(solver, dtype, scale):
    for start in np.random.default_rng(0).uniform(2, 9, (10, 2)):
        flat = minimise(solver, dtype, FLAT, start)
        assert flat.success and abs(flat.x[0] - 1) < 0.01 and flat.x[1] < 0.01
        redundant = minimise(solver, dtype, REDUNDANT, start)
        assert redundant.success and not redundant.saddle
        assert_allclose(np.exp(redundant.x[0]), (np.exp(0.3) + np.exp(-0.7)) / 2, rtol=1e-3)


def test_blocks_take_no_fading_gradient_for_a_solution():
    problem = nm.BlockMinimization(objective, nm.Box(lower=1.0))

    def solve(kind):
        return solve_quietly(problem, np.array([3.0, 12]), (kind, 1.0), solver=nm.BlockGradient())

    assert not solve(INVERSE).success and not solve(DECAY).success
    assert_allclose(solve(LOGIT).x, PRICE, atol=1e-6)


def equation(x, args):
    branches = [
        lambda x: x**3 - 8,
        lambda x: 1 / x**2,
        lambda x: jnp.exp(-x),
        lambda x: x**3 - 3 * x**2 + 3 * x - 1,
        lambda x: (x - 1) ** 2,
    ]
    return args[1] * jax.lax.switch(args[0], branches, x)


@pytest.mark.parametrize("solver", [None, nm.SpectralResidual()], ids=["default", "DF-SANE"])
@each_type
def test_equations_are_measured_where_they_end(solver, dtype, scale):
    def solve(kind, start, scale=1):
        return solve_quietly(
            nm.Equations(equation), dtype(start), (kind, dtype(scale)), solver=solver
        )

    far = solve(0, 1000, scale)
    assert far.success
    assert_allclose(far.x, 2, atol=3e-4 if dtype == np.float32 else 3e-8)
    assert not solve(1, 1).success and not solve(2, 1).success
    for kind in 3, 4:
        multiple = solve(kind, 3)
        assert multiple.success and abs(multiple.x - 1) < 0.02


def valley(x, units):
    y = x / units[1]
    return units[0] * jnp.array([10 * (y[1] - y[0] ** 2), 1 - y[0]])


VALLEYS = {
    "equations": nm.Equations(valley),
    "minimisation": nm.Minimization(lambda x, units: jnp.sum(valley(x, units) ** 2)),
}


@pytest.mark.parametrize("kind", VALLEYS)
@pytest.mark.parametrize("start", [[0.0, 0.0], [-1.2, 1.0]])
@pytest.mark.parametrize("sizes", [[1e-6, 1e-6], [1e-9, 1e-9], [1, 1e-6], [1e-15, 1e-15]])
def test_a_tiny_function_of_tiny_variables_is_solved_in_their_own_units(kind, start, sizes):
    sizes = np.array(sizes)
    solution = nm.solve(VALLEYS[kind], start * sizes, (sizes[1], sizes), throw=True)
    assert_allclose(solution.x, sizes, rtol=1e-5)


def test_a_tiny_double_root_is_not_taken_for_zero():
    solution = nm.solve(nm.Equations(lambda x, _: (x - 1e-9) ** 2), 0.0, throw=True)
    assert_allclose(solution.x, 1e-9, rtol=1e-3)


def test_a_tiny_variable_that_is_added_to_larger_numbers_is_allowed_their_rounding():
    problem = nm.Minimization(lambda x, c: jnp.exp(x) - x + x**2 / 2 - c * x)
    slopes = np.geomspace(1e-8, 1e-3, 100).astype(np.float32)
    solutions = jax.vmap(lambda c: nm.solve(problem, np.float32(0), c))(slopes)
    assert solutions.success.all()
    assert_allclose(solutions.x, slopes / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "wrap"),
    [
        (nm.Minimization(lambda x, fn: fn(x)), float),
        (nm.Game([nm.Player(lambda x, fn: fn(x[0]), lower=0.0)]), lambda x: [x]),
    ],
    ids=["minimisation", "game"],
)
def test_a_start_where_the_gradient_underflows_is_no_solution(problem, wrap):
    assert jax.grad(loss)(1e4) == 0
    assert_allclose(nm.solve(problem, wrap(1e4), loss, throw=True).x, PRICE, rtol=1e-6)


def test_a_start_beyond_a_hinge_stays():
    solution = nm.solve(nm.Minimization(lambda x, _: jnp.maximum(1 - x, 0) ** 3), 50.0)
    assert solution.success and solution.x == 50


def test_balances_that_hold_at_the_start_are_no_plateau():
    """Each is zero all along the ray through the start."""

    def rows(x, _):
        return jnp.array([x[0] - 2 * x[1], x[1] - 4 * x[2], x[2] - 1.01e6])

    problem, start = nm.Complementarity(rows), jnp.array([8e6, 4e6, 1e6])
    assert_allclose(with_own_units(problem.system(start)).units.residual.start, start)


def banana(x, scale):
    return scale * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        (nm.Minimization(banana), None),
        (nm.Minimization(banana), nm.LBFGS()),
        (nm.Equations(jax.grad(banana)), None),
        (nm.Complementarity(jax.grad(banana), lower=-9.0), None),
    ],
    ids=["newton", "lbfgs", "equations", "complementarity"],
)
def test_the_floor_of_a_shallow_valley_is_no_solution(problem, solver):
    starts = np.random.default_rng(0).uniform(-2, 2, (300, 2)).astype(np.float32)
    solve = jax.jit(jax.vmap(lambda x, s: nm.solve(problem, x, s, solver=solver), (0, None)))
    for scale in np.float32([1e-6, 1e-3]):
        found = solve(starts, scale)
        assert np.mean(found.success) > 0.95
        assert_allclose(found.x[found.success], 1, atol=1e-2)
