import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, root
from scipy.special import expit, logsumexp, softmax

from nmjax.core.solution import SolveWarning
from nmjax.traffic import Demand, Network, VehicleClass, assign, equilibrium_flow, generate_city
from tests.support.traffic import (
    check_derivatives,
    costs,
    planned_tangle,
    published,
    route_incidence,
    two_roads,
)

ROADS, DEMAND = two_roads()


@pytest.mark.parametrize("logit", [0.01, 1, 300])
def test_constant_costs_give_the_logit_formula_over_all_routes_of_an_acyclic_network(logit):
    # The node 3 is farther from 1 than the destination is.
    network = Network([1, 1, 3, 1], [2, 3, 2, 2], capacity=1, free_flow_time=[5, 6, 1, 5.01], b=0)
    result = assign(network, DEMAND, logit=logit)
    weights = -logit * np.array([5, 7, 5.01])
    np.testing.assert_allclose(result.flow[[0, 2, 3]], 30 * softmax(weights), atol=1e-13)
    assert result.od_cost[0] == result.skim()[0, 1] == pytest.approx(-logsumexp(weights) / logit)
    assert result.skim("time")[0, 1] == pytest.approx(softmax(weights) @ [5, 7, 5.01])


@pytest.mark.parametrize("logit", [0.1, 1, 10])
@pytest.mark.parametrize("elasticity", [0, -0.6])
def test_two_roads_match_a_scalar_search(logit, elasticity):
    def first_of(total):
        return brentq(lambda v: v - total * expit(logit * (10 + (total - v) / 2 - v)), 0, total)

    def excess(total):
        v = first_of(total)
        logsum = -logsumexp(-logit * np.array([10 + v, 20 + (total - v) / 2])) / logit
        return total - 30 * (logsum / 20) ** elasticity

    total = brentq(excess, 5, 99, xtol=1e-13)
    result = assign(ROADS, DEMAND.elastic(elasticity, 20), 1e-12, logit=logit)
    np.testing.assert_allclose([result.flow[0], result.trips[0]], [first_of(total), total])
    assert assign(ROADS, DEMAND.elastic(elasticity, 20), logit=logit, warm_start=result).rounds == 0


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_derivative_in_the_dispersion_matches_the_closed_form(jacobian):
    v = assign(ROADS, DEMAND, 1e-13, logit=0.4).flow[0]
    variance = v * (30 - v) / 30
    slope = jacobian(lambda logit: equilibrium_flow(ROADS, DEMAND, logit=logit)[0])(0.4)
    assert slope == pytest.approx(variance * (25 - 1.5 * v) / (1 + 0.4 * 1.5 * variance))


@pytest.mark.parametrize(
    ("name", "elasticity"), [("city", 0), ("SiouxFalls", 0), ("SiouxFalls", -0.5)]
)
def test_a_fixed_point_over_the_listed_routes_agrees(name, elasticity):
    network, demand = generate_city(6) if name == "city" else published(name)
    free = network.free_flow_time
    is_connector = ~(network.through[network.tail] & network.through[network.head])
    pair, links = route_incidence(
        network, demand, free, lambda up: is_connector | (up >= free / 100)
    )

    def load(flow, logit):
        cost = links @ costs(network, flow.clip(0))
        least = np.full(demand.num_pairs, np.inf)
        np.minimum.at(least, pair, cost)
        weight = np.exp(-logit * (cost - least[pair]))
        total = np.bincount(pair, weight)
        ratio = np.abs(least - np.log(total) / logit) / 15
        return (weight * (demand.trips * ratio**elasticity / total)[pair]) @ links

    flow = assign(network, demand).flow
    for logit in 0.1, 0.2, 0.5, 1, 2, 3, 5, 7, 10:
        flow = root(lambda v, logit=logit: load(v, logit) - v, flow, tol=1e-13).x
        result = assign(network, demand.elastic(elasticity, 15), 1e-10, logit=logit)
        np.testing.assert_allclose(result.flow, flow, rtol=1e-7, atol=1e-7)
        loaded = load(result.flow, logit)
        gap = np.abs(loaded - result.flow).sum() / loaded.sum()
        assert gap == pytest.approx(result.relative_gap, abs=1e-12)


