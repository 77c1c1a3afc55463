"""Blocks: the units of parallel work. Each has a few origins, with their pairs and paths.

Blocks do not depend on the number of threads, share nothing that is written, and are combined in
a fixed order. Results are therefore the same, bit for bit, on any number of threads.
"""

from itertools import pairwise

import numpy as np

from nmjax.traffic.engine import store
from nmjax.traffic.engine.choices import NO_CHOICES, leading
from nmjax.traffic.engine.columns import BlockPairs
from nmjax.traffic.engine.compiler import Index, indices
from nmjax.traffic.engine.curve import Curve, appraise
from nmjax.traffic.engine.renewal import LINKS_FULL, Workspace, renew
from nmjax.traffic.engine.store import Paths
from nmjax.traffic.engine.tariff import Tariff
from nmjax.traffic.engine.trees import LANES

_GROWTH_BEFORE_COMPACTING = 2
_LEAST_THRIFT, _MOST_THRIFT = 1 / 16, 32.0
_SPARE_LINKS_PER_PAIR = 48
_LEAST_SPARE_LINKS = 2**18
# A call from Python costs as much as some hundred pairs, so small problems get larger blocks.
_PAIRS_PER_BLOCK = 10_000
_ARCS_PER_PAIR = 20  # In the work of a search.
_LEAST_BLOCKS = 4


class Block:
    """Some origins. `rows` are the positions of their pairs among those of the fleet."""

    def __init__(
        self, rows: np.ndarray, pairs: BlockPairs, tariff: Tariff, curve: Curve | None
    ) -> None:
        self.rows, self.pairs, self.tariff, self.curve = rows, pairs, tariff, curve
        self.trie = store.empty_trie(1)
        self.paths = store.no_paths(rows.size)
        self.choices = NO_CHOICES
        self.excess = self.total = 0.0  # The excess and the whole cost, when last renewed.
        self.imbalance = self.benefit = 0.0  # And those of an elastic demand.
        self.work = _work(rows.size, pairs.origins.size, tariff)
        self._thrift = 1.0
        self._compact_size = 0
        self._choice_paths = indices(0)

    def nbytes(self) -> int:
        """Roughly the memory in use."""
        return 16 * int(self.trie.size[0]) + 48 * self.rows.size + self.choices.links.nbytes

    def is_routed(self) -> bool:
        """Whether every pair has a path."""
        return bool(np.all(np.diff(self.paths.start)))

    def path_rows(self) -> np.ndarray:
        """For each path, the position of its pair."""
        return np.repeat(self.rows, np.diff(self.paths.start))

    def sum_along(self, values: np.ndarray) -> np.ndarray:
        """For each path, the sum of a value of its arcs."""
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

    def load(self, path_flow: np.ndarray, arc_flow: np.ndarray) -> None:
        """Add a flow for each path to the arcs."""
        store.load(self.trie, self.paths.leaf, path_flow, np.empty(self.trie.size[0]), arc_flow)

    def renew(self, space: Workspace) -> None:
        """Measure the costs of the trips, and renew the paths and `choices`."""
        size, pairs = int(self.trie.size[0]), self.rows.size
        if size > _GROWTH_BEFORE_COMPACTING * self._compact_size > 0:
            self._compact()
        room = self.paths.leaf.size + pairs
        new = Paths(indices(pairs + 1), indices(room), np.empty(room))
        spare = (self.pairs.origins.size + 1) * space.nodes
        while True:
            if self.trie.size[0] + space.nodes > self.trie.parent.size:
                self.trie = store.enlarged(self.trie, 2 * int(self.trie.size[0]) + spare)
            scratch = space.reserve(entries=self.trie.size[0], paths=room)
            found, self.excess, self.total = renew(
                self.tariff, self.pairs, self.trie, self.paths, new, self._thrift, scratch
            )
            if found >= 0:
                break
            if found == LINKS_FULL:
                space.double_links()
        self.paths = Paths(new.start, new.leaf[: new.start[-1]], new.flow[: new.start[-1]])
        self.choices = leading(scratch.choices, found)
        self._choice_paths = scratch.source[: self.choices.flow.size].copy()
        self._compact_size = self._compact_size or int(self.trie.size[0])
        self._adapt_thrift()
        if self.curve is not None:
            trips, cost = self.pairs.trips, self.pairs.shortest
            self.imbalance, self.benefit = appraise(self.curve, trips, cost)

    def take_flows(self, flow: np.ndarray) -> np.ndarray:
        """Take the flows of this block's latest choices from the front; return the rest."""
        self.paths.flow[self._choice_paths] = self.choices.flow[:] = flow[: self._choice_paths.size]
        return flow[self._choice_paths.size :]

    def add_flows(self, change: np.ndarray) -> None:
        """Change the flow of each path."""
        self.paths.flow[:] += change
        self.choices.flow[:] = self.paths.flow[self._choice_paths]

    def _adapt_thrift(self) -> None:
        """Keep unused paths for fewer pairs while they take more room than they should.

        Far from equilibrium, a million pairs may each have an alternative of hundreds of links.
        But where sweeps cost little beside a renewal, more paths are a cheap way to save rounds.
        """
        budget = max(_SPARE_LINKS_PER_PAIR * self.rows.size, _LEAST_SPARE_LINKS)
        if self._thrift > 1 or self.choices.links.size > budget:
            spare = int(np.diff(self.choices.link_start)[self.choices.flow == 0].sum())
            self._thrift = min(max(max(self._thrift, 1.0) * spare / budget, 1.0), _MOST_THRIFT)
        elif self.excess > 0:
            self._thrift = min(max(self.choices.links.size / self.work, _LEAST_THRIFT), 1.0)

    def _compact(self) -> None:
        old, self.trie = self.trie, store.empty_trie(self.trie.parent.size)
        store.copy_paths(old, self.paths.leaf, self.trie, indices(old.size[0]))
        self._compact_size = self.trie.size[0]


def _work(pairs: int, origins: int, tariff: Tariff) -> int:
    """The cost of a renewal, in pairs. A round's sweeps cost about as much for each link."""
    return pairs + -(-origins // LANES) * tariff.hierarchy.weight.size // _ARCS_PER_PAIR


def split_into_blocks(
    origins: np.ndarray,
    destinations: np.ndarray,
    trips: np.ndarray,
    rank: np.ndarray,
    tariff: Tariff,
    curve: Curve | None,
) -> list[Block]:
    """Group the pairs by origin. `rank` gives each node its number in the hierarchy."""
    rows = np.argsort(origins, kind="stable")
    counts = np.bincount(origins)
    distinct = np.flatnonzero(counts)
    start = np.concatenate([[0], np.cumsum(counts[distinct])])
    searches, work = -(-distinct.size // LANES), _work(rows.size, distinct.size, tariff)
    # An even number, so that two threads finish together.
    count = min(searches, max(2 * (work // (2 * _PAIRS_PER_BLOCK)), _LEAST_BLOCKS))
    blocks = []
    for first, last in pairwise(LANES * (searches * np.arange(count + 1) // max(count, 1))):
        bounds = start[first : last + 1]
        mine = rows[bounds[0] : bounds[-1]]
        pairs = BlockPairs(
            origins=rank[distinct[first:last]],
            start=(bounds - bounds[0]).astype(Index),
            destination=rank[destinations[mine]],
            trips=trips[mine],
            mean_trips=float(trips[mine].mean()),
            shortest=np.empty(mine.size),
        )
        blocks.append(Block(mine, pairs, tariff, curve and curve.take(mine)))
    return blocks
