"""`Solution.to_frame` for each kind of problem."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nmjax as nm

INF, NAN = np.inf, np.nan


def assert_rows(solution, expected):
    frame = solution.to_frame()
    assert [*frame.index] == [*expected]
    assert_allclose(frame.drop(columns="kind"), [*expected.values()], atol=1e-6)


def test_a_game():
    game = nm.Game(
        {
            "gas": nm.Player(lambda x, a: (x["gas"] - 3) ** 2, ineq=lambda x, a: x["gas"] - 5),
            "wind": nm.Player(lambda x, a: -3 * x["wind"], upper=4.0),
        },
        shared_ineq=lambda x, a: {"line": x["gas"] + x["wind"] - 6},
    )
    expected = {
        "x['gas']": (2, -INF, INF, 0),
        "x['wind']": (4, -INF, 4, 1),
        "player 'gas', ineq": (-3, -INF, 0, 0),
        "shared_ineq['line']": (0, -INF, 0, 2),
    }
    assert_rows(nm.solve(game, {"gas": 0.0, "wind": 0.0}), expected)


def test_a_minimum_in_a_box_and_equations():
    target = pd.Series({"a": -1.0, "b": 0.5, "c": 3.0})
    problem = nm.Minimization(lambda x, a: jnp.sum((x - a) ** 2), nm.Box(0, 1))
    expected = {"x['a']": (0, 0, 1, 2), "x['b']": (0.5, 0, 1, 0), "x['c']": (1, 0, 1, 4)}
    assert_rows(nm.solve(problem, target * 0, target, solver=nm.SpectralGradient()), expected)
    equations = nm.Equations(lambda x, a: {"root": x**2 - 4})
    solution = nm.solve(equations, 1.0, solver=nm.SpectralResidual())
    assert_rows(solution, {"x": (2, -INF, INF, NAN), "fn['root']": (0, 0, 0, NAN)})


@pytest.mark.parametrize("feedback", [False, True])
def test_a_dynamic_game_with_labelled_steps(feedback):
    """The state should reach 5, but each control has a cap."""
    caps = pd.Series({2031: 2.0, 2030: 1.0})
    agent = nm.Agent(
        lambda states, controls, t, args: controls[0] ** 2 / 100,
        lambda state, control, t, args: state + control,
        final_cost=lambda states, args: (states[0] - 5) ** 2,
        upper=caps,
    )
    game = nm.DynamicGame([agent], lambda args: [0.0], feedback=feedback)
    solution = nm.solve(game, [caps.sort_index() * 0])
    assert solution.x[0].to_dict() == pytest.approx(caps.to_dict())
    assert_allclose(solution.to_frame()[["value", "upper"]][:2], [[1, 1], [2, 2]])


def test_a_program_with_complementarity_constraints():
    problem = nm.MPCC(
        lambda x, a: (x[0] - 1) ** 2 + x[1] ** 2,
        lambda x, a: x[0] + x[1] - 4,
        [1],
        lower=0.0,
        upper=[2.0, None],
    )
    expected = {"x[0]": (2, 0, 2, 2), "x[1]": (2, 0, INF, 0), "complements[0]": (0, NAN, NAN, -4)}
    assert_rows(nm.solve(problem, np.ones(2)), expected)


def test_a_leader_and_a_follower_at_its_capacity():
    def cost(name):
        return lambda x, a: own(x, name) * (x["leader"] + x["followers"][0] - 12)

    def own(x, name):
        return x["leader"] if name == "leader" else x["followers"][0]

    follower = nm.Player(cost("follower"), lower=0.0, ineq=lambda x, a: x["followers"][0] - 1)
    game = nm.Stackelberg(nm.Player(cost("leader"), upper=5.0), nm.Game([follower]))
    expected = {
        "x['followers'][0]": (1, 0, INF, 0),
        "x['leader']": (5, -INF, 5, 1),
        "player 0, ineq": (0, -INF, 0, 5),
    }
    assert_rows(nm.solve(game, {"leader": 1.0, "followers": [0.5]}), expected)
