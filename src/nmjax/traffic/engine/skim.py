"""Skims: sums along the shortest paths between all zones."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, indices, kernel
from nmjax.traffic.engine.hierarchy import Hierarchy
from nmjax.traffic.engine.trees import Trees, empty_trees, grow_trees


class SkimScratch(NamedTuple):
    trees: Trees
    total: np.ndarray  # For each node, the sum up to it,
    known: np.ndarray  # and the row, counted from 1, for which that holds.
    stack: np.ndarray


def empty_scratch(nodes: int) -> SkimScratch:
    return SkimScratch(
        empty_trees(nodes), np.empty(nodes), np.zeros(nodes, np.int64), indices(nodes)
    )


@kernel
def sum_over_shortcuts(hierarchy: Hierarchy, values: np.ndarray) -> None:
    """Give every arc the sum of `values` over the path that it stands for."""
    halves, sides = hierarchy.halves, hierarchy.triangles.sides
    # Only sides are halves, and each comes after its own halves. Then come the arcs of the core.
    for position in range(sides.size + values.size):
        arc = np.int64(sides[position]) if position < sides.size else position - sides.size
        if halves[arc, 0] != NONE:
            values[arc] = values[halves[arc, 0]] + values[halves[arc, 1]]


@kernel
def skim_rows(
    hierarchy: Hierarchy,
    first: int,
    origins: np.ndarray,
    destinations: np.ndarray,
    values: np.ndarray,
    scratch: SkimScratch,
    skim: np.ndarray,
) -> None:
    """Fill a row from `first` on for each of up to `LANES` origins. No `values` stands for cost."""
    trees, total, known, stack = scratch
    grow_trees(hierarchy, origins, trees)
    for lane in range(origins.size):
        row = first + lane
        total[origins[lane]], known[origins[lane]] = 0.0, row + 1
        for column in range(destinations.size):
            node = destinations[column]
            skim[row, column] = trees.distance[node, lane]
            if values.size == 0 or not trees.distance[node, lane] < np.inf:
                continue
            depth = 0
            while known[node] != row + 1:
                arc = stack[depth] = trees.via[node, lane]
                node = hierarchy.tail[arc]
                depth += 1
            summed = total[node]
            for position in range(depth - 1, -1, -1):
                summed += values[stack[position]]
                node = hierarchy.head[stack[position]]
                total[node], known[node] = summed, row + 1
            skim[row, column] = summed
