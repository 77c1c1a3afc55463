"""Models on which a method that only shrinks the residual fails, each with a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import nmjax as nm
from tests.support.games import BIMATRIX, bimatrix_regret, solve_quietly

SHIPPING = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])  # Dantzig's transport problem.


def transport(x, unit):
    return {
        "rent": unit * np.array([350.0, 600.0]) - x["shipped"].sum(1),
        "price": x["shipped"].sum(0) - unit * np.array([325.0, 300.0, 275.0]),
        "shipped": x["rent"][:, None] + SHIPPING - x["price"],
    }


def test_the_unit_of_quantity_does_not_matter():
    start = {"rent": np.zeros(2), "price": np.zeros(3), "shipped": np.zeros((2, 3))}
    for unit in 1e-6, 1e-3, 1.0, 50.0, 100.0, 1e6, 1e9:
        x = nm.solve(nm.Complementarity(transport), start, unit).x
        assert_allclose(x["price"], [0.225, 0.153, 0.126], rtol=1e-7)
        assert_allclose(np.sum(SHIPPING * x["shipped"]), 153.675 * unit, rtol=1e-7)


def test_rounding_at_a_large_solution_is_no_failure():
    def fn(x, args):
        return jnp.stack([3 * x[0] - x[1] - 0.1, x[0] + x[1] - 1e10])

    solution = nm.solve(nm.Complementarity(fn, lower=None), np.full(2, 5e9))
    assert_allclose(solution.x, [2.5e9 + 0.025, 7.5e9 - 0.025], rtol=1e-14)


def test_capacity_planning_matches_its_linear_program():
    fixed, running, output = np.array([[4.0, 1, 12], [0.03, 0.05, 0.001], [40, 20, 80]])

    def conditions(x, demand):
        return {
            "units": fixed - output * x["rent"],
            "made": running + x["rent"] - x["price"],
            "rent": output * x["units"] - x["made"],
            "bought": x["price"] - x["value"],
            "price": x["made"].sum() - x["bought"],
            "value": x["bought"] - demand,
        }

    start = {name: np.zeros(3) for name in ("units", "made", "rent")}
    start |= dict.fromkeys(("bought", "price", "value"), 0.0)
    upper = dict.fromkeys(start) | {"units": 100.0}
    x = nm.solve(nm.Complementarity(conditions, upper=upper), start, 1e4).x
    best = linprog(fixed + running * output, [-output], [-1e4], bounds=(0, 100)).fun
    assert_allclose([fixed @ x["units"] + running @ x["made"], best], 1324, rtol=1e-9)


@pytest.mark.parametrize("solver", [None, nm.Pivoting()], ids=["default", "pivoting"])
def test_a_bimatrix_game_as_a_complementarity_problem(solver):
    a, b = np.array([[5.0, 2], [4, 1]]), np.array([[2.0, 4], [3, 1]])
    problem = nm.Complementarity(lambda z, args: [a @ z[1] - 1, b.T @ z[0] - 1])
    x, y = nm.solve(problem, [np.zeros(2)] * 2, solver=solver).x
    assert bimatrix_regret([x / x.sum(), y / y.sum()], (a, b)) <= 1e-8


def test_random_bimatrix_games():
    random = np.random.default_rng(1)
    for _ in range(25):
        costs = random.random((2, 7, 5))
        solution = nm.solve(BIMATRIX, [np.full(7, 1 / 7), np.full(5, 1 / 5)], costs)
        assert bimatrix_regret(solution.x, costs) <= 1e-7


def test_an_infeasible_market_names_the_conditions_in_conflict():
    def market(x, args):
        return {
            "output": 1 + x["rent"] - x["price"],
            "rent": 1 - x["output"],
            "price": x["output"] - 2,
        }

    with pytest.warns(nm.SolveWarning, match="INFEASIBLE") as caught:
        solution = nm.solve(
            nm.Complementarity(market), dict.fromkeys(["output", "rent", "price"], 0.0)
        )
    warning = str(caught[0].message)
    assert solution.status == nm.Status.INFEASIBLE
    assert "x['price']" in warning and "x['rent']" in warning and "x['output']" not in warning
    assert "objective" not in warning


def test_the_minimum_on_a_sphere_is_found_from_every_start():
    random = np.random.default_rng(2)
    matrix = random.normal(size=(4, 4))
    matrix += matrix.T
    player = nm.Player(
        lambda x, args: x[0] @ args[0] @ x[0] + args[1] @ x[0], eq=lambda x, args: x[0] @ x[0] - 1
    )
    values, vectors = np.linalg.eigh(matrix)
    # The other eigenvectors are saddles, exactly.
    for start in [*random.normal(size=(30, 4)), *vectors.T]:
        x = nm.solve(nm.Game([player]), [start], (matrix, np.zeros(4))).x[0]
        assert_allclose(x @ matrix @ x, values[0], rtol=1e-7)
        x = nm.solve(nm.Game([player]), [start], (0 * matrix, np.ones(4))).x[0]
        assert_allclose(x, -0.5, atol=1e-7)


def test_a_nonconvex_feasible_set_is_not_called_infeasible():
    """The violation has a local minimum above zero near -1, and the feasible set is beyond 2."""
    problem = nm.Minimization(lambda x, args: x**2, ineq=lambda x, args: 3 + 3 * x - x**3)
    for start in -3.0, -1.0, 0.0, 5.0:
        solution = solve_quietly(problem, start)
        assert solution.status != nm.Status.INFEASIBLE
        if solution.success:
            assert_allclose(solution.x, max(np.roots([-1, 0, 3, 3]).real), atol=1e-7)
    assert solution.success


def two_wells(x, pull):
    """The first player follows the second, who shuns the first: there is no potential."""
    return (x[0] ** 2 - 1) ** 2 - pull * x[0] * x[1], (x[1] ** 2 - 1) ** 2 + pull * x[0] * x[1]


WELLS = nm.Game([nm.Player(lambda x, pull, i=i: two_wells(x, pull)[i]) for i in range(2)])


def test_players_leave_a_start_that_is_exactly_a_saddle():
    for pull in 0.0, 0.3:
        solution = nm.solve(WELLS, [0.0, 0.0], pull)
        x, y = solution.x
        assert not solution.saddle
        assert_allclose([4 * x**3 - 4 * x - pull * y, 4 * y**3 - 4 * y + pull * x], 0, atol=1e-8)
        assert min(12 * x**2 - 4, 12 * y**2 - 4) > 0


def test_a_saddle_is_flagged_and_warns_unless_traced():
    def solve(start):
        return nm.solve(WELLS, start, 0.0, solver=nm.InteriorPoint())

    with pytest.warns(nm.SolveWarning, match="saddle"):
        assert solve([0.0, 1.0]).saddle
    batch = jax.vmap(solve)([np.array([0.0, 1.0]), np.array([1.0, 1.0])])
    assert batch.status.tolist() == [nm.Status.SADDLE, nm.Status.SUCCESS]


def test_players_who_repeat_a_constraint_need_not_agree_on_its_multiplier():
    """The equilibria are (t, total - t, ratio * t), and at none are the multipliers equal."""

    def coupling(x, args):
        return jnp.stack([x[0] + x[1] - args["total"], x[2] - x[0] - x[1]])

    game = nm.Game(
        [
            nm.Player(lambda x, args: -args["greed"] * x[0], lower=0.0, ineq=coupling),
            nm.Player(lambda x, args: (x[1] - args["total"] / 2) ** 2, lower=0.0, ineq=coupling),
            nm.Player(lambda x, args: (x[2] - args["ratio"] * x[0]) ** 2, lower=0.0),
        ]
    )
    steps = []
    for total, greed, ratio in np.random.default_rng(0).uniform(
        [0.5, 2, 1.3], [2, 4, 1.8], (20, 3)
    ):
        args = {"total": total, "greed": greed, "ratio": ratio}
        solution = nm.solve(game, [0.0] * 3, args, solver=nm.InteriorPoint())
        t, *others = solution.x
        assert total / 2 - 1e-7 <= t <= total / ratio + 1e-7
        assert_allclose(others, [total - t, ratio * t], atol=1e-7)
        steps.append(int(solution.steps))
    assert np.median(steps) <= 10
