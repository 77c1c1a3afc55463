"""What the paths of a solved model show: themselves, their turns, and the users of a link."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine import store
from nmjax.traffic.model import Fleet, Model
from nmjax.traffic.static import ranges


class PathFlows(NamedTuple):
    """The used paths, in the order of the demand's pairs."""

    pair: np.ndarray
    """The position of each path's pair in the demand."""
    flow: np.ndarray
    """In vehicles."""
    cost: np.ndarray
    start: np.ndarray
    """Path `i` has the links `links[start[i] : start[i + 1]]`."""
    links: np.ndarray
    """The positions of the links of all paths, each path in the order of travel."""

    def links_of(self, path: int) -> np.ndarray:
        """The positions of one path's links, in the order of travel."""
        return self.links[self.start[:-1][path] : self.start[1:][path]]


class SelectLink(NamedTuple):
    """The trips that use some chosen links."""

    trips: np.ndarray
    """How many of each pair's trips do, in the order of the demand."""
    flow: np.ndarray
    """The car units that those trips put on each link of the network."""


class TurnFlows(NamedTuple):
    """The movements that carry flow, by the positions of their two links."""

    in_link: np.ndarray
    out_link: np.ndarray
    flow: np.ndarray
    """In car units."""


def path_flows(model: Model, time: np.ndarray) -> PathFlows:
    parts, offset = [], 0
    for fleet, member in model.classes.values():
        cost = model.graph.to_arcs(time + member.charge, model.network.turn_penalty)
        used = _used_paths(model, fleet, cost)
        trips, length = member.demand.trips, np.diff(used.start)
        counts = np.bincount(used.pair, minlength=fleet.keys.size)
        first, counts = (np.cumsum(counts) - counts)[member.pairs], counts[member.pairs]
        counts = counts * (trips > 0)
        row, path = np.repeat(np.arange(trips.size), counts), ranges(first, counts)
        flow = used.flow[path] * (trips[row] / fleet.trips[used.pair[path]])
        links = used.links
        if not np.array_equal(path, np.arange(length.size)):
            links = links[ranges(used.start[path], length[path])]
        parts.append((row + offset, flow, used.cost[path], length[path], links))
        offset += trips.size
    pair, flow, cost, length, links = map(np.concatenate, zip(*parts, strict=True))
    return PathFlows(pair, flow, cost, np.concatenate([[0], np.cumsum(length)]), links)


def _used_paths(model: Model, fleet: Fleet, cost: np.ndarray) -> PathFlows:
    """A fleet's own paths, in car units and by its own pairs."""
    graph = model.graph
    is_link = graph.link < graph.num_links
    pairs, flows, costs, lengths = ([np.zeros(0, kind)] for kind in (int, float, float, int))
    for block in fleet.blocks:
        used = block.paths.flow > 0
        pairs.append(block.path_rows()[used])
        flows.append(block.paths.flow[used])
        costs.append(block.sum_along(cost)[used])
        lengths.append(block.sum_along(is_link * 1.0)[used].astype(int))
    order = np.argsort(np.concatenate(pairs), kind="stable")
    pair, flow, cost, length = (np.concatenate(p)[order] for p in (pairs, flows, costs, lengths))
    start = np.concatenate([[0], np.cumsum(length)])
    links, ends = np.empty(start[-1], np.int32), np.empty_like(order)
    ends[order] = start[1:]
    for block in fleet.blocks:
        leaves = block.paths.leaf[block.paths.flow > 0]
        store.spell_out(
            block.trie, leaves, ends[: leaves.size], np.where(is_link, graph.link, -1), links
        )
        ends = ends[leaves.size :]
    return PathFlows(pair, flow, cost, start, links)


def select_link(model: Model, links: np.ndarray) -> SelectLink:
    chosen = np.isin(model.graph.link, links) * 1.0
    arc_flow = np.zeros(chosen.size)
    trips: dict[str, np.ndarray] = {}
    for fleet in model.fleets:
        share = np.zeros(fleet.keys.size)
        for block in fleet.blocks:
            is_user = block.sum_along(chosen) > 0
            np.add.at(share, block.path_rows(), block.shares() * is_user)
            block.load(block.paths.flow * is_user, arc_flow)
        trips |= {each.name: share[each.pairs] * each.demand.trips for each in fleet.members}
    in_order = np.concatenate([trips[name] for name in model.classes])
    return SelectLink(in_order, model.graph.to_links(arc_flow))


def turn_flows(model: Model) -> TurnFlows:
    link, count = model.graph.link, model.graph.num_links
    keys: list[np.ndarray] = [np.zeros(0, int)]
    flows: list[np.ndarray] = [np.zeros(0)]
    for block in model.blocks():
        trie, carried = block.trie, np.empty(block.trie.size[0])
        store.load(trie, block.paths.leaf, block.paths.flow, carried, np.zeros(link.size))
        entry = np.flatnonzero((carried > 0) & (trie.parent[: carried.size] != store.ROOT))
        in_link, out_link = link[trie.arc[trie.parent[entry]]], link[trie.arc[entry]]
        is_turn = np.maximum(in_link, out_link) < count
        distinct, movement = np.unique((in_link * count + out_link)[is_turn], return_inverse=True)
        keys.append(distinct)
        flows.append(np.bincount(movement, carried[entry[is_turn]]))
    distinct, movement = np.unique(np.concatenate(keys), return_inverse=True)
    return TurnFlows(*np.divmod(distinct, count), np.bincount(movement, np.concatenate(flows)))
