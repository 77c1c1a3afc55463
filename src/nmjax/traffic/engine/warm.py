"""Warm starts: handing the paths of an earlier solve to new blocks, whose pairs may differ."""

from collections.abc import Sequence

import numpy as np

from nmjax.traffic.engine import store
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.compiler import Index, indices


def inherit_paths(
    blocks: Sequence[Block], keys: np.ndarray, old_blocks: Sequence[Block], old_keys: np.ndarray
) -> None:
    """Split each pair's trips over its old paths, in the old shares, if all are still open.

    `keys` and `old_keys` identify the pair in each row of the new and of the old demand.
    """
    if not old_blocks:
        return
    # Old pairs and old paths are numbered through all blocks.
    counts = np.concatenate([np.diff(old.paths.start) for old in old_blocks]).astype(np.int64)
    first_path = np.cumsum(counts) - counts
    leaves = np.concatenate([old.paths.leaf for old in old_blocks])
    flows = np.concatenate([old.paths.flow for old in old_blocks])
    owners = np.repeat(np.arange(len(old_blocks)), [old.paths.leaf.size for old in old_blocks])
    old_trips = np.concatenate([old.pairs.trips for old in old_blocks])
    old_keys = old_keys[np.concatenate([old.rows for old in old_blocks])]
    old_costs = np.concatenate([old.pairs.shortest for old in old_blocks])
    by_key = np.argsort(old_keys, kind="stable")
    sorted_keys = old_keys[by_key]

    for block in blocks:
        wanted = keys[block.rows]
        match = by_key[np.minimum(np.searchsorted(sorted_keys, wanted), by_key.size - 1)]
        count = np.where((old_keys[match] == wanted) & (old_trips[match] > 0), counts[match], 0)
        if block.curve is not None:
            block.pairs.trips[:] = block.curve.at(np.where(count > 0, old_costs[match], 0))
        start = np.concatenate([[0], np.cumsum(count)])
        pair = np.repeat(np.arange(count.size), count)
        path = first_path[match[pair]] + np.arange(pair.size) - start[pair]
        flow = flows[path] / old_trips[match[pair]] * block.pairs.trips[pair]
        block.paths = store.Paths(start.astype(Index), leaves[path], flow)

        tries = {owner: old_blocks[owner].trie for owner in np.unique(owners[path])}
        block.trie = store.empty_trie(1 + sum(trie.size[0] for trie in tries.values()))
        for owner, trie in tries.items():
            owned = owners[path] == owner
            renamed = block.paths.leaf[owned]
            store.copy_paths(trie, renamed, block.trie, indices(trie.size[0]))
            block.paths.leaf[owned] = renamed
        if np.isinf(block.tariff.fixed).any():
            _forget_blocked_pairs(block, pair)


def _forget_blocked_pairs(block: Block, pair: np.ndarray) -> None:
    is_blocked = np.zeros(block.rows.size, bool)
    is_blocked[pair[np.isinf(block.sum_along(block.tariff.fixed))]] = True
    kept = ~is_blocked[pair]
    start = np.concatenate([[0], np.cumsum(np.bincount(pair[kept], minlength=is_blocked.size))])
    block.paths = store.Paths(start.astype(Index), block.paths.leaf[kept], block.paths.flow[kept])
