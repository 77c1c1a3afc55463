"""Eliminating the nodes of a graph one by one, with shortcuts that keep the others connected.

A graph unlike a road network would fill up with shortcuts. Elimination therefore has a budget,
and the nodes left over form a core.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, Index, indices, inlined, kernel

_ARCS_PER_LINK = 16
_TRIANGLES_PER_LINK = 256
_MOST_TRIANGLES = 2**26
_FIRST_ROOM = 4


class Triangles(NamedTuple):
    """For each eliminated node in turn: its arcs in, its arcs out, and what closes each two."""

    start: np.ndarray  # Node `i` has `sides[start[2 i] : start[2 i + 1]]` in, and the next run out.
    sides: np.ndarray
    closing: np.ndarray  # For each arc in, and each arc out, the arc that leads past the node.
    # A triangle that leads back to where it began has its own arc in there, which it cannot beat.


class _Lists(NamedTuple):
    """The arcs at one end of each node: `degree` of them, from `first` on in `pool`."""

    end: np.ndarray
    first: np.ndarray
    degree: np.ndarray
    room: np.ndarray
    pool: np.ndarray
    used: np.ndarray  # One number: how much of the pool is taken.


def contract(
    tail: np.ndarray, head: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Triangles]:
    """Return each node's rank, and the ranks at the ends of the arcs, with the shortcuts last."""
    room = _ARCS_PER_LINK * tail.size
    leaving, entering = (
        _Lists(
            end=indices(room),
            first=np.zeros(nodes, np.int64),
            degree=np.zeros(nodes, np.int64),
            room=np.zeros(nodes, np.int64),
            pool=indices(min(4 * room + _FIRST_ROOM * nodes, NONE)),
            used=np.zeros(1, np.int64),
        )
        for _ in range(2)
    )
    leaving.end[: tail.size], entering.end[: tail.size] = tail, head
    closing = indices(min(_TRIANGLES_PER_LINK * tail.size, _MOST_TRIANGLES))
    triangles = Triangles(np.zeros(2 * nodes + 1, Index), indices(room), closing)
    rank = np.full(nodes, NONE, Index)
    marks = np.full((nodes, 2), NONE, Index)
    scratch = (
        np.arange(nodes, dtype=Index),
        np.zeros(nodes, Index),
        marks,
        np.zeros(nodes, np.int64),
    )
    core, arcs, count = _eliminate(leaving, entering, tail.size, triangles, rank, *scratch)
    rank[rank == NONE] = np.arange(core, nodes)
    start = triangles.start[: 2 * core + 1]
    triangles = Triangles(start, triangles.sides[: start[-1]], closing[:count])
    return rank, rank[leaving.end[:arcs]], rank[entering.end[:arcs]], triangles


@inlined
def _attach(lists: _Lists, node: int, arc: int) -> None:
    degree = lists.degree[node]
    if degree == lists.room[node]:
        for position in range(degree):
            lists.pool[lists.used[0] + position] = lists.pool[lists.first[node] + position]
        lists.first[node], lists.room[node] = lists.used[0], max(2 * degree, _FIRST_ROOM)
        lists.used[0] += lists.room[node]
    lists.end[arc] = node
    lists.pool[lists.first[node] + degree] = arc
    lists.degree[node] = degree + 1


@kernel
def _eliminate(
    leaving: _Lists,
    entering: _Lists,
    arcs: int,
    triangles: Triangles,
    rank: np.ndarray,
    remaining: np.ndarray,
    touched: np.ndarray,
    marks: np.ndarray,
    gone: np.ndarray,
) -> tuple[int, int, int]:
    """Eliminate nodes, those that make the fewest triangles first.

    Each pass takes nodes of nearly the least degree, no two of them neighbours, which keeps
    the hierarchy shallow. Arcs from eliminated nodes stay in `entering`, and `gone` counts them.
    Returns the numbers of eliminated nodes, arcs and triangles.
    """
    tail, head, (start, sides, closing) = leaving.end, entering.end, triangles
    for arc in range(arcs):
        if tail[arc] != head[arc]:
            _attach(leaving, tail[arc], arc)
            _attach(entering, head[arc], arc)
    count, eliminated = 0, 0
    for this_pass in range(1, rank.size + 1):
        left, least = rank.size - eliminated, NONE
        for position in range(left):
            node = remaining[position]
            least = min(least, leaving.degree[node] * (entering.degree[node] - gone[node]))
        kept = 0
        for position in range(left):
            node = remaining[position]
            pairs = leaving.degree[node] * (entering.degree[node] - gone[node])
            if touched[node] == this_pass or pairs > least + least // 4 + 1:
                remaining[kept] = node
                kept += 1
                continue
            if arcs + pairs > tail.size or count + pairs > closing.size:
                return eliminated, arcs, count
            first = middle = np.int64(start[2 * eliminated])
            for index in range(entering.degree[node]):
                arc = entering.pool[entering.first[node] + index]
                if rank[tail[arc]] == NONE:
                    sides[middle] = arc
                    middle += 1
            last = middle + leaving.degree[node]
            for index in range(leaving.degree[node]):
                arc = sides[middle + index] = leaving.pool[leaving.first[node] + index]
                touched[head[arc]] = this_pass
                gone[head[arc]] += 1
            start[2 * eliminated + 1], start[2 * eliminated + 2] = middle, last
            rank[node] = eliminated
            eliminated += 1

            for side in range(first, middle):
                inward = sides[side]
                source = tail[inward]
                touched[source] = this_pass
                _mark_neighbours(leaving, head, source, inward, marks)
                for onward in range(middle, last):
                    target = head[sides[onward]]
                    if marks[target, 0] != inward:
                        _attach(leaving, source, arcs)
                        _attach(entering, target, arcs)
                        marks[target, 0], marks[target, 1] = inward, arcs
                        arcs += 1
                    closing[count] = marks[target, 1]
                    count += 1
        if kept == 0:
            break
    return eliminated, arcs, count


@inlined
def _mark_neighbours(
    leaving: _Lists, head: np.ndarray, source: int, inward: int, marks: np.ndarray
) -> None:
    """Take `inward` from the arcs of `source`. Mark the nodes that they reach: `inward`, arc."""
    first, kept = np.uint64(leaving.first[source]), np.uint64(0)
    for index in range(np.uint64(leaving.degree[source])):
        arc = leaving.pool[first + kept] = leaving.pool[first + index]
        kept += np.uint64(arc != inward)
        marks[head[arc], 0], marks[head[arc], 1] = inward, arc
    leaving.degree[source] -= 1
    marks[source, 0], marks[source, 1] = inward, inward
