"""Column generation: measure each pair against its shortest path, and add that path if new."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, indices, inlined, subroutine
from nmjax.traffic.engine.hierarchy import Hierarchy
from nmjax.traffic.engine.store import ROOT, Paths, Trie, extend
from nmjax.traffic.engine.trees import LANES, Trees

# A new path must save more than this share of the mean excess cost. Below 1, some pair does.
_NEGLIGIBLE = 0.8
# Paths often fall out of use and come back, and keeping them saves a third of the rounds. An
# unused path stays if its pair has more than `_LARGE` times the mean trips, and if it is dearer
# than the shortest by less than `_PROMISING` times the mean excess cost of a trip.
_LARGE = 0.5
_PROMISING = 50.0


class BlockPairs(NamedTuple):
    """The pairs of a few origins: those of origin `i` are `start[i]` to `start[i + 1]`."""

    origins: np.ndarray
    start: np.ndarray
    destination: np.ndarray
    trips: np.ndarray
    mean_trips: float
    shortest: np.ndarray  # The cost of each pair's shortest path, as last measured.


@inlined
def in_lanes(pairs: BlockPairs, first: int) -> BlockPairs:
    """The same arrays of pairs, with only the `LANES` origins from `first` on."""
    origins, start = pairs.origins[first : first + LANES], pairs.start[first : first + LANES + 1]
    return BlockPairs(
        origins, start, pairs.destination, pairs.trips, pairs.mean_trips, pairs.shortest
    )


class Tracer(NamedTuple):
    """Scratch for turning tree paths into trie entries. Marks are ticks of `clock`."""

    clock: np.ndarray
    known: np.ndarray  # Marks the nodes whose tree path is in the trie already, as
    entry: np.ndarray  # this entry.
    walked: np.ndarray  # Marks the nodes of the path being traced, which leaves them by
    exit: np.ndarray  # this arc.
    stack: np.ndarray


def empty_tracer(nodes: int) -> Tracer:
    clock, known, walked = (np.zeros(size, np.int64) for size in (1, nodes, nodes))
    return Tracer(clock, known, indices(nodes), walked, indices(nodes), indices(nodes + 1))


@inlined
def trace(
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
        while hierarchy.halves[arc, 0] != NONE:
            tracer.stack[depth], arc = hierarchy.halves[arc, 0], hierarchy.halves[arc, 1]
            depth += 1
        node = hierarchy.tail[arc]
        # Keeping only the last exit from each node cuts out cycles of zero cost.
        if tracer.walked[node] != walk:
            tracer.walked[node] = walk
            tracer.exit[node] = arc
    entry = tracer.entry[node]
    while node != destination:
        arc = tracer.exit[node]
        entry = extend(trie, entry, arc)
        node = hierarchy.head[arc]
        tracer.known[node] = tree
        tracer.entry[node] = entry
    return entry


@subroutine
def measure(
    trees: Trees, pairs: BlockPairs, paths: Paths, path_cost: np.ndarray
) -> tuple[float, float]:
    """Fill `pairs.shortest`. Return the paths' cost in excess of it, and their whole cost."""
    excess, total = 0.0, 0.0
    for lane in range(pairs.origins.size):
        for pair in range(pairs.start[lane], pairs.start[lane + 1]):
            shortest = pairs.shortest[pair] = trees.distance[pairs.destination[pair], lane]
            for path in range(paths.start[pair], paths.start[pair + 1]):
                excess += paths.flow[path] * (path_cost[paths.leaf[path]] - shortest)
                total += paths.flow[path] * path_cost[paths.leaf[path]]
    return excess, total


@subroutine
def renew_paths(
    hierarchy: Hierarchy,
    trees: Trees,
    pairs: BlockPairs,
    old: Paths,
    path_cost: np.ndarray,
    excess: float,
    thrift: float,
    tracer: Tracer,
    trie: Trie,
    new: Paths,
) -> bool:
    """Keep the used and the promising paths, and add each shortest path that saves enough.

    A pair without a used path puts its trips on the shortest. A `thrift` above 1 keeps fewer
    unused paths, and one below 1 keeps and adds more. Returns whether the trie had room.
    """
    size = pairs.start[pairs.origins.size] - pairs.start[0]
    negligible = _NEGLIGIBLE * min(thrift, 1.0) * max(excess, 0.0) / size
    promising = _PROMISING / min(thrift, 1.0) * excess / (pairs.mean_trips * size)
    count = np.uint64(new.start[pairs.start[0]])
    for lane in range(pairs.origins.size):
        if trie.size[0] + tracer.known.size > trie.parent.size:
            return False
        tracer.clock[0] += 1
        tree = tracer.clock[0]
        tracer.known[pairs.origins[lane]] = tree
        tracer.entry[pairs.origins[lane]] = ROOT
        for pair in range(pairs.start[lane], pairs.start[lane + 1]):
            trips, shortest = pairs.trips[pair], pairs.shortest[pair]
            is_large = trips > thrift * _LARGE * pairs.mean_trips
            first, saving = count, np.inf
            for path in range(old.start[pair], old.start[pair + 1]):
                dearer = path_cost[old.leaf[path]] - shortest
                if (old.flow[path] > 0) | (is_large & (dearer < promising)):
                    new.leaf[count], new.flow[count] = old.leaf[path], old.flow[path]
                    count += np.uint64(1)
                    saving = min(saving, trips * dearer)
            if (saving > negligible or count == first) and shortest < np.inf:
                via = trees.via[:, lane]
                leaf = trace(hierarchy, via, tree, pairs.destination[pair], tracer, trie)
                is_new = True
                for path in range(first, count):
                    is_new &= new.leaf[path] != leaf
                new.leaf[count] = leaf
                new.flow[count] = trips if count == first else 0.0
                count += np.uint64(is_new)
            new.start[pair + 1] = count
    return True
