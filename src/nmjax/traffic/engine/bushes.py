"""Bushes: for each origin, an acyclic graph of the routes that its trips may take.

An arc from i to j belongs to it if `d(i) + c - d(j) <= allowance + tolerance d(j)`, where c is its
cost and d the least cost from the origin. With no allowance, these are the cheapest routes.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.columns import BlockPairs
from nmjax.traffic.engine.compiler import NONE, Index, indices, inlined, kernel
from nmjax.traffic.engine.hierarchy import Hierarchy, customize, reweighted
from nmjax.traffic.engine.store import ROOT, Paths, Trie, empty_trie, no_paths
from nmjax.traffic.engine.trees import LANES, Trees, empty_trees, grow_trees

_WAITING = NONE - 1  # In place of the state of a node that some of its arcs have reached.


class Bushes(NamedTuple):
    """The edges of some origins' bushes, in the order of their heads.

    They join states: `ROOT` stands for every origin, and each other for one node of one bush.
    """

    tail: np.ndarray
    head: np.ndarray  # Always above the tail.
    arc: np.ndarray

    def cycles(self, preference: np.ndarray) -> tuple[Trie, np.ndarray, np.ndarray]:
        """A tree of the most preferred edge into each state, and the cycles that the others close.

        Returns the tree with those edges added, the two paths of each cycle, and its edge.
        """
        is_first = np.diff(self.head, prepend=ROOT) > 0
        merging = np.flatnonzero(~is_first | np.append(~is_first[1:], False))
        order = np.arange(self.head.size)
        order[merging] = merging[np.lexsort((-preference[merging], self.head[merging]))]
        others, order = order[~is_first], np.concatenate([order[is_first], order[~is_first]])
        parent, arc = (np.insert(part[order], 0, ROOT) for part in (self.tail, self.arc))
        leaves = np.column_stack([self.head[others], np.arange(arc.size - others.size, arc.size)])
        trie = Trie(parent, arc, indices(0), indices(0), np.array([arc.size]))
        return trie, leaves.astype(Index), others


class Adjacent(NamedTuple):
    """The arcs at node `i` are `arc[start[i] : start[i + 1]]`."""

    start: np.ndarray
    arc: np.ndarray


class Admission(NamedTuple):
    """Which arcs join a bush."""

    hierarchy: Hierarchy
    cost: np.ndarray
    allowance: np.ndarray
    tolerance: float
    entering: Adjacent
    leaving: Adjacent


def admission(
    hierarchy: Hierarchy, cost: np.ndarray, tolerance: float, allowance: np.ndarray | float = 0.0
) -> Admission:
    hierarchy = reweighted(hierarchy, everywhere=True)
    customize(hierarchy, cost)
    tail, head = hierarchy.tail[: cost.size], hierarchy.head[: cost.size]
    arcs = np.flatnonzero(np.isfinite(cost) & (tail != head))

    def by(node: np.ndarray) -> Adjacent:
        ordered = arcs[np.argsort(node[arcs], kind="stable")]
        start = np.searchsorted(node[ordered], np.arange(hierarchy.up.node.size + 1))
        return Adjacent(start.astype(Index), ordered.astype(Index))

    return Admission(hierarchy, cost, np.full(cost.size, allowance), tolerance, by(head), by(tail))


class _Scratch(NamedTuple):
    trees: Trees
    seen: np.ndarray  # Marks nodes with the number of the origin, from 1.
    admitted: np.ndarray  # Marks arcs so.
    pending: np.ndarray  # A node's admitted arcs whose tails have no state yet.
    state: np.ndarray
    stack: np.ndarray
    reached: np.ndarray  # The nodes that had to wait for more of their arcs.


def grow_bushes(
    rule: Admission, pairs: BlockPairs, known: tuple[Trie, Paths] | None = None
) -> tuple[Bushes, np.ndarray, np.ndarray]:
    """The bushes; the state at which each pair ends, or `NONE`; and which `known` paths fit."""
    trie, paths = known or (empty_trie(1), no_paths(pairs.destination.size))
    nodes, arcs = rule.entering.start.size - 1, rule.cost.size
    marks = np.zeros(nodes, Index), np.zeros(arcs, Index)
    scratch = _Scratch(empty_trees(nodes), *marks, *(indices(nodes) for _ in range(4)))
    room = Bushes(*(indices(pairs.origins.size * arcs) for _ in Bushes._fields))
    ends, fits = indices(pairs.destination.size), np.empty(paths.leaf.size, bool)
    count = _grow(rule, pairs, trie, paths, scratch, room, ends, fits)
    return Bushes(*(part[:count].copy() for part in room)), ends, fits


@kernel
def _grow(
    rule: Admission,
    pairs: BlockPairs,
    trie: Trie,
    paths: Paths,
    scratch: _Scratch,
    bushes: Bushes,
    ends: np.ndarray,
    fits: np.ndarray,
) -> int:
    count = 0
    for row in range(pairs.origins.size):
        if row % LANES == 0:
            grow_trees(rule.hierarchy, pairs.origins[row : row + LANES], scratch.trees)
        distance, mark = scratch.trees.distance[:, row % LANES], row + 1
        first, last = pairs.start[row], pairs.start[row + 1]
        _admit(rule, distance, pairs.origins[row], pairs.destination[first:last], mark, scratch)
        count = _sort(rule, distance, pairs.origins[row], mark, scratch, bushes, count)
        for pair in range(first, last):
            node = pairs.destination[pair]
            ends[pair] = scratch.state[node] if scratch.seen[node] == mark else NONE
            for path in range(paths.start[pair], paths.start[pair + 1]):
                entry = paths.leaf[path]
                while entry != ROOT and scratch.admitted[trie.arc[entry]] == mark:
                    entry = trie.parent[entry]
                fits[path] = entry == ROOT
    return count


@inlined
def _admit(
    rule: Admission,
    distance: np.ndarray,
    origin: int,
    destinations: np.ndarray,
    mark: int,
    scratch: _Scratch,
) -> None:
    """Search back from the destinations, so that no arc is admitted that leads to none."""
    seen, stack, depth = scratch.seen, scratch.stack, 0
    seen[origin] = mark
    for position in range(destinations.size):
        node = destinations[position]
        if seen[node] != mark and distance[node] < np.inf:
            seen[node], stack[depth] = mark, node
            depth += 1
    while depth > 0:
        depth -= 1
        node = stack[depth]
        bound, pending = distance[node] * (1 + rule.tolerance), 0
        for position in range(rule.entering.start[node], rule.entering.start[node + 1]):
            arc = rule.entering.arc[position]
            tail = rule.hierarchy.tail[arc]
            offer = distance[tail] + rule.cost[arc]
            if offer < np.inf and offer - rule.allowance[arc] <= bound:
                scratch.admitted[arc] = mark
                pending += 1
                if seen[tail] != mark:
                    seen[tail], stack[depth] = mark, tail
                    depth += 1
        scratch.pending[node], scratch.state[node] = pending, NONE


@inlined
def _sort(
    rule: Admission,
    distance: np.ndarray,
    origin: int,
    mark: int,
    scratch: _Scratch,
    bushes: Bushes,
    count: int,
) -> int:
    """Append the admitted arcs to the `count` edges in topological order (Kahn 1962)."""
    _, _, admitted, pending, state, stack, reached = scratch
    latest = bushes.head[count - 1] if count else ROOT
    node, depth, waiting = origin, 0, 0
    state[origin] = ROOT
    while True:
        for position in range(rule.leaving.start[node], rule.leaving.start[node + 1]):
            arc = rule.leaving.arc[position]
            if admitted[arc] == mark:
                head = rule.hierarchy.head[arc]
                pending[head] -= 1
                if pending[head] == 0:
                    stack[depth] = head
                    depth += 1
                elif state[head] == NONE:
                    state[head], reached[waiting] = _WAITING, head
                    waiting += 1
        if depth > 0:
            depth -= 1
            node = stack[depth]
        else:
            waiting, node = _nearest(rule, distance, scratch, waiting)
            if waiting == 0:
                return count
        latest += 1
        for position in range(rule.entering.start[node], rule.entering.start[node + 1]):
            arc = rule.entering.arc[position]
            if admitted[arc] == mark:
                tail = state[rule.hierarchy.tail[arc]]
                if tail < latest:
                    bushes.tail[count], bushes.head[count], bushes.arc[count] = tail, latest, arc
                    count += 1
                else:
                    admitted[arc] = 0
        state[node] = latest


@inlined
def _nearest(
    rule: Admission, distance: np.ndarray, scratch: _Scratch, waiting: int
) -> tuple[int, int]:
    """How many nodes still wait, and the one at which to cut a cycle of next to no cost."""
    kept, nearest, least = 0, scratch.reached[0], np.inf
    for position in range(waiting):
        node = scratch.reached[position]
        if scratch.state[node] == _WAITING:
            scratch.reached[kept] = node
            kept += 1
            if distance[node] < least and rule.leaving.start[node + 1] > rule.leaving.start[node]:
                nearest, least = node, distance[node]
    return kept, nearest
