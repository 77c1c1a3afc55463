"""Column generation: measure each pair against its shortest path, and add that path if new."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, indices, inlined, kernel
from nmjax.traffic.engine.hierarchy import Hierarchy
from nmjax.traffic.engine.store import ROOT, Paths, Trie, extend
from nmjax.traffic.engine.trees import Trees


class BlockPairs(NamedTuple):
    """The pairs of a few origins: those of origin `i` are `start[i]` to `start[i + 1]`."""

    origins: np.ndarray
    start: np.ndarray
    destination: np.ndarray
    trips: np.ndarray
    shortest: np.ndarray  # The cost of each pair's shortest path, as last measured.


class Tracer(NamedTuple):
    """Scratch for turning tree paths into trie entries. Marks are ticks of `clock`."""

    clock: np.ndarray
    known: np.ndarray  # Marks the nodes whose tree path is in the trie already, as
    entry: np.ndarray  # this entry.
    walked: np.ndarray  # Marks the nodes of the path being traced, which leaves them by
    exit: np.ndarray  # this link.
    stack: np.ndarray


def empty_tracer(nodes: int) -> Tracer:
    clock, known, walked = (np.zeros(size, np.int64) for size in (1, nodes, nodes))
    return Tracer(clock, known, indices(nodes), walked, indices(nodes), indices(nodes + 1))


@inlined
def _trace(
    hierarchy: Hierarchy, via: np.ndarray, tree: int, destination: int, tracer: Tracer, trie: Trie
) -> int:
    """Enter the tree's path to a destination in the trie, and return its leaf."""
    tracer.clock[0] += 1
    walk = tracer.clock[0]
    node, depth = destination, 0
    while tracer.known[node] != tree:
        if depth == 0:
            arc = via[node]
        else:
            depth -= 1
            arc = tracer.stack[depth]
        while hierarchy.witness[arc] != NONE:
            tracer.stack[depth] = hierarchy.triangles[hierarchy.witness[arc], 0]
            depth += 1
            arc = hierarchy.triangles[hierarchy.witness[arc], 1]
        node = hierarchy.tail[arc]
        # Keeping only the last exit from each node cuts out cycles of zero cost.
        if tracer.walked[node] != walk:
            tracer.walked[node] = walk
            tracer.exit[node] = arc
    entry = tracer.entry[node]
    while node != destination:
        link = tracer.exit[node]
        entry = extend(trie, entry, link)
        node = hierarchy.head[link]
        tracer.known[node] = tree
        tracer.entry[node] = entry
    return entry


@kernel
def renew_paths(
    hierarchy: Hierarchy,
    trees: Trees,
    pairs: BlockPairs,
    old: Paths,
    path_cost: np.ndarray,
    tolerance: float,
    tracer: Tracer,
    trie: Trie,
    new: Paths,
) -> tuple[bool, float]:
    """Keep the used paths, and add each shortest path that beats them by the relative tolerance.

    A pair without a used path puts its trips on the shortest. Returns whether the trie had
    room, and the cost that the old paths have in excess of the shortest.
    """
    excess, count = 0.0, 0
    new.start[0] = 0
    for lane in range(pairs.origins.size):
        if trie.size[0] + tracer.known.size > trie.parent.size:
            return False, excess
        tracer.clock[0] += 1
        tree = tracer.clock[0]
        tracer.known[pairs.origins[lane]] = tree
        tracer.entry[pairs.origins[lane]] = ROOT
        for pair in range(pairs.start[lane], pairs.start[lane + 1]):
            destination = pairs.destination[pair]
            shortest = trees.distance[destination, lane]
            pairs.shortest[pair] = shortest
            first, cheapest = count, np.inf
            for path in range(old.start[pair], old.start[pair + 1]):
                if old.flow[path] > 0:
                    cost = path_cost[old.leaf[path]]
                    excess += old.flow[path] * (cost - shortest)
                    cheapest = min(cheapest, cost)
                    new.leaf[count], new.flow[count] = old.leaf[path], old.flow[path]
                    count += 1
            if shortest * (1 + tolerance) < cheapest:
                leaf = _trace(hierarchy, trees.via[:, lane], tree, destination, tracer, trie)
                is_new = True
                for path in range(first, count):
                    is_new &= new.leaf[path] != leaf
                if is_new:
                    new.leaf[count] = leaf
                    new.flow[count] = pairs.trips[pair] if count == first else 0.0
                    count += 1
            new.start[pair + 1] = count
    return True, excess
