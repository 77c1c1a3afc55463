import numpy as np
import pytest

from nmjax.traffic import Demand, Network, assign
from nmjax.traffic.engine import contraction, hierarchy
from tests.support.traffic import check_equilibrium, tangle


def core_size(network):
    everywhere = np.ones(network.num_nodes, bool)
    built, _ = hierarchy.build_hierarchy(network.tail, network.head, everywhere)
    return network.num_nodes - built.core


@pytest.mark.parametrize("budget", [0, 1, 4])
def test_any_core_gives_the_same_shortest_paths(budget, monkeypatch):
    monkeypatch.setattr(contraction, "_TRIANGLES_PER_LINK", budget)
    network, demand = tangle(budget, 100, 500, 200)
    assert core_size(network) > 10
    check_equilibrium(network, demand, assign(network, demand, 1e-8, skip_unroutable=True), 1e-8)


def test_a_graph_unlike_any_road_network_stays_within_the_budget():
    network, demand = tangle(0, 3000, 15000, 40)
    assert core_size(network) > 100
    check_equilibrium(network, demand, assign(network, demand, 1e-8, skip_unroutable=True), 1e-8)


def test_storage_grows_for_many_long_paths():
    # Two long corridors between hubs, so that every pair has two paths with no link in common.
    north, south = [0, *range(2, 200), 1], [0, *range(200, 400), 1]
    zones = np.arange(400, 460)
    tail = [*north[:-1], *south[:-1], *zones[:30], *[1] * 30]
    head = [*north[1:], *south[1:], *[0] * 30, *zones[30:]]
    network = Network(tail, head, capacity=300, free_flow_time=1)
    demand = Demand(np.repeat(zones[:30], 30), np.tile(zones[30:], 30), 1.0)
    check_equilibrium(network, demand, assign(network, demand, 1e-10), 1e-10)
