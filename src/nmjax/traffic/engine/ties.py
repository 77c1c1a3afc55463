"""Ties: routes that cost no more than the shortest, whether or not the solve has used them."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.columns import BlockPairs, Tracer, trace
from nmjax.traffic.engine.compiler import kernel
from nmjax.traffic.engine.hierarchy import Hierarchy
from nmjax.traffic.engine.store import ROOT, Trie, extend
from nmjax.traffic.engine.trees import LANES, Trees, grow_trees


class Entries(NamedTuple):
    """The arcs into node `i` are `arc[start[i] : start[i + 1]]`."""

    start: np.ndarray
    arc: np.ndarray


class TieScratch(NamedTuple):
    trees: Trees
    tracer: Tracer
    seen: np.ndarray  # Marks nodes with ticks of the tracer's clock.
    stack: np.ndarray


@kernel
def find_ties(
    hierarchy: Hierarchy,
    cost: np.ndarray,
    entries: Entries,
    pairs: BlockPairs,
    tolerance: float,
    scratch: TieScratch,
    trie: Trie,
    ties: np.ndarray,
) -> int:
    """Fill rows of `ties` with two paths in `trie` from an origin to one node, equally dear.

    Only nodes from which a shortest route leads on to a destination with trips count. Returns
    the number of rows, or -1 if `ties` or `trie` may run out of room.
    """
    trees, tracer, seen, stack = scratch
    count = 0
    for row in range(pairs.origins.size):
        lane = row % LANES
        if lane == 0:
            grow_trees(hierarchy, pairs.origins[row : row + LANES], trees)
        if count + cost.size > ties.shape[0] or trie.size[0] + cost.size > trie.parent.size:
            return -1
        tracer.clock[0] += 1
        tree, origin = tracer.clock[0], pairs.origins[row]
        tracer.known[origin], tracer.entry[origin], seen[origin] = tree, ROOT, tree
        distance, via, depth = trees.distance[:, lane], trees.via[:, lane], 0
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            node = pairs.destination[pair]
            if pairs.trips[pair] > 0 and seen[node] != tree and distance[node] < np.inf:
                seen[node], stack[depth] = tree, node
                depth += 1
        while depth > 0:
            depth -= 1
            node = stack[depth]
            first, last = entries.start[node], entries.start[node + 1]
            bound, tight = distance[node] * (1 + tolerance), 0
            for position in range(first, last):
                arc = entries.arc[position]
                tail = hierarchy.tail[arc]
                if distance[tail] + cost[arc] <= bound:
                    tight += 1
                    if seen[tail] != tree:
                        seen[tail], stack[depth] = tree, tail
                        depth += 1
            for position in range(first, last if tight > 1 else first):
                arc = entries.arc[position]
                tail = hierarchy.tail[arc]
                if distance[tail] + cost[arc] <= bound:
                    ties[count, 0] = trace(hierarchy, via, tree, node, tracer, trie)
                    before = trace(hierarchy, via, tree, tail, tracer, trie)
                    ties[count, 1] = extend(trie, before, arc)
                    count += ties[count, 0] != ties[count, 1]
    return count
