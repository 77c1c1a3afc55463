"""What can be declared in a game."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax import problems
from tests.support.games import (
    CAPPED,
    COURNOT,
    COURNOT_PLAYERS,
    cournot_equilibrium,
    outputs_and_price,
    solve_quietly,
)
from tests.support.kkt import residual


def test_named_players_with_pytree_strategies_and_every_kind_of_constraint():
    def plant(x, args):
        own = x["plant"]
        return jnp.sum((own["output"] - 2) ** 2) + (own["store"] - x["grid"]) ** 2

    game = nm.Game(
        {
            "plant": nm.Player(
                plant,
                upper={"output": [1.0, None], "store": None},
                ineq=lambda x, args: {"spare": x["plant"]["store"] - 9},
                eq=lambda x, args: x["plant"]["store"] - 1,
            ),
            "grid": nm.Player(lambda x, args: (x["grid"] - 5) ** 2),
        },
        shared_eq=lambda x, args: x["grid"] + x["plant"]["output"][1] - 5,
    )
    solution = nm.solve(game, {"plant": {"output": np.zeros(2), "store": 0}, "grid": 0.0})
    assert_allclose(solution.x["plant"]["output"], [1, 1], atol=1e-8)
    assert_allclose([solution.x["plant"]["store"], solution.x["grid"]], [1, 4], atol=1e-8)
    multipliers = solution.multipliers.players["plant"]
    assert_allclose(multipliers.upper["output"], [2, 0], atol=1e-8)
    assert_allclose([multipliers.eq, multipliers.ineq["spare"]], [6, 0], atol=1e-8)
    assert_allclose(solution.multipliers.shared_eq, 2, atol=1e-8)
    assert solution.multipliers.players["grid"].ineq is None
    assert "shared_eq=2" in repr(solution.multipliers)
    assert nm.check_equilibrium(game, solution)


def test_each_player_may_have_its_own_multiplier():
    game = dataclasses.replace(COURNOT, variational=False)
    solution = nm.solve(game, [0.0, 0.0], CAPPED)
    prices = [player.shared_ineq for player in solution.multipliers.players]
    assert_allclose(sum(solution.x), 4, atol=1e-8)
    assert_allclose(prices, 6 - CAPPED[:2] - np.array(solution.x), atol=1e-8)
    assert solution.multipliers.shared_ineq is None


def test_rosens_weights_divide_the_price():
    # Stationarity is 5 - x0 = price and 4 - x1 = price / 2, with x0 + x1 = 4.
    solution = nm.solve(dataclasses.replace(COURNOT, weights=[1.0, 2.0]), [0.0, 0.0], CAPPED)
    assert_allclose(outputs_and_price(solution), [5 / 3, 7 / 3, 10 / 3], atol=1e-8)
    with pytest.raises(ValueError, match="weight of player 1 is -2"):
        nm.solve(dataclasses.replace(COURNOT, weights=[1.0, -2.0]), [0.0, 0.0], CAPPED)


def test_a_warm_start_brings_its_multipliers():
    cold = nm.solve(COURNOT, [0.0, 0.0], CAPPED)
    assert nm.solve(COURNOT, cold, CAPPED).steps == 0
    moved = nm.solve(COURNOT, cold, CAPPED + 0.1)
    assert moved.steps == 1
    assert_allclose(outputs_and_price(moved), cournot_equilibrium(CAPPED + 0.1), atol=1e-8)
    with pytest.raises(ValueError, match=r"warm start has multipliers.*solution\.x"):
        nm.solve(nm.Game(COURNOT_PLAYERS), cold, CAPPED)


def quadratic_cost(i):
    def cost(x, args):
        rows = args["matrix"][2 * i : 2 * i + 2]
        own = rows[:, 2 * i : 2 * i + 2]
        return x[i] @ (rows @ jnp.concatenate(x) - own @ x[i] / 2 + args["linear"][i])

    return cost


MONOTONE = nm.Game(
    [nm.Player(quadratic_cost(i), lower=-2.0, upper=2.0) for i in range(4)],
    shared_ineq=lambda x, args: args["rows"] @ jnp.concatenate(x) - 1,
    shared_eq=lambda x, args: x[0][0] - x[1][1],
)


@given(st.integers(0, 2**32 - 1))
def test_strongly_monotone_games_have_one_equilibrium(seed):
    random = np.random.default_rng(seed)
    root, skew = random.normal(size=(2, 8, 8))
    skew *= 1 - np.kron(np.eye(4), np.ones((2, 2)))
    args = {
        "matrix": root @ root.T + 0.1 * np.eye(8) + skew - skew.T,
        "linear": 20 * random.normal(size=(4, 2)),
        "rows": random.normal(size=(5, 8)),
    }
    first, second = (nm.solve(MONOTONE, list(x), args) for x in random.normal(size=(2, 4, 2)))
    assert residual(MONOTONE, first, args) <= 1e-8
    assert_allclose(first.x, second.x, atol=1e-6)


def test_a_zero_sum_matrix_game():
    payoff = np.array([[0.0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    players = [
        nm.Player(
            lambda x, args, sign=sign: sign * x[0] @ payoff @ x[1],
            lower=0.0,
            eq=lambda x, args, i=i: x[i].sum() - 1,
        )
        for i, sign in enumerate([1, -1])
    ]
    solution = nm.solve(nm.Game(players), [np.zeros(3)] * 2)
    assert_allclose(solution.x, [[1 / 2, 1 / 3, 1 / 6]] * 2, atol=1e-8)


def test_players_of_one_form_are_compiled_once():
    def operations(count):
        def cost(i):
            return lambda x, args: jnp.sum(jnp.cosh(x[i] - args[i] - i * x[0] / count))

        game = nm.Game([nm.Player(cost(i)) for i in range(count)])
        arguments = [np.zeros(2)] * count, np.linspace(0.5, 1, count)
        solve = jax.jit(lambda *a: nm.solve(game, *a, solver=nm.InteriorPoint()))
        return solve.lower(*arguments).as_text().count("sinh"), solve, arguments

    few, solve, arguments = operations(40)
    assert operations(60)[0] == few > 0
    expected = arguments[1] + np.arange(40) * 0.5 / 40
    assert_allclose(np.array(solve(*arguments).x)[:, 0], expected, atol=1e-8)


def test_alike_players_among_others_keep_their_own_constraints():
    def player(i):
        def limits(x, args):
            return x[i] - i if i % 3 else jax.nn.relu(x[i] + 9) - 9 - i

        return nm.Player(lambda x, args: jnp.sum((x[i] - 20) ** 2), ineq=limits)

    solution = nm.solve(nm.Game([player(i) for i in range(7)]), [np.zeros(2)] * 7)
    assert_allclose(np.array(solution.x)[:, 1], np.arange(7), atol=1e-8)
    assert_allclose(np.array(solution.multipliers.ineq)[:, 0], 40 - 2 * np.arange(7), atol=1e-7)


def test_a_qvi_with_an_equality_that_moves():
    qvi = nm.QVI(lambda x, args: x - jnp.array([3.0, 1.0]), eq=lambda y, x, args: y[0] - x[1] / 2)
    solution = nm.solve(qvi, np.zeros(2))
    assert_allclose([*solution.x, solution.multipliers.eq], [0.5, 1, 2.5], atol=1e-8)


def test_stages_are_chained_and_the_solution_names_the_last():
    case = problems.get("A13")
    stages = [nm.TrustRegion(min_radius=1e-4, max_radius=1e-3, patience=3), nm.InteriorPoint()]
    solution = nm.solve(case.problem, case.starts[0], solver=stages, history=True)
    assert (solution.solver, solution.stats.stages) == (
        "InteriorPoint",
        ("TrustRegion", "InteriorPoint"),
    )
    assert set(solution.history.stage.tolist()) == {0, 1}
    assert_allclose(solution.x, case.solutions[0], atol=1e-6)
    cut = solve_quietly(case.problem, case.starts[0], solver=stages, history=True, max_steps=2)
    assert (cut.status, cut.steps) == (nm.Status.MAX_STEPS, 2)


@pytest.mark.parametrize(
    "solver",
    [
        nm.TrustRegion(form="fischer_burmeister"),
        nm.InteriorPoint(nm.rules.Monotone(), matrix_free=True),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers_find_the_same_equilibrium(solver):
    solution = nm.solve(COURNOT, [0.0, 0.0], CAPPED, solver=solver)
    assert_allclose(outputs_and_price(solution), cournot_equilibrium(CAPPED), atol=1e-7)


def test_a_fallback_that_inherits_a_dead_end_begins_afresh():
    # Newton's method overshoots to where the function is flat, and a little smaller.
    problem = nm.Complementarity(lambda x, args: jnp.tanh(x) * (2 + jnp.tanh(x)), lower=None)
    overshoot = nm.TrustRegion(form="fischer_burmeister", regularization=1e-12, radius=1e3)
    careful = nm.TrustRegion(form="fischer_burmeister", min_radius=0.1, max_radius=0.5)
    assert not solve_quietly(problem, 3.0, solver=overshoot).success
    assert_allclose(nm.solve(problem, 3.0, solver=[overshoot, careful]).x, 0, atol=1e-8)


def test_the_spectral_residual_method_solves_a_game_with_bounds():
    game, costs = nm.Game(COURNOT_PLAYERS), np.array([2.0, 9.0])
    solution = nm.solve(game, [1.0, 1.0], costs, solver=nm.SpectralResidual())
    assert_allclose(solution.x, [4, 0], atol=1e-7)


def test_a_game_too_large_for_a_dense_jacobian():
    costs = np.stack([np.linspace(1, 3, 4000), np.linspace(12, 1, 4000)])
    players = [
        nm.Player(lambda x, args, i=i: x[i] @ (args[i] - 10 + x[0] + x[1]), lower=0.0)
        for i in range(2)
    ]
    game, start = nm.Game(players), [np.ones(4000)] * 2
    with pytest.raises(ValueError, match=r"8,000 unknowns.*Krylov"):
        nm.solve(game, start, costs, linear_solver=nm.linear.Dense())
    rival = np.maximum((10 - 2 * costs[1] + costs[0]) / 3, 0)
    assert_allclose(nm.solve(game, start, costs).x, [(10 - costs[0] - rival) / 2, rival], atol=1e-7)
