"""A customizable contraction hierarchy (Dibbelt, Strasser and Wagner 2016).

Nodes are eliminated one by one, and shortcuts keep their neighbours connected. Which shortcuts
exist depends on the graph alone, so that new link costs only need one pass over the recorded
triangles. Every shortest path then climbs in the order of elimination and comes down again.
The search relaxes the core, which is what elimination has left, until nothing changes.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, Index, indices, kernel
from nmjax.traffic.engine.contraction import Triangles, contract


class Scan(NamedTuple):
    """Arcs in the order in which a search takes them: in runs, each with one node in common."""

    node: np.ndarray  # Of each run.
    start: np.ndarray
    other: np.ndarray  # Each arc's other node.
    arc: np.ndarray
    weight: np.ndarray


class Hierarchy(NamedTuple):
    """Nodes are numbered in the order of elimination. The graph's arcs come before shortcuts."""

    tail: np.ndarray
    head: np.ndarray
    triangles: Triangles
    core: int  # The first node that was not eliminated.
    up: Scan  # From every node, the arcs that climb or lie in the core.
    down: Scan  # Into the nodes that can lead to a destination, the arcs that descend.
    weight: np.ndarray
    halves: (
        np.ndarray
    )  # The two arcs that give each arc its weight; NONE first for the graph's own.


def build_hierarchy(
    tail: np.ndarray, head: np.ndarray, is_destination: np.ndarray
) -> tuple[Hierarchy, np.ndarray]:
    """Return the hierarchy of a graph, and the number that each node has in it."""
    nodes = is_destination.size
    rank, tail, head, triangles = contract(tail, head, nodes)
    core = triangles.start.size // 2
    climbs = np.flatnonzero((tail < head) | ((head >= core) & (tail != head)))
    up = _scan(np.arange(nodes), climbs[_argsort(tail[climbs], nodes)], tail, head)
    needed = np.zeros(nodes, bool)
    needed[rank[is_destination]] = True
    down = _descents(tail, head, core, needed)
    return Hierarchy(tail, head, triangles, core, up, down, *_room_for_weights(tail.size)), rank


def reweighted(hierarchy: Hierarchy, *, everywhere: bool = False) -> Hierarchy:
    """A copy with room for weights of its own; if `everywhere`, with all nodes as destinations."""
    tail, head, triangles, core, up, down, _, _ = hierarchy
    if everywhere:
        down = _descents(tail, head, core, np.ones(up.node.size, bool))
    up, down = (scan._replace(weight=np.empty(scan.arc.size)) for scan in (up, down))
    return Hierarchy(tail, head, triangles, core, up, down, *_room_for_weights(tail.size))


def _room_for_weights(arcs: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(arcs), indices(2 * arcs).reshape(arcs, 2)


def _descents(tail: np.ndarray, head: np.ndarray, core: int, needed: np.ndarray) -> Scan:
    down = np.flatnonzero((tail > head) & (head < core))
    down = down[_argsort(head[down], needed.size)]
    _mark_sources(tail[down], head[down], needed)
    return _scan(np.flatnonzero(needed)[::-1], down[needed[head[down]]][::-1], head, tail)


def _scan(nodes: np.ndarray, arcs: np.ndarray, own: np.ndarray, other: np.ndarray) -> Scan:
    """`arcs` are in the order of their `own` ends among `nodes`."""
    counts = np.bincount(own[arcs], minlength=nodes.max(initial=0) + 1)[nodes]
    start = np.concatenate([[0], np.cumsum(counts)])
    return Scan(
        nodes.astype(Index),
        start.astype(Index),
        other[arcs],
        arcs.astype(Index),
        np.empty(arcs.size),
    )


def _argsort(keys: np.ndarray, bound: int) -> np.ndarray:
    # NumPy sorts keys of 16 bits or fewer by radix, in linear time.
    return np.argsort(keys.astype(np.min_scalar_type(bound)), kind="stable")


@kernel
def _mark_sources(tail: np.ndarray, head: np.ndarray, needed: np.ndarray) -> None:
    for arc in range(tail.size):
        needed[tail[arc]] |= needed[head[arc]]


@kernel
def customize(hierarchy: Hierarchy, cost: np.ndarray) -> None:
    """Give every arc the cost of the cheapest path that it stands for."""
    weight, halves, (start, sides, closing) = (
        hierarchy.weight,
        hierarchy.halves,
        hierarchy.triangles,
    )
    for arc in range(weight.size):
        weight[arc] = cost[arc] if arc < cost.size else np.inf
        halves[arc, 0] = NONE
    triangle = np.uint64(0)
    for node in range(hierarchy.core):
        middle, last = start[2 * node + 1], start[2 * node + 2]
        for side in range(start[2 * node], middle):
            inward = sides[side]
            so_far = weight[inward]
            for other in range(middle, last):
                arc, onward = closing[triangle], sides[other]
                triangle += np.uint64(1)
                detour = so_far + weight[onward]
                if detour < weight[arc]:
                    weight[arc], halves[arc, 0], halves[arc, 1] = detour, inward, onward
    for scan in (hierarchy.up, hierarchy.down):
        for position in range(scan.arc.size):
            scan.weight[position] = weight[scan.arc[position]]
