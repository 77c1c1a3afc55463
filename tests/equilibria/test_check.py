import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support.games import CAPPED, COURNOT, UNCAPPED


def test_gains_and_violations_of_cournot_match_the_closed_form():
    assert nm.check_equilibrium(COURNOT, [2.5, 1.5], CAPPED)

    # Against an output of 1, the best responses are 4 and 3.5.
    check = nm.check_equilibrium(COURNOT, [1.0, 1.0], UNCAPPED)
    assert not check
    assert_allclose(check.best_response, [4, 3.5], atol=1e-6)
    assert_allclose(check.gain, [9, 6.25], atol=1e-8)

    infeasible = nm.check_equilibrium(COURNOT, [3.0, 3.0], CAPPED)
    assert not infeasible
    assert_allclose(infeasible.violation, [2, 2])
    assert_allclose(infeasible.best_response, [1, 1], atol=1e-7)


def test_a_player_at_a_maximum_or_a_local_minimum_is_found_out():
    players = [
        nm.Player(lambda x, args: -args * x[0] ** 2, lower=-1.0, upper=2.0),
        nm.Player(lambda x, args: args * (3 * x[1] ** 4 + 4 * x[1] ** 3 - 12 * x[1] ** 2)),
        nm.Player(lambda x, args: args * jnp.sum(x[2] ** 2)),
    ]
    game = nm.Game(players)
    for scale in 1.0, 1e-6:
        check = nm.check_equilibrium(game, [0.0, 1.0, jnp.zeros(2)], scale)
        assert not check.is_equilibrium
        assert_allclose(check.gain, [4 * scale, 27 * scale, 0], rtol=1e-6, atol=1e-18)


def test_the_price_of_a_market_that_clears_gains_nothing_by_going_far():
    game = nm.Game(
        [
            nm.Player(lambda x, demand: x[0] * (x[1] - demand), lower=0.0),
            nm.Player(lambda x, demand: x[1] ** 2 / 2 - x[0] * x[1]),
        ]
    )
    assert nm.check_equilibrium(game, [3.0, 3.0], 3 + 1e-12)
    short = nm.check_equilibrium(game, [3.0, 3.0], 3.001)
    assert not short and short.gain[0] > 1


def test_many_players_with_long_strategies_are_checked_together():
    count, hours = 12, 24
    prices = 5 + np.sin(np.arange(hours))

    def firm(i):
        return nm.Player(lambda x, _: x[i] @ (x[i] * (1 + i) / 2 - x[-1]), lower=0.0)

    supplies = [prices / (1 + i) for i in range(count)]
    market = nm.Player(lambda x, demand: x[-1] @ (sum(x[:-1]) - demand), lower=0.0)
    game = nm.Game([*map(firm, range(count)), market])
    assert nm.check_equilibrium(game, [*supplies, prices], sum(supplies))
    supplies[3] = supplies[3] + 0.1
    check = nm.check_equilibrium(game, [*supplies, prices], sum(supplies))
    assert not check
    assert_allclose(check.gain[:-1], (np.arange(count) == 3) * hours * 0.02, atol=1e-7)


def test_only_games_can_be_checked():
    with pytest.raises(TypeError, match="this is a Complementarity"):
        nm.check_equilibrium(nm.Complementarity(lambda x, args: x), 0.0)


def test_a_price_under_stop_gradient_is_taken_as_given():
    def cost(own, total):
        return own**2 / 2 - jax.lax.stop_gradient(9 - total) * own

    players = [nm.Player(lambda x, _, i=i: cost(x[i], x[0] + x[1])) for i in range(2)]
    population = nm.AggregativeGame(lambda own, total, trait, _: cost(own, total))
    for game in nm.Game(players), population:
        assert nm.check_equilibrium(game, jnp.array([3.0, 3.0]))
        # Cournot's outputs, at which the price is 4.5.
        check = nm.check_equilibrium(game, jnp.array([2.25, 2.25]))
        assert not check
        assert_allclose(check.best_response, [4.5, 4.5], rtol=1e-7)
        assert_allclose(check.gain, [2.25**2 / 2] * 2, rtol=1e-7)
