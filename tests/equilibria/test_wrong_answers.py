"""Inputs that invite a wrong answer with `SUCCESS`."""

import dataclasses
from collections import OrderedDict, namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.equilibria.pairing import paired
from tests.support.games import CAPPED, COURNOT, solve_quietly


def one_player(cost, **constraints):
    return nm.Game([nm.Player(lambda x, args: cost(x[0], args), **constraints)])


def test_no_success_where_a_cost_is_undefined():
    game = one_player(lambda x, args: x**2 / 2 + 3 * x - 2 * jnp.log(x) + args)
    assert_allclose(nm.solve(game, [10.0], 0.0).x, [(17**0.5 - 3) / 2], atol=1e-8)
    assert solve_quietly(game, [10.0], np.nan).status == nm.Status.NONFINITE


@pytest.mark.parametrize(("dtype", "factor"), [(np.float32, 1e-6), (np.float64, 1e-9)])
def test_a_far_start_sets_no_lax_scale(dtype, factor):
    game = one_player(lambda x, args: factor * (jnp.exp(x) - 2 * x))
    options = {"solver": nm.InteriorPoint(), "count": 32}
    assert_allclose(nm.solve(game, [dtype(20)]).x, [np.log(2)], rtol=1e-3)
    assert len(nm.multistart(game, [dtype(20)], **options)) == 1


def test_a_function_that_fades_far_away_is_not_solved_there():
    assert not solve_quietly(nm.Complementarity(lambda p, args: -1 / p**2), 1.0).success

    monopolist = one_player(lambda p, args: -(p - 1) * jax.nn.sigmoid(2 - p), lower=0.0)
    for start in 30.0, 60.0, 200.0, 600.0:
        solution = solve_quietly(monopolist, [start])
        # The optimal price solves p = 2 + exp(2 - p).
        assert not solution.success or abs(solution.x[0] - 2.567143290409784) < 1e-6


def test_an_operator_must_have_one_reading():
    def rows(x, args):
        return [x["wage"] + x["price"] - 1, x["wage"] + 2 * x["price"] + 1]

    with pytest.raises(ValueError, match="paired with its own"):
        nm.solve(nm.Complementarity(rows), {"wage": 1.0, "price": 1.0})


Point = namedtuple("Point", "wage price")
ONES = np.ones


@pytest.mark.parametrize(
    ("values", "x", "order"),
    [
        ({"wage": 1, "price": 2}, Point(0, 0), [1, 2]),
        (OrderedDict(wage=1, price=2), {"wage": 0, "price": 0}, [2, 1]),
        ((1, 2), Point(0, 0), [1, 2]),
        ([1, np.array([2, 3])], ONES(3), [1, 2, 3]),
        (np.arange(4), [ONES(3), 0], [0, 1, 2, 3]),
        (np.arange(2), {"only": ONES(2)}, [0, 1]),
        ([np.arange(3)] * 2, ONES((2, 3)), [0, 1, 2] * 2),
        (np.arange(6), ONES((2, 3)), range(6)),
        ({"b": 1, "a": 2}, ONES(2), None),
        (ONES(2), {"b": 1, "a": 2}, None),
        ({"a": 1, "c": 2}, {"a": 1, "b": 2}, None),
        ({"a": ONES(2), "b": 2}, {"a": 1, "b": ONES(2)}, None),
        ([ONES(3), ONES(2)], [ONES(2), ONES(3)], None),
        (ONES((3, 2)), ONES((2, 3)), None),
        ([ONES(2)] * 3, ONES((2, 3)), None),
    ],
)
def test_pairing(values, x, order):
    rows = paired(values, x)
    assert rows is None if order is None else list(np.hstack(rows)) == list(order)


def test_many_strategies_come_back_under_their_names():
    names = [f"firm {i}" for i in range(65)]
    players = OrderedDict(
        (name, nm.Player(lambda x, args, name=name, i=i: (x[name] - i) ** 2))
        for i, name in enumerate(names)
    )
    x = nm.solve(nm.Game(players), dict.fromkeys(names, 0.0)).x
    assert_allclose([x[name] for name in names], range(65), atol=1e-8)


