import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmjax.traffic import assign, generate_city
from tests.support.traffic import tangle, two_roads


@given(st.integers(0, 10**6))
def test_paths_are_simple_routes_that_add_up(seed):
    network, demand = tangle(seed, 30, 120, 60)
    result = assign(network, demand, gap=1e-12, skip_unroutable=True)
    paths, flow = result.paths(), np.zeros(network.num_links)
    for path, pair in enumerate(paths.pair):
        links = paths.links_of(path)
        nodes = [demand.origins[pair], *network.to_node[links]]
        assert nodes == [*network.from_node[links], demand.destinations[pair]]
        assert len(set(nodes)) == len(nodes)
        assert network.through[network.tail[links[1:]]].all()
        assert paths.cost[path] == pytest.approx(result.cost[links].sum())
        flow[links] += paths.flow[path]
    assert np.all(paths.flow > 0)
    assert np.all(np.diff(paths.pair) >= 0)
    np.testing.assert_allclose(flow, result.flow)
    routed = np.where(np.isfinite(result.od_cost), demand.trips, 0)
    np.testing.assert_allclose(np.bincount(paths.pair, paths.flow, demand.num_pairs), routed)


@pytest.mark.parametrize("count", [1, 5])
def test_select_link_agrees_with_the_paths(count):
    network, demand = generate_city(15)
    result = assign(network, demand)
    chosen, paths = np.argsort(-result.flow)[:count], result.paths()
    trips, flow = np.zeros(demand.num_pairs), np.zeros(network.num_links)
    for path, pair in enumerate(paths.pair):
        if np.isin(paths.links_of(path), chosen).any():
            trips[pair] += paths.flow[path]
            flow[paths.links_of(path)] += paths.flow[path]
    selected = result.select_link(int(chosen[0]) if count == 1 else chosen)
    np.testing.assert_allclose(selected.trips, trips)
    np.testing.assert_allclose(selected.flow, flow)
    np.testing.assert_allclose(selected.flow[chosen], result.flow[chosen])


@pytest.mark.parametrize("links", [2, -1, 0.5, "a"])
def test_select_link_refuses_what_is_no_position(links):
    with pytest.raises(ValueError, match="positions from 0 to 1"):
        assign(*two_roads()).select_link(links)


def test_the_history_has_an_entry_for_each_round():
    result = assign(*generate_city(15), gap=1e-9)
    history = result.history
    assert {column.size for column in history} == {result.rounds + 1}
    assert np.all(history.relative_gap[:-1] > 1e-9)
    assert history.objective[-1] == result.objective
    assert np.all(np.diff(history.seconds) > 0)
    assert history.steps[0] == 0 < history.steps[-1] <= history.evaluations[-1]
    assert "SUCCESS" in repr(result)


def test_a_pickled_result_serves_as_a_warm_start():
    city = generate_city(15)
    saved = pickle.loads(pickle.dumps(assign(*city)))
    assert assign(*city, warm_start=saved).rounds == 0
