"""Checks of an assignment that share no code with the engine, and networks to run them on."""

import functools

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from nmjax.traffic import Demand, Network, VehicleClass, read_demand, read_network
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


def times(network, flow):
    """The three delay functions, as they are published."""
    t0, b, power, names = network.free_flow_time, network.b, network.power, network.delay_function
    capacity = np.where(b > 0, network.capacity, 1)
    x = flow / capacity
    conical = t0 * (2 + np.sqrt(b**2 * (1 - x) ** 2 + power**2) - b * (1 - x) - power)
    akcelik = t0 + b * (x - 1 + np.sqrt((x - 1) ** 2 + power * x / capacity))
    bpr = t0 * (1 + b * x**power)
    return np.select([names == "conical", names == "akcelik"], [conical, akcelik], bpr)


def penalty_of(network):
    """A function from a link and the next to the penalty between them."""
    listed = dict(
        zip(map(tuple, network.turns.tolist()), np.ravel(network.turn_penalty), strict=False)
    )
    starts, ends = network.from_node.tolist(), network.to_node.tolist()
    return lambda first, second: listed.get((starts[first], ends[first], ends[second]), 0.0)


def least_costs(network, zones, cost):
    """Between zones, by Floyd and Warshall's method on a graph whose nodes are the links."""
    penalty, size = penalty_of(network), network.num_links
    onward = np.full((size, size), np.inf)
    for first, second in np.argwhere(network.head[:, None] == network.tail).tolist():
        if network.through[network.head[first]]:
            onward[first, second] = penalty(first, second) + cost[second]
    np.fill_diagonal(onward, 0)
    for link in range(size):
        onward = np.minimum(onward, onward[:, [link]] + onward[link])
    nodes = [(network.zones or {}).get(zone, [zone]) for zone in zones.tolist()]
    leaving = [np.isin(network.from_node, own) for own in nodes]
    arriving = [np.isin(network.to_node, own) for own in nodes]
    routes = cost[:, None] + onward
    least = np.array([[routes[o][:, d].min(initial=np.inf) for d in arriving] for o in leaving])
    np.fill_diagonal(least, 0)
    return least


def class_costs(network, vehicles, flow):
    cost = times(network, flow) + vehicles.toll_factor * network.toll
    return np.where(vehicles.allowed, cost + vehicles.distance_factor * network.length, np.inf)


def routes_within(network, origin, is_admitted):
    """For each node, every route to it from the node `origin` whose links are all admitted."""
    found, stack = {}, [(origin, [])]
    while stack:
        node, links = stack.pop()
        found.setdefault(node, []).append(links)
        if network.through[node] or not links:
            onward = np.flatnonzero((network.tail == node) & is_admitted)
            stack += [(network.head[link], [*links, link]) for link in onward]
    return found


def route_incidence(network, demand, cost, admits):
    """The pair of each route, and a row of its links. `admits` takes the rise in least cost."""
    pairs, rows = [], []
    origins, destinations = map(network.node_index, (demand.origins, demand.destinations))
    for origin in np.unique(origins):
        everywhere = Demand([network.node_ids[origin]] * network.num_nodes, network.node_ids, 1)
        least = shortest_costs(network, everywhere, cost)
        found = routes_within(network, origin, admits(least[network.head] - least[network.tail]))
        for pair in np.flatnonzero(origins == origin):
            for links in found[destinations[pair]]:
                pairs.append(pair)
                rows.append(np.bincount(links, minlength=network.num_links))
    return np.array(pairs), np.array(rows, float)


def generic_tangle(seed, zoned=False):
    """A `planned_tangle` in which no routes tie by chance, and every link's flow is unique."""
    network, classes = planned_tangle(seed, zoned=zoned)
    rng = np.random.default_rng(seed)
    network = network.replace(
        free_flow_time=rng.uniform(1, 3, 60),
        capacity=rng.uniform(2, 8, 60),
        b=np.where(network.b > 0, network.b, 0.15),
        power=np.where(network.delay_function == "bpr", 2.5, network.power),
    )
    return network, classes


def check_derivatives(outputs, problem, rng):
    """Hold both modes to central differences, along a random change of each kind of leaf."""
    weights = rng.normal(size=outputs(*problem).size)
    forward = jax.jit(lambda tangents: jax.jvp(outputs, problem, tangents)[1])
    gradient = jax.grad(lambda problem: weights @ outputs(*problem))(problem)
    for leaf in sorted({str(path[-1]) for path, _ in jax.tree.leaves_with_path(problem)}):

        def tangent(path, value, leaf=leaf):
            size = np.nan_to_num(value, posinf=0) * (str(path[-1]) == leaf)
            return size * rng.normal(size=np.shape(value))

        tangents = jax.tree.map_with_path(tangent, problem)
        ahead, behind = (
            outputs(*jax.tree.map(lambda x, dx, h=step: x + h * dx, problem, tangents))
            for step in (1e-6, -1e-6)
        )
        expected = (ahead - behind) / 2e-6
        assert np.abs(expected).max() > 1e-3, leaf
        np.testing.assert_allclose(
            forward(tangents), expected, atol=1e-4 * np.abs(expected).max(), err_msg=leaf
        )
        reverse = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangents)))
        assert reverse == pytest.approx(float(weights @ expected), rel=1e-3), leaf


def planned_tangle(seed, nodes=12, links=60, pairs=25, zoned=False):
    """A `tangle` with turns, all three delays, perhaps zones, and classes, two of them alike."""
    rng = np.random.default_rng(seed)
    network, _ = tangle(seed, nodes, links, 1)
    names = np.where(network.b > 0, rng.choice(["bpr", "conical", "akcelik"], links), "bpr")
    ids, zones = network.node_ids, None
    if zoned:
        zone = rng.integers(5, size=ids.size)
        zones = {1000 + number: ids[zone == number].tolist() for number in range(4)}
        ids = np.array(list(zones))
    network = network.replace(
        delay_function=names,
        b=np.where(names == "conical", 4, network.b),
        power=np.select([names == "conical", names == "akcelik"], [7 / 6, 0.5], network.power),
        length=rng.uniform(0, 2, links),
        zones=zones,
    )
    first, second = np.nonzero(network.head[:, None] == network.tail)
    turns = np.unique(
        [network.from_node[first], network.to_node[first], network.to_node[second]], axis=1
    )
    turns = turns[:, rng.random(turns.shape[1]) < 0.4]
    penalty = rng.uniform(0, 2, turns.shape[1])
    network = network.with_turns(*turns, np.where(penalty > 1.6, np.inf, penalty))

    def vehicles(pce, toll_factor, distance_factor, allowed):
        demand = Demand(*rng.choice(ids, (2, pairs)), rng.uniform(0, 3, pairs))
        factors = {"toll_factor": toll_factor, "distance_factor": distance_factor}
        return VehicleClass(demand, pce=pce, allowed=allowed, **factors)

    everywhere = np.ones(links, bool)
    return network, {
        "van": vehicles(1.5, 0.2, 0.1, everywhere),
        "lorry": vehicles(2.5, 0.05, 0.4, rng.random(links) < 0.8),
        "car": vehicles(1.0, 0.2, 0.1, everywhere),
    }
