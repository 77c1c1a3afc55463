"""The exchanges of an equilibrium: the ways in which flow can move between equally dear routes.

Most are between two used paths of one pair. But the paths are one solution among many, and in
another a route may be used that here is only tied. So those are searched for as well.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from nmjax.traffic.engine import store
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.bushes import admission, grow_bushes
from nmjax.traffic.engine.store import Trie
from nmjax.traffic.model import Fleet, Model

# Routes tie if their costs differ by this many times the gap, within these bounds.
_TIE_PER_GAP = 100
_TIE_BOUNDS = 1e-13, 1e-8
_FAINT = 1e-100  # The say of a class that could use an exchange, beside one that does.


class Exchanges(NamedTuple):
    """One row for each exchange that changes some delay."""

    links: csr_array
    turns: csr_array
    deciding: np.ndarray  # 1 for the class with the most flow on it, and 0 for the others.


class _Found(NamedTuple):
    """Some distinct exchanges of one fleet."""

    tag: np.ndarray
    say: np.ndarray  # A column for each class: its flow on the two routes.
    arcs: csr_array


def find_exchanges(model: Model, gap: float) -> Exchanges:
    graph, names = model.graph, list(model.classes)
    tags = np.append(random_tags(graph.num_links) * (model.links.slope > 0), 0)[graph.link]
    tolerance = float(np.clip(_TIE_PER_GAP * gap, *_TIE_BOUNDS))
    # Where the delay rises with the flow, the flow is unique: no equilibrium uses an empty link.
    is_usable = np.append((model.links.flow > 0) | (model.links.scale == 0), True)[graph.link]

    found = [_Found(tags[:0], np.zeros((0, len(names))), csr_array((0, tags.size)))]
    for fleet in model.fleets:
        trips = np.zeros((fleet.keys.size, len(names)))
        for each in fleet.members:
            trips[:, names.index(each.name)] = fleet.trips_of(each, each.pce * each.demand.trips)
        for block in fleet.blocks:
            leaves, pair, share = _between_used_paths(block)
            found.append(distinct_exchanges(block.trie, leaves, share[:, None] * trips[pair], tags))
        faint = _FAINT * trips.sum(axis=0)
        for trie, leaves in _between_ties(model, fleet, is_usable, tolerance):
            found.append(distinct_exchanges(trie, leaves, np.tile(faint, (len(leaves), 1)), tags))

    say = np.concatenate([part.say for part in found])
    distinct, which = np.unique(np.concatenate([part.tag for part in found]), return_inverse=True)
    winner = _sum_rows(say, which, distinct.size).argmax(axis=1)
    # Turns and links of constant cost may differ, so the winner's own exchange stands for all.
    by_say = np.lexsort((-say[np.arange(which.size), winner[which]], which))
    chosen = by_say[np.searchsorted(which[by_say], np.arange(distinct.size))]
    arcs = csr_array(vstack([part.arcs for part in found], format="csr"))[chosen]
    return Exchanges(
        _gathered(arcs, graph.link, graph.num_links),
        _gathered(arcs, graph.turn, graph.num_turns),
        np.eye(len(names))[winner],
    )


def random_tags(count: int) -> np.ndarray:
    """Many pairs choose between the same two segments. Sums of these tell segments apart."""
    return np.random.default_rng(0).integers(2**62, size=count)


def _between_used_paths(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each used path with its pair's main path; the pair; and the two paths' share of its trips."""
    start, leaf, flow = block.paths
    counts = np.diff(start).astype(int)
    several = np.flatnonzero(np.repeat(counts > 1, counts))
    counts = counts[counts > 1]
    choice = np.repeat(np.arange(counts.size), counts)
    main = several[np.lexsort((-flow[several], choice))[np.cumsum(counts) - counts][choice]]
    cost = block.sum_along(block.tariff.cost)
    # Short of the exact equilibrium, a dearer path may keep a trace of flow. It counts as used
    # if its share of the flow outweighs its relative excess cost.
    used = flow[several] * cost[several] > flow[main] * (cost[several] - cost[main]).clip(0)
    other, main = several[used & (several != main)], main[used & (several != main)]
    shares = block.shares()
    leaves = np.column_stack([leaf[main], leaf[other]])
    return leaves, block.path_rows()[main], shares[main] + shares[other]


def _between_ties(
    model: Model, fleet: Fleet, is_usable: np.ndarray, tolerance: float
) -> Iterator[tuple[Trie, np.ndarray]]:
    """For each block, pairs of equally dear paths."""
    cost = np.where(is_usable, fleet.tariff.cost, np.inf)
    rule = admission(fleet.tariff.hierarchy, cost, tolerance)
    for block in fleet.blocks:
        # No arc leads to the graph's node 0.
        ends = np.where(block.pairs.trips > 0, block.pairs.destination, model.rank[0])
        bushes, _, _ = grow_bushes(rule, block.pairs._replace(destination=ends))
        yield bushes.cycles(np.zeros(bushes.arc.size))[:2]


def distinct_exchanges(trie: Trie, leaves: np.ndarray, say: np.ndarray, tags: np.ndarray) -> _Found:
    """Spell out one of each kind among the exchanges between some pairs of paths."""
    sums = np.empty(trie.size[0], np.int64)
    store.sum_along(trie, tags, sums)
    tag = np.abs(sums[leaves[:, 1]] - sums[leaves[:, 0]])
    # Those that change no delay leave all costs as they are. They are held still.
    matters = np.flatnonzero(tag)
    tag, first, which = np.unique(tag[matters], return_index=True, return_inverse=True)
    ends = np.ascontiguousarray(leaves[matters[first]]).ravel()
    store.sum_along(trie, np.ones_like(tags), sums)
    length = sums[ends]
    stops, arcs = np.cumsum(length), np.empty(length.sum(), np.int32)
    store.spell_out(trie, ends, stops, np.arange(tags.size), arcs)
    signs = np.repeat(np.tile([-1.0, 1.0], tag.size), length)
    rows = csr_array((signs, arcs, np.append(0, stops[1::2])), (tag.size, tags.size))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return _Found(tag, _sum_rows(say[matters], which, tag.size), rows)


def _sum_rows(rows: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    return np.column_stack([np.bincount(group, column, groups) for column in rows.T]) * 1.0


def _gathered(arcs: csr_array, owner: np.ndarray, count: int) -> csr_array:
    """Add up the columns of the arcs of each link, or of each turn."""
    owned = np.flatnonzero(owner < count)
    return arcs @ csr_array((np.ones(owned.size), (owned, owner[owned])), (owner.size, count))
