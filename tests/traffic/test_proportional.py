"""Route flows are those of greatest entropy, whatever the start."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmjax.traffic import Demand, Network, VehicleClass, assign, equilibrium, generate_city, routes
from tests.support.traffic import planned_tangle, published, route_incidence

# The origins 1 and 2 meet at 3, and part at 6 for 7 and 8. Between, the way by 4 costs 10 + v
# and that by 5 costs 20 + v / 2, so the first takes 60 of 160 trips.
BRIDGES = Network(
    [1, 2, 3, 4, 3, 5, 6, 6],
    [3, 3, 4, 6, 5, 6, 7, 8],
    capacity=[1, 1, 10, 1, 40, 1, 1, 1],
    free_flow_time=[1, 2, 10, 0, 20, 0, 1, 1],
    b=[0, 0, 1, 0, 1, 0, 0, 0],
    power=1,
    length=[0, 0, 8, 0, 16, 0, 0, 0],
)
TRIPS = Demand([1, 2], [7, 8], [100, 60])


@pytest.mark.parametrize("first", [None, [160, 0], [1, 900]])
def test_all_pairs_split_alike_between_two_segments(first):
    start = first and assign(BRIDGES, TRIPS.replace(trips=first))
    result = assign(BRIDGES, TRIPS, 1e-13, warm_start=start)
    users = result.select_link(2)
    np.testing.assert_allclose(users.trips, [37.5, 22.5])
    np.testing.assert_allclose(users.flow, [37.5, 22.5, 60, 60, 0, 0, 37.5, 22.5])
    turns = {(i, j): flow for i, j, flow in zip(*result.turns(), strict=True)}
    assert [turns[0, 2], turns[1, 2], turns[5, 7]] == pytest.approx([37.5, 22.5, 37.5])
    np.testing.assert_allclose(sorted(result.paths().flow), [22.5, 37.5, 37.5, 62.5])
    # The pairs from 1 to 8 and from 2 to 7 have no trips, and would split so too.
    np.testing.assert_allclose(result.skim("distance")[:2, 2:], 13)


def test_classes_that_are_routed_apart_split_alike_where_they_agree():
    def state(solve, cars):
        lorries = VehicleClass(Demand([2], [8], 30), pce=2, allowed=np.arange(8) != 0)
        classes = {"car": Demand([1], [7], cars), "lorry": lorries}
        found = solve(BRIDGES.with_turns(2, 3, 4, 0), classes, 1e-13)
        return found.class_flow["lorry"][2], found.turn_flow[0]

    assert state(assign, 100) == pytest.approx((11.25, 22.5))
    # The lorries have 30 / (60 + cars) of the first way's (80 + cars) / 3.
    for jacobian in jax.jacfwd, jax.jacrev:
        slopes = jacobian(lambda cars: state(equilibrium, cars))(100.0)
        np.testing.assert_allclose(slopes, [-200 / 160**2, -400 / 160**2])


def test_choices_in_a_row_are_independent():
    ends = [1, 1, 2, 2], [2, 2, 3, 3]
    network = Network(*ends, capacity=[10, 30, 20, 80], free_flow_time=1)
    paths = assign(network, Demand([1], [3], 100), 1e-14).paths()
    np.testing.assert_allclose(sorted(paths.flow), [5, 15, 20, 60])


@pytest.mark.parametrize("name", ["city", "SiouxFalls"])
def test_the_flows_of_all_cheapest_routes_meet_the_condition_of_greatest_entropy(name):
    network, demand = generate_city(12) if name == "city" else published(name)
    result = assign(network, demand, 1e-14)
    paths = result.paths()
    pair, links = route_incidence(network, demand, result.cost, lambda up: up > result.cost - 1e-8)
    is_used = links @ (result.flow == 0) == 0
    assert np.array_equal(np.sort(pair[is_used]), paths.pair)
    assert paths.pair.size > 1.1 * demand.num_pairs
    # The logarithm of a route's flow is a sum of one term for its pair and one for each link.
    terms = np.zeros((paths.pair.size, network.num_links + demand.num_pairs))
    for path, pair in enumerate(paths.pair):
        terms[path, [*paths.links_of(path), network.num_links + pair]] = 1
    logs = np.log(paths.flow)
    np.testing.assert_allclose(terms @ np.linalg.lstsq(terms, logs)[0], logs, atol=1e-8)
    np.testing.assert_allclose(paths.flow @ terms, [*result.flow, *demand.trips], rtol=1e-9)


@pytest.mark.parametrize("name", ["Anaheim", "Chicago-Sketch"])
def test_select_link_does_not_depend_on_the_start(name):
    network, demand = published(name)
    other = network.capacity * np.random.default_rng(0).uniform(0.5, 1.5, network.num_links)
    start = assign(network.replace(capacity=other), demand)
    cold, warm = (assign(network, demand, 1e-11, warm_start=each) for each in (None, start))
    for link in [168, *np.flatnonzero(cold.flow > 1)[::60]]:
        first, second = cold.select_link(link), warm.select_link(link)
        assert np.abs(first.trips - second.trips).sum() <= 1e-3 * cold.flow[link]
        assert np.abs(first.flow - second.flow).max() <= 1e-3 * cold.flow[link]


@given(st.integers(0, 10**6), st.sampled_from([0.1, 1e-3]))
def test_short_of_the_equilibrium_the_routes_still_give_the_link_flows(seed, gap):
    network, classes = planned_tangle(seed)
    result = assign(network, classes, gap, skip_unroutable=True)
    units = sum(each.pce * result.class_flow[name] for name, each in classes.items())
    np.testing.assert_allclose(units, result.flow)
    busiest = result.flow.argmax()
    assert result.select_link(busiest).flow[busiest] == pytest.approx(result.flow[busiest])


def test_a_plain_assignment_does_not_look_for_them():
    result = assign(BRIDGES, TRIPS)
    assert result.class_flow["car"][0] == 100
    assert result.turn_flow.size == 0 < result.total_cost + result.skim()[0, 2]
    assert "_proportional" not in vars(result)


def test_too_many_paths_are_refused_and_the_larger_ones_can_be_had(monkeypatch):
    tail = np.repeat(np.arange(40), 2)
    ladder = Network(tail, tail + 1, capacity=np.tile([1, 99], 40), free_flow_time=1)
    result = assign(ladder, Demand([0], [40], 100), 1e-14)
    monkeypatch.setattr(routes, "MOST_PATH_LINKS", 10**6)
    with pytest.raises(ValueError, match=r"more than 1,000,000 links.*least_share"):
        result.paths()
    np.testing.assert_allclose(result.paths(0.01).flow, [100 * 0.99**40])
