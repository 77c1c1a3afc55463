import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm

SLOPES = np.array([1.0, 2.0, 4.0])


def competitive(upper=None):
    """Firm i supplies price / SLOPES[i], and demand is `a - price`."""

    def firm(i):
        return nm.Player(lambda x, a: SLOPES[i] * x[i] ** 2 / 2 - x[3] * x[i], lower=0.0)

    market = nm.Market(lambda x, a: x[0] + x[1] + x[2] - (a - x[3]), upper=upper)
    return nm.Game([*map(firm, range(3)), market])


def test_price_takers_and_their_derivatives_match_the_closed_form():
    game, share = competitive(upper=8.0), 1 / (1 + np.sum(1 / SLOPES))

    def outcome(a):
        return nm.solve(game, jnp.zeros(4), a).x

    # Nothing is wanted; the market clears; the cap binds.
    x, slopes = jax.vmap(lambda a: jax.jvp(outcome, (a,), (1.0,)))(jnp.array([-1.0, 11.0, 50.0]))
    per_price = np.append(1 / SLOPES, 1)
    assert_allclose(x, np.outer([0, 11 * share, 8], per_price), atol=1e-9)
    assert_allclose(slopes, np.outer([0, share, 0], per_price), atol=1e-9)


def test_a_shared_constraint_on_the_price_binds_the_firms_alone():
    players = {
        "firm": nm.Player(lambda x, _: x["firm"] ** 2 / 2 - x["price"] * x["firm"]),
        "price": nm.Market(lambda x, _: x["firm"] - (10 - x["price"])),
    }
    game = nm.Game(players, shared_ineq=lambda x, _: x["firm"] - x["price"] / 4)
    solution = nm.solve(game, {"firm": 0.0, "price": 1.0})
    assert_allclose([solution.x["firm"], solution.x["price"]], [2, 8], rtol=1e-9)
    assert_allclose(solution.multipliers.shared_ineq, 6, rtol=1e-9)


def test_markets_alone_are_a_complementarity_problem():
    game = nm.Game([nm.Market(lambda x, _: 2 * x[0] - x[1] - 3), nm.Market(lambda x, _: x[1] + 1)])
    assert_allclose(nm.solve(game, [1.0, 1.0]).x, [1.5, 0], atol=1e-9)


def test_diagnose_names_the_market():
    found = nm.diagnose(competitive(), [2.0, 1.0, 0.5, 2.0], 11.0)
    assert [*map(str, found.conditions)] == [
        "market 3, x[3] is 2, where the excess supply is -5.5, which should be 0"
    ]


def test_the_check_holds_prices_fixed_and_reports_what_does_not_clear():
    game, supplies = competitive(upper=8.0), np.append(1 / SLOPES, 1)
    assert nm.check_equilibrium(game, 4 * supplies, 11.0)
    assert nm.check_equilibrium(game, 8 * supplies, 50.0)
    assert nm.check_equilibrium(game, 0 * supplies, -1.0)
    short = nm.check_equilibrium(game, 2 * supplies, 11.0)
    assert not short
    assert_allclose([short.gain, short.violation], [[0, 0, 0, 0], [0, 0, 0, 5.5]], atol=1e-9)
    swapped = nm.check_equilibrium(game, np.array([2.0, 4, 1, 4]), 11.0)
    assert not swapped
    assert_allclose([swapped.gain, swapped.violation], [[2, 4, 0, 0], [0, 0, 0, 0]], atol=1e-9)


def test_an_unstable_price_is_no_saddle_and_a_shortage_is_infeasible():
    firm = nm.Player(lambda x, _: x[0] ** 2 / 2 - x[0] * x[1], upper=2.0)
    game = nm.Game([firm, nm.Market(lambda x, a: x[0] - a[0] * x[1] ** 2 - a[1])])
    solution = nm.solve(game, [1.0, 1.0], jnp.array([1, 1 / 8]), throw=True)
    assert_allclose(solution.x, [(1 + 0.5**0.5) / 2] * 2, rtol=1e-8)
    with pytest.warns(nm.SolveWarning, match="INFEASIBLE.* market 1, x.1. .* supply is -1,"):
        nm.solve(game, [1.0, 1.0], jnp.array([0, 3.0]))


def test_a_malformed_market_is_named():
    with pytest.raises(TypeError, match="`excess_supply` must be a function"):
        nm.Market(3.0)
    with pytest.raises(ValueError, match=r"market 'p' returned shape \(3,\), but its price .*\(2,"):
        nm.solve(nm.Game({"p": nm.Market(lambda x, _: jnp.ones(3))}), {"p": jnp.ones(2)})
    with pytest.raises(TypeError, match="market 0 returned booleans"):
        nm.solve(nm.Game([nm.Market(lambda x, _: x[0] == 1)]), [1.0])
    with pytest.raises(ValueError, match="bounds of market 0 leave no room"):
        nm.solve(nm.Game([nm.Market(lambda x, _: x[0], upper=-1.0)]), [1.0])


def test_a_sparse_market_clears_at_the_prices_of_its_welfare_program():
    pytest.importorskip("casadi", reason="it comes with the extra `bench`")
    from benchmarks.markets import Grid, welfare_solver

    game = nm.Game((grid := Grid.of(6, 12)).members())
    solution = nm.solve(game, grid.start(), throw=True)
    assert solution.linear_solver != "Dense"
    assert_allclose(solution.x["price"], welfare_solver(grid)(), rtol=1e-5)
    assert nm.check_equilibrium(game, solution)
    assert not nm.check_equilibrium(game, solution.x | {"price": solution.x["price"] + 0.1})
