"""A customizable contraction hierarchy (Dibbelt, Strasser and Wagner 2016).

Nodes are eliminated one by one, and shortcuts keep their neighbours connected. Which shortcuts
exist depends on the graph alone, so that new link costs only need one pass over the recorded
triangles. Every shortest path then climbs in the order of elimination and comes down again.

A graph unlike a road network would fill up with shortcuts. Elimination therefore has a budget,
and the nodes left over form a core, which the search relaxes until nothing changes.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, Index, indices, inlined, kernel

_ARCS_PER_LINK = 16
_TRIANGLES_PER_LINK = 256
_MOST_TRIANGLES = 2**25


class Hierarchy(NamedTuple):
    """Nodes are numbered in the order of elimination. The graph's arcs come before shortcuts."""

    tail: np.ndarray
    head: np.ndarray
    triangles: np.ndarray  # Rows of three arcs: u to v, v to w, and u to w.
    core: int  # The first node that was not eliminated.
    up_start: np.ndarray  # For each node, where its arcs start in `up`.
    up: np.ndarray  # The arcs that climb or lie in the core.
    down: np.ndarray  # Rows of tail, head, arc: the descents that can lead to a destination.
    weight: np.ndarray
    witness: np.ndarray  # The triangle that gives each arc its weight; NONE if it is the graph's.


class _Lists(NamedTuple):
    """The arcs at one end of each node, as linked lists."""

    end: np.ndarray
    first: np.ndarray
    following: np.ndarray
    degree: np.ndarray


def build_hierarchy(
    tail: np.ndarray, head: np.ndarray, is_destination: np.ndarray
) -> tuple[Hierarchy, np.ndarray]:
    """Return the hierarchy of a graph, and the number that each node has in it."""
    nodes, links = is_destination.size, tail.size
    room = _ARCS_PER_LINK * links
    leaving, entering = (
        _Lists(indices(room), np.full(nodes, NONE, Index), indices(room), np.zeros(nodes, np.int64))
        for _ in range(2)
    )
    leaving.end[:links], entering.end[:links] = tail, head
    triangles = np.empty((min(_TRIANGLES_PER_LINK * links, _MOST_TRIANGLES), 3), Index)
    rank = np.full(nodes, NONE, Index)
    scratch = np.arange(nodes, dtype=Index), np.zeros(nodes, Index), np.full(nodes, NONE, Index)
    core, arcs, count = _contract(
        leaving, entering, links, triangles, rank, *scratch, indices(links + nodes)
    )
    rank[rank == NONE] = np.arange(core, nodes)
    tail, head = rank[leaving.end[:arcs]], rank[entering.end[:arcs]]

    up = np.flatnonzero((tail < head) | ((head >= core) & (tail != head)))
    up = up[_argsort(tail[up], nodes)]
    up_start = np.concatenate([[0], np.cumsum(np.bincount(tail[up], minlength=nodes))])
    needed = np.zeros(nodes, bool)
    needed[rank[is_destination]] = True
    searched = up_start.astype(Index), up.astype(Index), _descents(tail, head, core, needed)
    return Hierarchy(
        tail, head, triangles[:count], core, *searched, np.empty(arcs), indices(arcs)
    ), rank


def reaching_everywhere(hierarchy: Hierarchy) -> Hierarchy:
    """The same hierarchy with every node as a destination."""
    needed = np.ones(hierarchy.up_start.size - 1, bool)
    return hierarchy._replace(
        down=_descents(hierarchy.tail, hierarchy.head, hierarchy.core, needed)
    )


def _descents(tail: np.ndarray, head: np.ndarray, core: int, needed: np.ndarray) -> np.ndarray:
    down = np.flatnonzero((tail > head) & (head < core))
    # By tail, so that no descent has to wait for the one before it.
    down = down[_argsort(tail[down], needed.size)]
    descents = np.column_stack([tail[down], head[down], down.astype(Index)])
    _mark_sources(descents, needed)
    return np.ascontiguousarray(descents[needed[descents[:, 1]]][::-1])


def _argsort(keys: np.ndarray, bound: int) -> np.ndarray:
    # NumPy sorts keys of 16 bits or fewer by radix, in linear time.
    return np.argsort(keys.astype(np.min_scalar_type(bound)), kind="stable")