@pytest.mark.parametrize(("elasticity", "logit"), [(-0.5, None), (-0.5, 0.5), (None, 10.0)])
def test_derivatives_on_sioux_falls_match_central_differences(elasticity, logit):
    network, demand = published("SiouxFalls")
    demand = demand if elasticity is None else demand.elastic(elasticity, 15)

    @jax.jit
    def flow(capacity, time, demand, logit):
        roads = network.replace(capacity=capacity, free_flow_time=time)
        return equilibrium_flow(roads, demand, 1e-14 if logit is None else 1e-12, logit=logit)

    problem = network.capacity, network.free_flow_time, demand, logit
    check_derivatives(flow, problem, np.random.default_rng(0))


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.1, 1, 10]))
def test_with_classes_turns_and_zones_each_route_has_its_logit_share(seed, zoned, logit):
    network, classes = planned_tangle(seed, zoned=zoned)
    result = assign(network, classes, 1e-10, logit=logit, skip_unroutable=True)
    paths = result.paths()
    shares = np.exp(-logit * (paths.cost - result.od_cost[paths.pair]))
    np.testing.assert_allclose(paths.flow, result.trips[paths.pair] * shares, rtol=1e-7, atol=1e-99)
    routed = np.where(np.isfinite(result.od_cost), result.trips, 0)
    np.testing.assert_allclose(np.bincount(paths.pair, paths.flow, routed.size), routed)
    units = np.repeat([each.pce for each in classes.values()], 25)[paths.pair] * paths.flow
    flow = np.bincount(paths.links, np.repeat(units, np.diff(paths.start)), network.num_links)
    assert np.abs(flow - result.flow).sum() <= 1.01e-10 * flow.sum()


def test_a_toll_counts_for_each_class_by_its_own_factor():
    roads = ROADS.replace(b=0, toll=[4, 0], toll_factor=0)
    classes = {"a": VehicleClass(DEMAND, toll_factor=1), "b": VehicleClass(DEMAND, toll_factor=3)}
    flows = assign(roads, classes, logit=0.5).class_flow
    np.testing.assert_allclose([flows["a"][0], flows["b"][0]], 30 * expit([3, -1]))


def test_routes_that_only_congestion_makes_efficient_need_a_reference_time():
    ends = [1, 1, 3, 2], [2, 3, 2, 1]
    network = Network(*ends, capacity=10, free_flow_time=[10, 12, 3, 1], b=[1, 0, 0, 0], power=1)
    assert assign(network, DEMAND, logit=50).flow[0] == pytest.approx(30)
    time = assign(network, DEMAND).time
    assert assign(network, DEMAND, logit=500, reference_time=time).flow[0] == pytest.approx(5, 1e-3)


def test_the_result_depends_neither_on_the_start_nor_on_the_threads():
    city = generate_city(18)
    one, two = (assign(*city, 1e-10, logit=2, threads=count) for count in (1, 2))
    assert np.array_equal(one.flow, two.flow)
    warm = assign(*city, 1e-10, logit=2, warm_start=assign(*city, system_optimum=True))
    np.testing.assert_allclose(warm.flow, one.flow, atol=1e-4)
    with pytest.warns(SolveWarning, match="max_rounds"):
        assert not assign(*city, logit=2, max_rounds=1).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logit": 0}, "`logit` is a dispersion, a number above 0"),
        ({"logit": np.inf}, "above 0"),
        ({"logit": True}, "above 0"),
        ({"logit": [1, 2]}, "must be one number"),
        ({"reference_time": 1}, "`logit`, which is not given"),
        ({"logit": 1, "reference_time": [1, -1]}, "has reference_time -1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        assign(ROADS, DEMAND, **options)


def test_an_elastic_demand_cannot_follow_a_negative_logsum():
    with pytest.raises(ValueError, match=r"from 1 to 2 has the logsum -.*Raise `logit`"):
        assign(ROADS.replace(b=0), Demand([1], [2], 30).elastic(-1, 10), logit=0.01)
