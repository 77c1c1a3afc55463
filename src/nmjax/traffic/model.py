"""A network and its vehicle classes, in the engine's terms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from nmjax.traffic import delays
from nmjax.traffic.checks import LINK_VALUES, check_free_flow_cost
from nmjax.traffic.demand import Demand, VehicleClass, factors_of
from nmjax.traffic.engine import costs
from nmjax.traffic.engine.blocks import Block, split_into_blocks
from nmjax.traffic.engine.compiler import Index
from nmjax.traffic.engine.curve import Curve
from nmjax.traffic.engine.hierarchy import build_hierarchy
from nmjax.traffic.engine.tariff import Tariff, make_tariff
from nmjax.traffic.graph import Graph, build_graph, pruned
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.network import Network
from nmjax.traffic.zones import Places, locate


class Member(NamedTuple):
    """One vehicle class."""

    name: str
    demand: Demand
    pce: float
    charge: np.ndarray  # Its weighted toll and length, for each link.
    pairs: np.ndarray | slice  # For each row of its demand, the pair of its fleet.


class Fleet(NamedTuple):
    """The classes to which every arc costs the same.

    They are routed as one, so each has the same share of a pair's paths. An elastic class is a
    fleet of its own.
    """

    members: list[Member]
    tariff: Tariff
    keys: np.ndarray  # The two places of each pair, as one number.
    trips: np.ndarray  # In car units. A solve changes those of a `curve`.
    blocks: list[Block]
    curve: Curve | None

    def trips_of(self, member: Member, trips: np.ndarray) -> np.ndarray:
        """Sum a number for each row of a member's demand into one for each pair."""
        if isinstance(member.pairs, slice):
            return trips
        return np.bincount(member.pairs, trips, self.keys.size)

    def vehicles(self, member: Member) -> np.ndarray:
        """The trips that are made, for each row of a member's demand."""
        return member.demand.trips if self.curve is None else self.trips / member.pce

    def of_blocks(self, name: str) -> np.ndarray:
        """The `trips` or the `shortest` of `BlockPairs`, for all pairs."""
        values = np.empty(self.keys.size)
        for block in self.blocks:
            values[block.rows] = getattr(block.pairs, name)
        return values

    def load(self, trips: np.ndarray) -> np.ndarray:
        """The flow on each arc if every pair had these trips, in its present shares."""
        flow = np.zeros(self.tariff.fixed.size)
        for block in self.blocks if trips.any() else ():
            block.load(block.shares() * trips[block.path_rows()], flow)
        return flow

    def mean_along(self, values: np.ndarray, missing: float) -> np.ndarray:
        """For each pair, the sum of a value of the arcs, averaged over its trips."""
        means = np.empty(self.keys.size)
        for block in self.blocks:
            means[block.rows] = block.mean_along(values, missing)
        return means


class Model(NamedTuple):
    """One assignment problem. Its blocks hold the paths, which the solve changes."""

    network: Network
    graph: Graph
    rank: np.ndarray  # The number that each node of the graph has in the hierarchy.
    places: Places
    links: costs.Links
    fleets: list[Fleet]
    classes: dict[str, tuple[Fleet, Member]]  # In the user's order.

    def fleet_of(self, name: str) -> int:
        """The position of a class's fleet."""
        return [fleet is self.classes[name][0] for fleet in self.fleets].index(True)

    def blocks(self) -> list[Block]:
        return [block for fleet in self.fleets for block in fleet.blocks]


def build_model(
    network: Network, classes: Mapping[str, VehicleClass], *, marginal: bool, lenient: bool
) -> Model:
    """Lower checked arguments. A system optimum is the equilibrium of `marginal` costs."""
    network = _concrete(network)
    topology = network._topology
    demands = [vehicles.demand for vehicles in classes.values()]
    ends = [ids for demand in demands for ids in (demand.origins, demand.destinations)]
    places = locate(network.node_ids, topology.zones, ends, lenient)
    graph = build_graph(topology)
    fixed_time, links = link_times(network, marginal=marginal)

    groups: list[tuple[np.ndarray, list[Member]]] = []
    keys = {}
    for index, (name, vehicles) in enumerate(classes.items()):
        member = _member(network, name, vehicles)
        keys[name] = places.of_ends[2 * index] * places.size + places.of_ends[2 * index + 1]
        fixed = _fixed_costs(network, graph, fixed_time + member.charge, name, vehicles)
        alike = [members for other, members in groups if np.array_equal(other, fixed)]
        alike = [each for each in alike if each[0].demand.elasticity is None]
        if alike and member.demand.elasticity is None:
            alike[0].append(member)
        else:
            groups.append((fixed, [member]))

    terminals = np.append(places.of_zones, places.size - 1)
    is_open = np.any([np.isfinite(fixed) for fixed, _ in groups], axis=0)
    graph = pruned(graph, is_open, terminals)
    is_destination = np.zeros(graph.size, bool)
    is_destination[graph.sink[terminals]] = True
    hierarchy, rank = build_hierarchy(graph.tail, graph.head, is_destination)
    varies = np.append(links.scale > 0, False)[graph.link]
    varying_link = np.where(varies, graph.link, graph.num_links).astype(Index)

    fleets = []
    for fixed, members in groups:
        tariff = make_tariff(hierarchy, fixed, varying_link)
        members, pair_keys, trips = _pooled(members, [keys[member.name] for member in members])
        origins = pair_keys // places.size  # Several times as fast as `np.divmod`.
        destinations = pair_keys - origins * places.size
        stays = (origins == destinations) & (origins != places.size - 1)
        sources = graph.source[origins]
        sinks = np.where(stays, sources, graph.sink[destinations])
        demand, curve = members[0].demand, None
        if demand.elasticity is not None:
            curve = Curve.of(trips.copy(), demand.elasticity, demand.base_cost)
        blocks = split_into_blocks(sources, sinks, trips, rank, tariff, curve)
        fleets.append(Fleet(members, tariff, pair_keys, trips, blocks, curve))
    found = {member.name: (fleet, member) for fleet in fleets for member in fleet.members}
    places = places._replace(of_ends=[])
    return Model(network, graph, rank, places, links, fleets, {n: found[n] for n in classes})


