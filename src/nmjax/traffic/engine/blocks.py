"""Blocks: the units of parallel work. Each has a few origins, with their pairs and paths.

Blocks do not depend on the number of threads, share nothing that is written, and are combined in
a fixed order. Results are therefore the same, bit for bit, on any number of threads.
"""

import numpy as np

from nmjax.traffic.engine import store
from nmjax.traffic.engine.choices import Choices, find_choices
from nmjax.traffic.engine.columns import BlockPairs, empty_tracer, measure, renew_paths
from nmjax.traffic.engine.compiler import Index, indices
from nmjax.traffic.engine.hierarchy import Hierarchy
from nmjax.traffic.engine.store import Paths
from nmjax.traffic.engine.trees import LANES, empty_trees, grow_trees

_GROWTH_BEFORE_COMPACTING = 1.5
# A new path must save more than this share of the mean excess cost. Below 1, some pair does.
_NEGLIGIBLE = 0.5


class Workspace:
    """One thread's scratch memory."""

    def __init__(self, nodes: int, links: int) -> None:
        self.trees = empty_trees(nodes)
        self.tracer = empty_tracer(nodes)
        self.tally = np.zeros(links + 1, np.int64)
        self.links = indices(16 * links)
        self.sums = np.empty(0)


class Block:
    """Up to `LANES` origins. `rows` are the positions of their pairs in the demand."""

    def __init__(self, rows: np.ndarray, pairs: BlockPairs) -> None:
        self.rows, self.pairs = rows, pairs
        self.trie = store.empty_trie(1)
        self.paths = Paths(np.zeros(rows.size + 1, Index), indices(0), np.empty(0))
        self._compact_size = 0
        self._choice_paths = indices(0)

    def nbytes(self) -> int:
        """Roughly the memory in use."""
        return 16 * int(self.trie.size[0]) + 48 * self.rows.size

    def is_routed(self) -> bool:
        """Whether every pair has a path."""
        return bool(np.all(np.diff(self.paths.start)))

    def path_rows(self) -> np.ndarray:
        """For each path, the position of its pair in the demand."""
        return np.repeat(self.rows, np.diff(self.paths.start))

    def sum_along(self, values: np.ndarray) -> np.ndarray:
        """For each path, the sum of a value of its links."""
        sums = np.empty(self.trie.size[0])
        store.sum_along(self.trie, values, sums)
        return sums[self.paths.leaf]

    def shares(self) -> np.ndarray:
        """Each path's share of its pair's trips. A pair with no trips has just one path."""
        trips = np.repeat(self.pairs.trips, np.diff(self.paths.start))
        return np.divide(self.paths.flow, trips, out=np.ones(trips.size), where=trips > 0)

    def mean_along(self, values: np.ndarray, missing: float) -> np.ndarray:
        """For each pair, `sum_along` averaged over its trips; `missing` if it has no path."""
        counts = np.diff(self.paths.start)
        pair = np.repeat(np.arange(counts.size), counts)
        means = np.bincount(pair, self.shares() * self.sum_along(values), counts.size)
        return np.where(counts > 0, means, missing)

    def load(self, path_flow: np.ndarray, link_flow: np.ndarray) -> None:
        """Add a flow for each path to the links."""
        store.load(self.trie, self.paths.leaf, path_flow, np.empty(self.trie.size[0]), link_flow)

    def renew(self, space: Workspace, hierarchy: Hierarchy, cost: np.ndarray) -> float:
        """Drop unused paths and add the shortest. Return the excess cost over the shortest."""
        if self.trie.size[0] > _GROWTH_BEFORE_COMPACTING * self._compact_size > 0:
            self._compact()
        if space.sums.size < self.trie.size[0]:
            space.sums = np.empty(2 * self.trie.size[0])
        store.sum_along(self.trie, cost, space.sums)
        grow_trees(hierarchy, self.pairs.origins, space.trees)
        saving = np.empty(self.rows.size)
        excess = measure(space.trees, self.pairs, self.paths, space.sums, saving)
        negligible = _NEGLIGIBLE * excess / self.rows.size
        room = self.paths.leaf.size + self.rows.size
        new = Paths(indices(self.rows.size + 1), indices(room), np.empty(room))
        given = hierarchy, space.trees, self.pairs, self.paths, saving, negligible, space.tracer
        while not renew_paths(*given, self.trie, new):
            room = 2 * self.trie.size[0] + LANES * space.tracer.known.size
            self.trie = store.enlarged(self.trie, room)
        self.paths = Paths(new.start, new.leaf[: new.start[-1]], new.flow[: new.start[-1]])
        self._compact_size = self._compact_size or self.trie.size[0]
        return excess

    def choices(self, space: Workspace) -> Choices:
        """This block's part of the restricted problem."""
        room = self.paths.leaf.size
        start, flow, link_start = indices(room + 1), np.empty(room), indices(room + 1)
        source = indices(room)
        while True:
            choices = Choices(start, flow, link_start, space.links)
            found = find_choices(self.trie, self.paths, space.tally, choices, source)
            if found >= 0:
                break
            space.links = indices(4 * space.links.size)
        count = start[found]
        self._choice_paths = source[:count]
        links = space.links[: link_start[count]].copy()
        return Choices(start[: found + 1], flow[:count], link_start[: count + 1], links)

    def take_flows(self, flow: np.ndarray) -> np.ndarray:
        """Take the flows of this block's latest choices from the front; return the rest."""
        self.paths.flow[self._choice_paths] = flow[: self._choice_paths.size]
        return flow[self._choice_paths.size :]

    def _compact(self) -> None:
        old, self.trie = self.trie, store.empty_trie(self.trie.parent.size)
        store.copy_paths(old, self.paths.leaf, self.trie, indices(old.size[0]))
        self._compact_size = self.trie.size[0]


def split_into_blocks(
    origins: np.ndarray, destinations: np.ndarray, trips: np.ndarray, rank: np.ndarray
) -> list[Block]:
    """Group the pairs by origin. `rank` gives each node its number in the hierarchy."""
    rows = np.argsort(origins, kind="stable")
    counts = np.bincount(origins)
    distinct = np.flatnonzero(counts)
    start = np.concatenate([[0], np.cumsum(counts[distinct])])
    blocks = []
    for first in range(0, distinct.size, LANES):
        bounds = start[first : first + LANES + 1]
        mine = rows[bounds[0] : bounds[-1]]
        pairs = BlockPairs(
            origins=rank[distinct[first : first + LANES]],
            start=(bounds - bounds[0]).astype(Index),
            destination=rank[destinations[mine]],
            trips=trips[mine],
            shortest=np.empty(mine.size),
        )
        blocks.append(Block(mine, pairs))
    return blocks
