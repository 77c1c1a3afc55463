"""The routing graph: the network as the engine searches it.

Without turns, it has the network's nodes and links. A link with listed turns at its end leads to a
node of its own instead, which has one arc for each way on: the turn, together with the next link.
So a route has as many arcs as links, and only junctions with turns make the graph larger.

Arcs are numbered in a way that does not depend on the demand or on any link value.
"""

from typing import NamedTuple

import numpy as np

from nmjax.linear.pattern import pairs
from nmjax.traffic.topology import Topology


class Graph(NamedTuple):
    """The first arcs are the links, as taken from a junction with no turn to pay."""

    size: int
    tail: np.ndarray
    head: np.ndarray
    link: np.ndarray  # The link of each arc; the number of links for one that only joins nodes.
    turn: np.ndarray  # The listed turn of each arc; the number of turns for one that has none.
    source: np.ndarray  # For each place, the node at which its trips start,
    sink: np.ndarray  # and that at which they end.
    num_links: int
    num_turns: int

    def to_links(self, amounts: np.ndarray) -> np.ndarray:
        """The sum over each link's arcs."""
        if self.link.size == self.num_links:
            return amounts
        return np.bincount(self.link, amounts, self.num_links + 1)[:-1]

    def to_turns(self, amounts: np.ndarray) -> np.ndarray:
        """The sum over each listed turn's arcs."""
        if self.num_turns == 0:
            return np.zeros(0)
        return np.bincount(self.turn, amounts, self.num_turns + 1)[:-1]

    def to_arcs(self, of_links: np.ndarray, of_turns: np.ndarray | None = None) -> np.ndarray:
        """For each arc, the value of its link plus that of its turn."""
        values = np.append(of_links, 0.0)[self.link]
        return values if of_turns is None else values + np.append(of_turns, 0.0)[self.turn]


def build_graph(topology: Topology) -> Graph:
    """The graph of a network, with a source and a sink for each place of `zones.locate`."""
    nodes, links, turns = topology.node_ids.size, topology.tail.size, topology.turns
    num_turns = 0 if turns is None else len(turns.nodes)
    size = nodes

    def new_nodes(count: int) -> np.ndarray:
        nonlocal size
        size += count
        return np.arange(size - count, size)

    # Routes arrive at a copy of each closed node, and no arc leaves that copy.
    sink, closed = np.arange(nodes), np.flatnonzero(~topology.through)
    sink[closed] = new_nodes(closed.size)
    link_end = sink[topology.head]
    arcs = [(topology.tail, link_end, np.arange(links), np.full(links, num_turns))]

    def join(tail: np.ndarray, head: np.ndarray) -> None:
        arcs.append((tail, head, np.full(tail.size, links), np.full(tail.size, num_turns)))

    if turns is not None:
        turning = np.unique(turns.in_link[topology.through[topology.head[turns.in_link]]])
        link_end[turning] = new_nodes(turning.size)
        position, out_link = pairs(topology.head[turning], topology.tail)
        in_link, turn = turning[position], np.full(position.size, num_turns)
        arc, listed = pairs(in_link * links + out_link, turns.in_link * links + turns.out_link)
        turn[arc] = turns.turn[listed]
        arcs.append((link_end[in_link], link_end[out_link], out_link, turn))
        junctions = np.unique(topology.head[turning])
        sink[junctions] = new_nodes(junctions.size)
        join(junctions, sink[junctions])
        join(link_end[turning], sink[topology.head[turning]])

    # The zones of one node use that node's source and sink. Their own are left untouched.
    zones = topology.zones
    count = 1 + (0 if zones is None else zones.ids.size)
    zone_source, zone_sink = new_nodes(count), new_nodes(count)
    if zones is not None:
        shared = zones.sizes()[zones.zone] > 1
        join(zone_source[zones.zone[shared]], zones.node[shared])
        join(sink[zones.node[shared]], zone_sink[zones.zone[shared]])
    tail, head, link, turn = map(np.concatenate, zip(*arcs, strict=True))
    source = np.concatenate([np.arange(nodes), zone_source])
    sink = np.concatenate([sink, zone_sink])
    return Graph(size, tail, head, link, turn, source, sink, links, num_turns)


def pruned(graph: Graph, is_open: np.ndarray, places: np.ndarray) -> Graph:
    """The same arcs on fewer nodes, for routes between `places` over the open arcs.

    Arcs that no such route can take become loops at the node 0, which the search leaves out.
    """
    has_way_in, has_way_out = np.zeros((2, graph.size), bool)
    has_way_in[graph.source[places]] = has_way_in[graph.head[is_open]] = True
    has_way_out[graph.sink[places]] = has_way_out[graph.tail[is_open]] = True
    is_live = is_open & has_way_in[graph.tail] & has_way_out[graph.head]
    is_kept = np.zeros(graph.size, bool)
    for nodes in graph.source[places], graph.sink[places], graph.tail[is_live], graph.head[is_live]:
        is_kept[nodes] = True
    number = np.cumsum(is_kept) * is_kept
    return graph._replace(
        size=int(is_kept.sum()) + 1,
        tail=number[graph.tail] * is_live,
        head=number[graph.head] * is_live,
        source=number[graph.source],
        sink=number[graph.sink],
    )
