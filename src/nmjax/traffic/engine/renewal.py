"""One block's share of a round, as a single kernel, so that threads seldom meet at the GIL."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.choices import Choices, find_choices
from nmjax.traffic.engine.columns import (
    BlockPairs,
    Tracer,
    empty_tracer,
    in_lanes,
    measure,
    renew_paths,
)
from nmjax.traffic.engine.compiler import indices, kernel
from nmjax.traffic.engine.store import Paths, Trie, sum_along
from nmjax.traffic.engine.tariff import Tariff
from nmjax.traffic.engine.trees import LANES, Trees, empty_trees, grow_trees

LINKS_FULL, TRIE_FULL = -1, -2


class Scratch(NamedTuple):
    trees: Trees
    tracer: Tracer
    tally: np.ndarray
    path_cost: np.ndarray
    source: np.ndarray
    choices: Choices


class Workspace:
    """One thread's scratch, which grows as its blocks need."""

    def __init__(self, nodes: int, links: int) -> None:
        self.nodes = nodes
        self._scratch = Scratch(
            empty_trees(nodes),
            empty_tracer(nodes),
            tally=np.zeros(links + 2, np.int64),
            path_cost=np.empty(0),
            source=indices(0),
            choices=Choices(indices(1), np.empty(0), np.empty(0), indices(1), indices(32 * links)),
        )

    def reserve(self, entries: int, paths: int) -> Scratch:
        """Scratch for a block with that many trie entries, and at most that many new paths."""
        if self._scratch.path_cost.size < entries:
            self._scratch = self._scratch._replace(path_cost=np.empty(2 * entries))
        if self._scratch.source.size < paths:
            room, links = 2 * paths, self._scratch.choices.links
            choices = Choices(indices(room), np.empty(room), np.empty(room), indices(room), links)
            self._scratch = self._scratch._replace(source=indices(room - 1), choices=choices)
        return self._scratch

    def double_links(self) -> None:
        choices = self._scratch.choices
        choices = choices._replace(links=indices(2 * choices.links.size))
        self._scratch = self._scratch._replace(choices=choices)


@kernel
def renew(
    tariff: Tariff,
    pairs: BlockPairs,
    trie: Trie,
    old: Paths,
    new: Paths,
    thrift: float,
    scratch: Scratch,
) -> tuple[int, float, float]:
    """Grow the trees, and fill `new` and `scratch.choices`.

    Returns the number of choices, and the excess and the whole cost of the `old` paths. If the
    number is `LINKS_FULL` or `TRIE_FULL`, make room and call again: the outcome is the same.
    """
    hierarchy, trees, path_cost = tariff.hierarchy, scratch.trees, scratch.path_cost
    sum_along(trie, tariff.cost, path_cost)
    tracer, excess, total = scratch.tracer, 0.0, 0.0
    new.start[0] = 0
    for first in range(0, pairs.origins.size, LANES):
        some = in_lanes(pairs, first)
        grow_trees(hierarchy, some.origins, trees)
        part, spent = measure(trees, some, old, path_cost)
        excess, total = excess + part, total + spent
        if not renew_paths(hierarchy, trees, some, old, path_cost, part, thrift, tracer, trie, new):
            return TRIE_FULL, excess, total
    found = find_choices(trie, new, tariff, scratch.tally, scratch.choices, scratch.source)
    return (found if found >= 0 else LINKS_FULL), excess, total
