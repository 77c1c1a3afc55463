import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

from nmjax.traffic import Demand, Network, VehicleClass, assign, equilibrium_flow, estimate_demand
from tests.support.traffic import (
    costs,
    published,
    shortest_costs,
    tangle,
    two_roads,
)

ROADS, DEMAND = two_roads()


def test_two_roads_match_the_closed_form():
    # At the cost c the roads carry 3 c - 50, and the demand is 30 * 40 / c.
    result = assign(ROADS, DEMAND.elastic(-1, 40), 1e-13)
    cost = (50 + np.sqrt(50**2 + 12 * 1200)) / 6
    v, w = cost - 10, 2 * cost - 40
    np.testing.assert_allclose([*result.flow, *result.od_cost], [v, w, cost])
    np.testing.assert_allclose([*result.trips, *result.select_link(0).trips], [v + w, v])
    benefit = quad(lambda trips: 1200 / trips, 30, v + w)[0]
    assert result.objective == pytest.approx(10 * v + v**2 / 2 + 20 * w + w**2 / 4 - benefit)
    assert assign(ROADS, DEMAND.elastic(-1, 40), warm_start=result).rounds == 0


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_derivatives_match_the_closed_form(jacobian):
    def total(trips, elasticity, base_cost):
        return equilibrium_flow(ROADS, Demand([1], [2], trips).elastic(elasticity, base_cost)).sum()

    cost = brentq(lambda c: 3 * c - 50 - 30 * (c / 40) ** -0.5, 20, 40, xtol=1e-14)
    made = 3 * cost - 50
    direct = made * np.array([1 / 30, np.log(cost / 40), 0.5 / 40])
    expected = direct / (1 + 0.5 * made / cost / 3)
    np.testing.assert_allclose(jacobian(total, (0, 1, 2))(30.0, -0.5, 40.0), expected)


def test_each_class_has_its_own_elasticity():
    lorries = VehicleClass(Demand([1], [2], 4).elastic(-2, 20), pce=2.5)
    classes = {"bus": Demand([1], [2], 5), "car": DEMAND.elastic(-0.3, 25), "lorry": lorries}
    result = assign(ROADS, classes, 1e-13)

    def trips(cost):
        return np.array([5, 30 * (cost / 25) ** -0.3, 4 * (cost / 20) ** -2])

    cost = brentq(lambda c: 3 * c - 50 - trips(c) @ [1, 1, 2.5], 20, 40, xtol=1e-14)
    np.testing.assert_allclose(result.trips, trips(cost))
    first = [flow[0] for flow in result.class_flow.values()]
    np.testing.assert_allclose(first, trips(cost) * (cost - 10) / (3 * cost - 50))


@pytest.mark.parametrize("elasticity", [-0.3, -1.5])
def test_sioux_falls_matches_a_fixed_point_of_fixed_demands(elasticity):
    network, demand = published("SiouxFalls")
    base = 1.5 * shortest_costs(network, demand, network.free_flow_time)
    trips, fixed = demand.trips, None
    for _ in range(150):
        fixed = assign(network, demand.replace(trips=trips), 1e-12, warm_start=fixed)
        cost = shortest_costs(network, demand, costs(network, fixed.flow))
        trips = trips**0.8 * (demand.trips * (cost / base) ** elasticity) ** 0.2
    result = assign(network, demand.elastic(elasticity, base), 1e-12)
    np.testing.assert_allclose(result.trips, trips, rtol=1e-7)
    np.testing.assert_allclose(result.flow, fixed.flow, rtol=1e-7)


@given(st.integers(0, 10**6))
def test_odd_networks_are_at_equilibrium_for_the_trips_that_their_costs_call_for(seed):
    network, demand = tangle(seed, 20, 80, 40)
    rng = np.random.default_rng(seed)
    elasticity, base = rng.choice([0, -0.1, -1, -3], 40), rng.uniform(1, 10, 40)
    result = assign(network, demand.elastic(elasticity, base), 1e-11, skip_unroutable=True)
    made = demand.replace(trips=result.trips)
    least = shortest_costs(network, made, costs(network, result.flow))
    least = np.where(np.isfinite(least), least, 0)
    wanted = demand.trips * (np.where(least > 0, least, base) / base) ** elasticity
    total = result.flow @ result.cost
    gap = (total - least @ result.trips + least @ np.abs(wanted - result.trips)) / (total or 1)
    assert gap == pytest.approx(result.relative_gap, abs=1e-13)
    np.testing.assert_array_equal(result.trips[least == 0], demand.trips[least == 0])
    routed = np.where(np.isfinite(result.od_cost), result.trips, 0)
    balance = np.zeros(network.num_nodes)
    np.add.at(
        balance,
        np.append(network.head, network.node_index(demand.origins)),
        [*result.flow, *routed],
    )
    np.subtract.at(
        balance,
        np.append(network.tail, network.node_index(demand.destinations)),
        [*result.flow, *routed],
    )
    np.testing.assert_allclose(balance, 0, atol=1e-12 * routed.sum())


def test_at_its_base_costs_the_demand_is_the_base():
    network = Network([1, 1, 2], [2, 2, 3], capacity=10, free_flow_time=[1, 2, 1])
    demand = Demand([1, 1, 2, 3], [2, 3, 2, 1], [20, 10, 7, 4])
    base = assign(network, demand, 1e-13, skip_unroutable=True)
    result = assign(network, demand.elastic(-0.7, base.od_cost), 1e-13, skip_unroutable=True)
    np.testing.assert_allclose(result.trips, demand.trips)


def test_an_estimate_stays_elastic_and_fits_the_counts():
    estimate = estimate_demand(ROADS, DEMAND.elastic(-1, 40), [30, 40], count_error=1e-3)
    np.testing.assert_allclose(assign(ROADS, estimate).flow, [30, 40], rtol=1e-3)
    assert estimate.replace(toll_factor=1).elasticity.tolist() == [-1]


@pytest.mark.parametrize(
    ("elasticity", "base_cost", "message"),
    [
        (0.3, 10, "from 1 to 2 has elasticity 0.3.*0 or less"),
        (np.nan, 10, "elasticity nan"),
        (-1, 0, "base_cost 0.*above 0"),
        (-1, -2, "base_cost -2"),
        (-1, [1, 2], r"`base_cost` has shape \(2,\)"),
    ],
)
def test_bad_curves_are_named(elasticity, base_cost, message):
    with pytest.raises(ValueError, match=message):
        DEMAND.elastic(elasticity, base_cost)
