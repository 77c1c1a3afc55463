"""Shortest-path trees from `LANES` origins at once, one in each lane of a SIMD vector.

The search climbs the hierarchy from the origins, then takes every descent in a fixed order
(PHAST: Delling, Goldberg, Nowatzyk and Werneck 2013). It needs no priority queue.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nmjax.traffic.engine.compiler import Index, inlined, kernel, subroutine
from nmjax.traffic.engine.hierarchy import Hierarchy

LANES = 16
_UNSEEN, _CLIMBED, _PENDING = 0, 1, 3


class Trees(NamedTuple):
    """One row for each node, and one column for each origin.

    Only the rows of the nodes that can lead to a destination mean anything.
    """

    distance: np.ndarray
    via: np.ndarray  # The last arc of a shortest path.
    state: np.ndarray  # How far the climb has come with each node.


def empty_trees(nodes: int) -> Trees:
    return Trees(_rows(nodes, np.float64), _rows(nodes, Index), np.zeros(nodes, np.uint8))


def _rows(nodes: int, dtype: type) -> np.ndarray:
    """Rows that start on cache lines, so that no vector straddles two."""
    memory: np.ndarray = np.empty((nodes + 1) * LANES, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + nodes * LANES].reshape(nodes, LANES)


class _Vectors:
    """Writes LLVM vectors, since numba unrolls a loop this short into scalar branches.

    The first two arguments of the intrinsic are the arrays `distance` and `via`.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._context, self._builder = context, builder
        self._types, self._values = signature.args, values

    def item(self, argument: int, index: Any) -> Any:
        """A pointer into the array that is that argument of the intrinsic."""
        make = self._context.make_array(self._types[argument])
        data = make(self._context, self._builder, self._values[argument]).data
        return self._builder.gep(data, [index])

    def rows(self, node: Any) -> list[Any]:
        """Pointers to a node's rows of `distance` and `via`."""
        wide = self._builder.zext(node, ir.IntType(64))
        firsts = [self.item(k, self._builder.mul(wide, wide.type(LANES))) for k in (0, 1)]
        vectors = [ir.VectorType(first.type.pointee, LANES).as_pointer() for first in firsts]
        return list(map(self._builder.bitcast, firsts, vectors))

    def relax(self, tail: Any, weight: Any, arc: Any, targets: list[Any]) -> Any:
        """Store in `targets` the lanes that an arc from `tail` improves, and return which."""
        builder, (distance, _) = self._builder, self.rows(tail)
        offer = builder.fadd(builder.load(distance, align=8), self._in_all_lanes(weight))
        better = builder.fcmp_ordered("<", offer, builder.load(targets[0], align=8))
        for place, new in zip(targets, (offer, self._in_all_lanes(arc)), strict=True):
            builder.store(builder.select(better, new, builder.load(place, align=4)), place, align=4)
        return better

    def _in_all_lanes(self, value: Any) -> Any:
        blank = ir.Constant(ir.VectorType(value.type, LANES), None)
        one_lane = self._builder.insert_element(blank, value, ir.IntType(32)(0))
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return self._builder.shuffle_vector(one_lane, blank, lane_zero)


def _define_climb(
    _: Any, distance: Any, via: Any, tail: Any, head: Any, weight: Any, arc: Any
) -> Any:
    """Relax one arc, and tell whether any lane has improved."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, signature, values)
        tail, head, weight, arc = values[2:]
        better = vectors.relax(tail, weight, arc, vectors.rows(head))
        mask = builder.bitcast(better, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    index = types.uint32
    return types.boolean(distance, via, index, index, types.float64, index), generate


def _define_descend(
    _: Any,
    distance: Any,
    via: Any,
    tails: Any,
    weights: Any,
    arcs: Any,
    node: Any,
    seen: Any,
    first: Any,
    last: Any,
) -> Any:
    """Relax a run of arcs into one node, whose rows stay in registers meanwhile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, signature, values)
        node, seen, first, last = values[5:]
        rows = vectors.rows(node)
        blanks = rows[0].type.pointee([np.inf] * LANES), rows[1].type.pointee(None)
        held = [cgutils.alloca_once_value(builder, blank) for blank in blanks]
        with builder.if_then(seen, likely=False):
            for row, register in zip(rows, held, strict=True):
                builder.store(builder.load(row, align=4), register)
        with cgutils.for_range(builder, last, start=first) as loop:
            tail, weight, arc = (builder.load(vectors.item(k, loop.index)) for k in (2, 3, 4))
            vectors.relax(tail, weight, arc, held)
        for row, register in zip(rows, held, strict=True):
            builder.store(builder.load(register), row, align=4)
        return context.get_dummy_value()

    scalars = types.uint32, types.boolean, types.int64, types.int64
    return types.void(distance, via, tails, weights, arcs, *scalars), generate


_climb: Any = intrinsic(_define_climb)
_descend: Any = intrinsic(_define_descend)


@inlined
def _meet(trees: Trees, node: int) -> None:
    if trees.state[node] == _UNSEEN:
        trees.state[node] = _CLIMBED
        for lane in range(LANES):
            trees.distance[node, lane], trees.via[node, lane] = np.inf, 0


@subroutine
def grow_trees(hierarchy: Hierarchy, origins: np.ndarray, trees: Trees) -> None:
    """Find the shortest paths from up to `LANES` origins to all destinations."""
    distance, via, state = trees
    up, down = hierarchy.up, hierarchy.down
    for node in range(state.size):
        state[node] = _UNSEEN
    for lane in range(origins.size):
        _meet(trees, origins[lane])
        distance[origins[lane], lane] = 0.0
        state[origins[lane]] = _PENDING

    start, again = 0, True
    while again:
        again = False
        for node in range(start, state.size):
            if state[node] != _PENDING:
                continue
            state[node] = _CLIMBED
            for position in range(up.start[node], up.start[node + 1]):
                head = up.other[position]
                _meet(trees, head)
                improved = _climb(distance, via, node, head, up.weight[position], up.arc[position])
                state[head] |= _PENDING * improved
                again |= improved & (head < node)
        start = hierarchy.core

    for run in range(down.node.size):
        node, first, last = down.node[run], down.start[run], down.start[run + 1]
        seen = state[node] != _UNSEEN
        _descend(distance, via, down.other, down.weight, down.arc, node, seen, first, last)


@kernel
def least_costs(
    hierarchy: Hierarchy, origins: np.ndarray, ends: np.ndarray, trees: Trees, rows: np.ndarray
) -> None:
    """Fill a row for each of up to `LANES` origins with its least cost to each of `ends`."""
    grow_trees(hierarchy, origins, trees)
    for column in range(ends.size):
        for lane in range(origins.size):
            rows[lane, column] = trees.distance[ends[column], lane]
