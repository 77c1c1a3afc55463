"""Checks of an assignment that share no code with the engine, and networks to run them on."""

import functools

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from nmjax.traffic import Demand, Network, read_demand, read_network
from tests.support.road_files import published_file

_STEMS = {
    "Chicago-Sketch": "ChicagoSketch",
    "Berlin-Center": "berlin-center",
    "Terrassa-Asymmetric": "Terrassa-Asym",
}


def published_path(name, kind):
    return published_file(f"{name}/{_STEMS.get(name, name)}_{kind}.tntp")


@functools.cache
def published(name):
    factors = (0.02, 0.04) if name == "Chicago-Sketch" else (0.0, 0.0)
    network = read_network(published_path(name, "net"), *factors)
    return network, read_demand(published_path(name, "trips"))


def _parts(network, flow):
    ratio = flow / np.where(network.b > 0, network.capacity, 1)
    fixed = network.toll_factor * network.toll + network.distance_factor * network.length
    return fixed + network.free_flow_time, network.free_flow_time * network.b * ratio**network.power


def costs(network, flow):
    return sum(_parts(network, flow))


def beckmann(network, flow):
    fixed, delay = _parts(network, flow)
    return np.sum(flow * (fixed + delay / (network.power + 1)))


def shortest_costs(network, demand, cost):
    """By SciPy's Dijkstra, on a graph where closed nodes are left only at the start."""
    nodes = network.num_nodes
    tail = np.where(network.through[network.tail], network.tail, network.tail + nodes)
    by_cost = np.argsort(cost)
    _, cheapest = np.unique((tail * 2 * nodes + network.head)[by_cost], return_index=True)
    links = by_cost[cheapest]
    graph = csr_array((cost[links], (tail[links], network.head[links])), (2 * nodes, 2 * nodes))
    origins, destinations = map(network.node_index, (demand.origins, demand.destinations))
    starts = np.where(network.through[origins], origins, origins + nodes)
    distinct, row = np.unique(starts, return_inverse=True)
    distance = dijkstra(graph, indices=distinct)[row, destinations]
    return np.where(origins == destinations, 0.0, distance)


def check_equilibrium(network, demand, result, gap):
    """Assert the costs, the gap and flow conservation. Pairs with no route count as skipped."""
    assert result.success
    assert result.flow.dtype == np.float64
    assert np.all(result.flow >= 0)
    cost = costs(network, result.flow)
    np.testing.assert_allclose(result.cost, cost, rtol=1e-13)
    shortest = shortest_costs(network, demand, cost)
    np.testing.assert_allclose(result.od_cost, shortest, rtol=1e-12)
    trips = np.where(np.isfinite(shortest), demand.trips, 0)
    total = np.sum(result.flow * cost)
    true_gap = 1 - np.sum(trips[trips > 0] * shortest[trips > 0]) / total if total else 0
    assert true_gap <= gap + 1e-14
    assert abs(true_gap - result.relative_gap) <= 1e-14

    def at_nodes(nodes, amounts):
        return np.bincount(nodes, amounts, network.num_nodes)

    origins, destinations = map(network.node_index, (demand.origins, demand.destinations))
    trips = np.where(origins == destinations, 0, trips)
    leaving = at_nodes(network.tail, result.flow) - at_nodes(origins, trips)
    entering = at_nodes(network.head, result.flow) - at_nodes(destinations, trips)
    rounding = 1e-12 * trips.sum()
    np.testing.assert_allclose(leaving, entering, rtol=0, atol=rounding)
    np.testing.assert_allclose(leaving[~network.through], 0, atol=rounding)


def two_roads(trips=30.0):
    """Parallel roads of cost 10 + v and 20 + v / 2. At 30 trips, the first takes 50 / 3."""
    roads = Network([1, 1], [2, 2], capacity=[10, 40], free_flow_time=[10, 20], b=1, power=1)
    return roads, Demand([1], [2], trips)


def tangle(seed, nodes, links, pairs):
    """A random graph with every oddity: loops, parallel and free links, closed nodes, no routes."""
    rng = np.random.default_rng(seed)
    tail, head = 7 * rng.integers(nodes, size=(2, links)) - 3
    ids = np.union1d(tail, head)
    b = rng.choice([0, 0.15, 2], links)
    network = Network(
        tail,
        head,
        capacity=rng.uniform(1, 10, links) * ((b > 0) | (rng.random(links) < 0.5)),
        free_flow_time=rng.choice([0, 1, 1, 2.5, rng.uniform(0, 5)], links),
        b=b,
        power=rng.choice([0, 0.5, 1, 2.7, 4], links),
        toll=rng.choice([0, 0, 3], links),
        toll_factor=0.2,
        no_through=ids[rng.random(ids.size) < 0.15],
    )
    trips = rng.uniform(0, 5, pairs) * (rng.random(pairs) < 0.9)
    return network, Demand(*rng.choice(ids, (2, pairs)), trips)