def link_times(network: Network, *, marginal: bool) -> tuple[np.ndarray, costs.Links]:
    """The constant part of each link's time, and the engine's links for the rest."""
    t0, power, kinds = network.free_flow_time, network.power, network._topology.delay_kinds
    t0 = np.where(t0 == np.inf, 0, t0)  # It only closes the link.
    fixed, scale, hyperbola = t0, t0 * network.b, None
    gain = power + 1 if marginal else 1
    if kinds is not None:
        fixed, scale, middle, bend = delays.form(np, kinds, t0, network.capacity, network.b, power)
        hyperbola = np.column_stack([middle, bend])
        gain = np.where(kinds == delays.BPR, gain, 1)
        power = np.where(kinds == delays.BPR, power, costs.HYPERBOLIC)
    is_constant = power == 0
    fixed, scale = fixed + scale * is_constant, np.where(is_constant, 0.0, scale * gain)
    return fixed, costs.empty_links(scale, network.capacity, power, hyperbola, marginal)


def _concrete(network: Network) -> Network:
    """A copy with float64 NumPy leaves of full shape, whatever `eqx.tree_at` has put there."""
    sizes = dict.fromkeys(LINK_VALUES, (network.num_links,))
    if network._topology.turns is not None:
        sizes["turn_penalty"] = (len(network._topology.turns.nodes),)

    def concrete(path: Any, leaf: Any) -> np.ndarray:
        return np.full(sizes.get(path[-1].name, ()), leaf, float)

    return jax.tree.map_with_path(concrete, network)


def _member(network: Network, name: str, vehicles: VehicleClass) -> Member:
    toll_factor, distance_factor = map(float, factors_of(network, vehicles))
    if (toll_factor, distance_factor) != (network.toll_factor, network.distance_factor):
        try:
            check_free_flow_cost(network, toll_factor, distance_factor)
        except EntryError as error:
            raise ValueError(f"For the class {name!r}, {error.cause}") from None
    size = vehicles.demand.num_pairs
    demand = jax.tree.map(lambda leaf: np.full(size, leaf, float), vehicles.demand)
    charge = toll_factor * network.toll + distance_factor * network.length
    return Member(name, demand, float(vehicles.pce), charge, slice(None))


def _fixed_costs(
    network: Network, graph: Graph, cost: np.ndarray, name: str, vehicles: VehicleClass
) -> np.ndarray:
    """The constant cost of each arc to one class."""
    topology, use = network._topology, vehicles.use or name
    is_open = network.open_to(use) & (True if vehicles.allowed is None else vehicles.allowed)
    is_open &= network.free_flow_time < np.inf
    penalty = network.turn_penalty
    if topology.turns is not None and topology.turns.uses is not None:
        uses = topology.turns.uses
        may_turn = uses.open_to(use, uses.named() | topology.distinguished_uses())
        penalty = np.where(may_turn, penalty, np.inf)  # type: ignore[arg-type]
    return graph.to_arcs(np.where(is_open, cost, np.inf), penalty)


def _pooled(
    members: list[Member], keys: list[np.ndarray]
) -> tuple[list[Member], np.ndarray, np.ndarray]:
    """The members with their `pairs`, and the key and the car units of each pair."""
    trips = [member.pce * member.demand.trips for member in members]
    if all(np.array_equal(other, keys[0]) for other in keys[1:]):
        return members, keys[0], sum(trips[1:], trips[0])
    distinct, pair = np.unique(np.concatenate(keys), return_inverse=True)
    parts = np.split(pair, np.cumsum([part.size for part in keys])[:-1])
    members = [member._replace(pairs=part) for member, part in zip(members, parts, strict=True)]
    return members, distinct, np.bincount(pair, np.concatenate(trips), distinct.size)
