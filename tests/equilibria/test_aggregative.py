import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm


def cournot(costs):
    """Price 10 - total / N, and a cap of `args` per firm."""
    return nm.AggregativeGame(
        lambda own, total, cost, args: own * (cost - 10 + total / len(costs)) + own**2 / 2,
        traits=costs,
        lower=0.0,
        shared_ineq=lambda total, args: total - args * len(costs),
    )


def test_ten_thousand_firms_match_the_closed_form():
    costs = np.linspace(1, 2, 10_000)
    solution = nm.solve(cournot(costs), np.zeros(10_000), 3.0)
    assert_allclose(solution.x, 3 + (1.5 - costs) / (1 + 1e-4), atol=1e-8)
    assert_allclose(solution.multipliers.shared_ineq, 5.5 - 3 * (1 + 1e-4), atol=1e-7)


def test_the_program_does_not_grow_with_the_players():
    def length(count):
        jaxpr = jax.make_jaxpr(lambda c: nm.solve(cournot(c), c, 3.0).x)(np.ones(count))
        return str(jaxpr).count(" = ")

    assert length(20) == length(20_000)


def charging_cost(own, total, trait, args):
    return own["rate"] @ (args[:3] + jnp.log1p(total["rate"])) + trait[0] * (
        own["rate"] @ own["rate"] + (own["spare"] - total["spare"] / 9 - 1) ** 2
    )


def need(own, trait, args):
    return own["rate"].sum() - trait[1]


def reserve(own, trait, args):
    return jnp.stack([own["spare"] - trait[1], own["spare"] - 9])


def line_limit(total, args):
    return total["rate"] - args[3]


def spare_total(total, args):
    return total["spare"] - 3.5


TRAITS = np.array([[0.5, 1.0], [0.2, 1.5], [1.0, 0.6], [0.3, 1.2]])
ARGS = np.array([0.0, 0.4, 1.5, 1.9])
START = {"rate": np.zeros((4, 3)), "spare": np.zeros(4)}
BOUNDS = {"lower": 0.0, "upper": {"rate": 0.7, "spare": None}}


def population(traits):
    return nm.AggregativeGame(
        charging_cost,
        traits,
        ineq=reserve,
        eq=need,
        shared_ineq=line_limit,
        shared_eq=spare_total,
        **BOUNDS,
    )


def as_population(traits, args):
    solution = nm.solve(population(traits), START, args)
    return solution.x["rate"], solution.multipliers.eq, solution.multipliers.shared_ineq


def player_by_player(traits, args):
    def total(x):
        return jax.tree.map(lambda *leaves: sum(leaves), *x)

    def player(i):
        return nm.Player(
            lambda x, a: charging_cost(x[i], total(x), traits[i], a),
            ineq=lambda x, a: reserve(x[i], traits[i], a),
            eq=lambda x, a: need(x[i], traits[i], a),
            **BOUNDS,
        )

    game = nm.Game(
        [player(i) for i in range(4)],
        lambda x, a: line_limit(total(x), a),
        lambda x, a: spare_total(total(x), a),
    )
    start = [{"rate": np.zeros(3), "spare": 0.0}] * 4
    solution = nm.solve(game, start, args, solver=nm.InteriorPoint())
    rates = jnp.stack([x["rate"] for x in solution.x])
    return rates, jnp.stack(solution.multipliers.eq), solution.multipliers.shared_ineq


def test_values_and_derivatives_are_those_of_the_game_written_out():
    def with_derivative(solve, jacobian):
        both = jacobian(lambda *a: (solve(*a),) * 2, (0, 1), has_aux=True)
        return jax.jit(both)(TRAITS, ARGS)

    found = with_derivative(as_population, jax.jacrev)
    expected = with_derivative(player_by_player, jax.jacfwd)
    assert expected[1][2].max() > 0.01  # The shared limit binds.
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), found, expected)


def test_second_derivatives():
    def price(root):
        solution = nm.solve(cournot(np.linspace(1, 2, 4)), np.zeros(4), root**2)
        return solution.multipliers.shared_ineq

    # The price is 8.5 - 2.25 times the cap.
    assert_allclose(jax.jit(jax.hessian(price))(1.5), -4.5, atol=1e-8)


def test_best_responses_account_for_ones_own_share_of_the_total():
    costs = np.array([1.0, 2.0, 3.0])
    check = nm.check_equilibrium(cournot(costs), np.ones(3), 99.0)
    assert_allclose(check.best_response, (10 - costs - 2 / 3) / (1 + 2 / 3), atol=1e-6)
    assert not check


def test_traits_and_starts_must_count_the_same_players():
    with pytest.raises(ValueError, match=r"`x0` has shape \(4,\) and `traits` has shape \(3,\)"):
        nm.solve(cournot(np.ones(3)), np.zeros(4), 1.0)
