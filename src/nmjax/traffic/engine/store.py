"""The path store: the paths of a few origins, as a trie of arcs.

Paths that begin alike share their beginning, and a path is named by the entry of its last arc.
One pass over the trie prices every path, and one pass backwards loads the arcs.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, Index, indices, inlined, kernel

ROOT = 0  # The empty path. Every other entry comes after its parent.


class Trie(NamedTuple):
    parent: np.ndarray
    arc: np.ndarray
    child: np.ndarray  # An entry's first child, and
    sibling: np.ndarray  # the next child of its parent.
    size: np.ndarray  # One number: the entries in use.


class Paths(NamedTuple):
    """The paths of consecutive pairs: those of pair `i` are `start[i]` to `start[i + 1]`."""

    start: np.ndarray
    leaf: np.ndarray
    flow: np.ndarray


def no_paths(pairs: int) -> Paths:
    return Paths(np.zeros(pairs + 1, Index), indices(0), np.empty(0))


def empty_trie(room: int) -> Trie:
    trie = Trie(indices(room), indices(room), indices(room), indices(room), np.ones(1, np.int64))
    trie.parent[ROOT], trie.arc[ROOT], trie.child[ROOT], trie.sibling[ROOT] = ROOT, 0, NONE, NONE
    return trie


def enlarged(trie: Trie, room: int) -> Trie:
    larger, size = empty_trie(room), trie.size[0]
    for old, new in zip(trie, larger, strict=True):
        new[:size] = old[:size]
    return larger


@inlined
def extend(trie: Trie, entry: int, arc: int) -> Index:
    """The path `entry` followed by `arc`. The caller sees to it that there is room for it."""
    child = trie.child[entry]
    while child != NONE:
        if trie.arc[child] == arc:
            return child
        child = trie.sibling[child]
    child = Index(trie.size[0])
    trie.size[0] += 1
    trie.parent[child] = entry
    trie.arc[child] = arc
    trie.child[child] = NONE
    trie.sibling[child] = trie.child[entry]
    trie.child[entry] = child
    return child


@kernel
def copy_paths(source: Trie, leaves: np.ndarray, target: Trie, renamed: np.ndarray) -> None:
    """Add some paths to a trie with room for all of `source`, and rename `leaves` to match."""
    size = source.size[0]
    for entry in range(size):
        renamed[entry] = NONE
    renamed[ROOT] = ROOT
    for path in range(leaves.size):
        entry = leaves[path]
        while renamed[entry] == NONE:
            renamed[entry] = ROOT
            entry = source.parent[entry]
    for entry in range(1, size):
        if renamed[entry] != NONE:
            renamed[entry] = extend(target, renamed[source.parent[entry]], source.arc[entry])
    for path in range(leaves.size):
        leaves[path] = renamed[leaves[path]]


@kernel
def sum_along(trie: Trie, values: np.ndarray, sums: np.ndarray) -> None:
    """For each entry, sum a value of the arcs along its path."""
    sums[ROOT] = 0
    for entry in range(1, trie.size[0]):
        sums[entry] = sums[trie.parent[entry]] + values[trie.arc[entry]]


@kernel
def load(
    trie: Trie, leaves: np.ndarray, flows: np.ndarray, carried: np.ndarray, arc_flow: np.ndarray
) -> None:
    """Add the flows of some paths to their arcs."""
    size = trie.size[0]
    for entry in range(size):
        carried[entry] = 0.0
    for path in range(leaves.size):
        carried[leaves[path]] += flows[path]
    for entry in range(size - 1, ROOT, -1):
        carried[trie.parent[entry]] += carried[entry]
        arc_flow[trie.arc[entry]] += carried[entry]


@kernel
def spell_out(
    trie: Trie, leaves: np.ndarray, ends: np.ndarray, labels: np.ndarray, spelt: np.ndarray
) -> None:
    """Write the labels of each path's arcs in the order of travel, up to its position in `ends`.

    Arcs with a negative label are left out.
    """
    for path in range(leaves.size):
        entry, position = leaves[path], ends[path]
        while entry != ROOT:
            if labels[trie.arc[entry]] >= 0:
                position -= 1
                spelt[position] = labels[trie.arc[entry]]
            entry = trie.parent[entry]
