"""Shortest-path trees from `LANES` origins at once, one in each lane of a SIMD vector.

The search climbs the hierarchy from the origins, then takes every descent in a fixed order
(PHAST: Delling, Goldberg, Nowatzyk and Werneck 2013). It needs no priority queue.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nmjax.traffic.engine.compiler import Index, subroutine
from nmjax.traffic.engine.hierarchy import Hierarchy

LANES = 16


class Trees(NamedTuple):
    """One row for each node, and one column for each origin."""

    distance: np.ndarray
    via: np.ndarray  # The last arc of a shortest path.
    pending: np.ndarray  # For each node, whether its arcs have yet to be climbed.


def empty_trees(nodes: int) -> Trees:
    return Trees(_rows(nodes, np.float64), _rows(nodes, Index), np.zeros(nodes, bool))


def _rows(nodes: int, dtype: type) -> np.ndarray:
    """Rows that start on cache lines, so that no vector straddles two."""
    memory: np.ndarray = np.empty((nodes + 1) * LANES, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + nodes * LANES].reshape(nodes, LANES)


def _define_relax(_: Any, source: Any, weight: Any, target: Any, via: Any, arc: Any) -> Any:
    """In the lanes where `source + weight < target`, store that sum and `arc`; tell if any.

    Written as LLVM vectors, since numba unrolls a loop this short into scalar branches.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def row(position: int, element: Any) -> Any:
            array = context.make_array(signature.args[position])(context, builder, values[position])
            return builder.bitcast(array.data, ir.VectorType(element, LANES).as_pointer())

        def in_all_lanes(value: Any) -> Any:
            blank = ir.Constant(ir.VectorType(value.type, LANES), None)
            one_lane = builder.insert_element(blank, value, ir.IntType(32)(0))
            lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
            return builder.shuffle_vector(one_lane, blank, lane_zero)

        source, target = row(0, ir.DoubleType()), row(2, ir.DoubleType())
        offer = builder.fadd(builder.load(source, align=8), in_all_lanes(values[1]))
        better = builder.fcmp_ordered("<", offer, builder.load(target, align=8))
        for place, new in (target, offer), (row(3, ir.IntType(32)), in_all_lanes(values[4])):
            builder.store(builder.select(better, new, builder.load(place, align=4)), place, align=4)
        mask = builder.bitcast(better, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(source, types.float64, target, via, types.uint32), generate


_relax: Any = intrinsic(_define_relax)


@subroutine
def grow_trees(hierarchy: Hierarchy, origins: np.ndarray, trees: Trees) -> None:
    """Find the shortest paths from up to `LANES` origins to all destinations."""
    distance, via, pending = trees
    weight, down = hierarchy.weight, hierarchy.down
    for node in range(pending.size):
        for lane in range(LANES):
            distance[node, lane] = np.inf
    for lane in range(origins.size):
        distance[origins[lane], lane] = 0.0
        pending[origins[lane]] = True

    start, again = 0, True
    while again:
        again = False
        for node in range(start, pending.size):
            if not pending[node]:
                continue
            pending[node] = False
            for position in range(hierarchy.up_start[node], hierarchy.up_start[node + 1]):
                arc = hierarchy.up[position]
                head = hierarchy.head[arc]
                improved = _relax(distance[node], weight[arc], distance[head], via[head], arc)
                pending[head] |= improved
                again |= improved & (head < node)
        start = hierarchy.core

    for row in range(down.shape[0]):
        tail, head, arc = down[row, 0], down[row, 1], down[row, 2]
        _relax(distance[tail], weight[arc], distance[head], via[head], arc)