@kernel
def _mark_sources(descents: np.ndarray, needed: np.ndarray) -> None:
    for row in range(descents.shape[0]):
        needed[descents[row, 0]] |= needed[descents[row, 1]]


@kernel
def customize(hierarchy: Hierarchy, cost: np.ndarray) -> None:
    """Give every arc the cost of the cheapest path that it stands for."""
    weight, witness, triangles = hierarchy.weight, hierarchy.witness, hierarchy.triangles
    for arc in range(weight.size):
        weight[arc] = cost[arc] if arc < cost.size else np.inf
        witness[arc] = NONE
    for triangle in range(triangles.shape[0]):
        arc = triangles[triangle, 2]
        detour = weight[triangles[triangle, 0]] + weight[triangles[triangle, 1]]
        # Arithmetic in place of a branch that cannot be predicted.
        witness[arc] += (triangle - witness[arc]) * (detour < weight[arc])
        weight[arc] = min(weight[arc], detour)


@inlined
def _attach(lists: _Lists, node: int, arc: int) -> None:
    lists.end[arc] = node
    lists.following[arc] = lists.first[node]
    lists.first[node] = arc
    lists.degree[node] += 1


@inlined
def _detach(lists: _Lists, arc: int) -> None:
    node = lists.end[arc]
    lists.degree[node] -= 1
    earlier = lists.first[node]
    if earlier == arc:
        lists.first[node] = lists.following[arc]
        return
    while lists.following[earlier] != arc:
        earlier = lists.following[earlier]
    lists.following[earlier] = lists.following[arc]


@kernel
def _contract(
    leaving: _Lists,
    entering: _Lists,
    links: int,
    triangles: np.ndarray,
    rank: np.ndarray,
    remaining: np.ndarray,
    touched: np.ndarray,
    arc_to: np.ndarray,
    onward: np.ndarray,
) -> tuple[int, int, int]:
    """Eliminate nodes, those that make the fewest triangles first.

    Each pass takes nodes of nearly the least degree, no two of them neighbours, which keeps
    the hierarchy shallow. Returns the numbers of eliminated nodes, arcs and triangles.
    """
    tail, head = leaving.end, entering.end
    for arc in range(links):
        if tail[arc] != head[arc]:
            _attach(leaving, tail[arc], arc)
            _attach(entering, head[arc], arc)
    arcs, count, eliminated = links, 0, 0
    for this_pass in range(1, rank.size + 1):
        left, least = rank.size - eliminated, NONE
        for position in range(left):
            node = remaining[position]
            least = min(least, leaving.degree[node] * entering.degree[node])
        kept = 0
        for position in range(left):
            node = remaining[position]
            pairs = leaving.degree[node] * entering.degree[node]
            if touched[node] == this_pass or pairs > least + least // 4 + 1:
                remaining[kept] = node
                kept += 1
                continue
            if arcs + pairs > tail.size or count + pairs > triangles.shape[0]:
                return eliminated, arcs, count
            rank[node] = eliminated
            eliminated += 1
            exits, arc = 0, leaving.first[node]
            while arc != NONE:
                _detach(entering, arc)
                touched[head[arc]] = this_pass
                onward[exits] = arc
                exits += 1
                arc = leaving.following[arc]
            inward = entering.first[node]
            while inward != NONE:
                source = tail[inward]
                _detach(leaving, inward)
                touched[source] = this_pass
                arc = leaving.first[source]
                while arc != NONE:
                    arc_to[head[arc]] = arc
                    arc = leaving.following[arc]
                for choice in range(exits):
                    target = head[onward[choice]]
                    if target == source:
                        continue
                    if arc_to[target] == NONE or tail[arc_to[target]] != source:
                        _attach(leaving, source, arcs)
                        _attach(entering, target, arcs)
                        arc_to[target] = arcs
                        arcs += 1
                    triangles[count, 0] = inward
                    triangles[count, 1] = onward[choice]
                    triangles[count, 2] = arc_to[target]
                    count += 1
                inward = entering.following[inward]
        if kept == 0:
            break
    return eliminated, arcs, count
