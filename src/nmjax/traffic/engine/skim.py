"""Skims: sums along the shortest paths between all zones."""

import numpy as np

from nmjax.traffic.engine.compiler import NONE, kernel
from nmjax.traffic.engine.hierarchy import Hierarchy
from nmjax.traffic.engine.trees import Trees, grow_trees


def summing(hierarchy: Hierarchy, values: np.ndarray) -> Hierarchy:
    """The weighted hierarchy in the form whose search sums a value of the graph's arcs."""
    values = np.concatenate([values, np.zeros(hierarchy.weight.size - values.size)])
    _sum_over_shortcuts(hierarchy, values)
    up, down = (scan._replace(arc=values[scan.arc]) for scan in (hierarchy.up, hierarchy.down))
    return hierarchy._replace(up=up, down=down)


@kernel
def _sum_over_shortcuts(hierarchy: Hierarchy, values: np.ndarray) -> None:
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
    origins: np.ndarray,
    destinations: np.ndarray,
    trees: Trees,
    wanted: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill a row for each of up to `LANES` origins from `wanted`, which is an array of `trees`."""
    grow_trees(hierarchy, origins, trees)
    for column in range(destinations.size):
        node = destinations[column]
        for lane in range(origins.size):
            is_reached = trees.distance[node, lane] < np.inf
            rows[lane, column] = wanted[node, lane] if is_reached else np.inf