def test_a_rival_with_a_huge_cost_hides_no_active_constraint():
    players = [
        nm.Player(lambda x, b: (x[0] - 3) ** 2, ineq=lambda x, b: x[0] ** 2 - b),
        nm.Player(lambda x, b: 1e8 * (x[1] - 1) ** 2),
    ]
    start, bounds = [np.float32(0)] * 2, np.linspace(1.5, 4, 200, dtype=np.float32)
    slopes = jax.jit(jax.vmap(jax.grad(lambda b: nm.solve(nm.Game(players), start, b).x[0])))
    assert_allclose(slopes(bounds), 0.5 / np.sqrt(bounds), rtol=1e-3)


def test_a_large_variable_excuses_no_gain_in_a_small_one():
    game = one_player(lambda x, unit: (x[0] - 1000) ** 2 + 100 * (x[1] / unit - 0.9) ** 2)
    for unit in 1.0, 1e-6:
        assert nm.check_equilibrium(game, [np.array([1000, 0.9 * unit])], unit)
        for share, gain in (0.1, 64), (0.85, 0.25):
            check = nm.check_equilibrium(game, [np.array([1000, share * unit])], unit)
            assert not check
            assert_allclose(check.gain, [gain], rtol=1e-6)


def test_the_start_picks_among_a_continuum_of_equilibria():
    """They are the points of x + y = 4 with both outputs positive."""
    game = dataclasses.replace(COURNOT, variational=False)
    for start in [3.0, 1.0], [0.5, 3.5], [4.0, 0.0]:
        assert_allclose(nm.solve(game, start, CAPPED).x, start, atol=1e-7)
    found = nm.multistart(game, [3.0, 1.0], CAPPED, count=64, solver=nm.InteriorPoint())
    x = np.array([solution.x for solution in found])
    assert_allclose(x.sum(axis=1), 4, atol=1e-7)
    assert np.ptp(x[:, 0]) > 2


def test_strategies_may_be_the_rows_of_one_array():
    def cost(i):
        return lambda x, args: jnp.sum(x[i] * (i + 1 - 10 + x.sum(axis=0)))

    game = nm.Game([nm.Player(cost(i), lower=0.0) for i in range(2)], lambda x, a: x.sum(0) - a)
    caps = np.array([4.0, 40.0])
    solution = nm.solve(game, np.zeros((2, 2)), caps)
    assert_allclose(solution.x, [[2.5, 10 / 3], [1.5, 7 / 3]], atol=1e-8)
    assert_allclose(solution.multipliers.players[1].lower, [0, 0])
    assert nm.check_equilibrium(game, solution, caps).best_response.shape == (2, 2)


def test_a_bound_may_name_one_part_of_a_strategy():
    game = one_player(lambda x, args: (x["s"] + 3) ** 2 + (x["u"] + 3) ** 2, lower={"u": -1})
    x = nm.solve(game, [{"s": 0.0, "u": 0.0}]).x[0]
    assert_allclose([x["s"], x["u"]], [-3, -1], atol=1e-8)


@jax.custom_vjp
def grow(x):
    return jnp.exp(x)


grow.defvjp(lambda x: (grow(x), x), lambda x, pull: (pull * grow(x),))


@pytest.mark.parametrize(
    "game",
    [
        one_player(lambda x, price: jnp.sum(grow(x) - price * x), ineq=lambda x, _: grow(x[0]) - 9),
        nm.AggregativeGame(lambda own, total, trait, price: grow(own) - price * own),
    ],
    ids=["players", "aggregative"],
)
def test_costs_and_constraints_may_have_a_reverse_rule_only(game):
    def best(price):
        return nm.solve(game, jnp.zeros(1), price, solver=nm.InteriorPoint()).x[0]

    assert_allclose(jax.value_and_grad(best)(2.0), [np.log(2), 0.5], rtol=1e-7)
