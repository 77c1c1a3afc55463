"""A graph's rows as array code, with one operation for each kind of node at each depth.

The length of that program does not depend on the size of the model.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.ampl.graph import Graph
from nmjax.ampl.operators import compute
from nmjax.linear.pattern import take


class _Affine:
    """A sparse matrix times the values of the levels that it reads, plus constants."""

    def __init__(self, matrix: Any, constants: np.ndarray, depths: Any, places: Any) -> None:
        """`places` gives each column's place within its level, or -1 if it is not needed."""
        lengths, columns = np.diff(matrix.indptr), matrix.indices
        self.levels = np.unique(depths[columns]).tolist()
        sizes = np.bincount(depths[places >= 0])
        sizes *= np.isin(np.arange(sizes.size), self.levels)
        starts = np.cumsum(sizes) - sizes
        self.places = (starts[depths[columns]] + places[columns]).astype(np.int32)
        self.coefficients, self.constants = matrix.data, constants
        self.rows = np.repeat(np.arange(lengths.size, dtype=np.int32), lengths)
        self.only_picks = bool(np.all(lengths == 1))

    def __call__(self, levels: dict[int, Array]) -> Array:
        dtype = levels[0].dtype
        constants = jnp.asarray(self.constants, dtype)
        if not self.levels:
            return constants
        values = jnp.concatenate([levels[depth] for depth in self.levels])
        terms = jnp.asarray(self.coefficients, dtype) * take(values, self.places)
        if self.only_picks:
            return constants + terms
        if constants.size == 1:
            return constants + jnp.sum(terms)
        return constants.at[self.rows].add(
            terms, indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
        )


class _Level:
    """The nodes of one depth, in the order of their kinds."""

    def __init__(self, graph: Graph, nodes: np.ndarray, places: np.ndarray) -> None:
        self.depth, self.batches, rows = int(graph.depths[nodes[0]]), [], []
        for kind in np.unique(graph.kinds[nodes]):
            name, varies = graph.names[kind]
            pairs = [
                *zip(graph.operands[nodes[graph.kinds[nodes] == kind]].T, varies, strict=False)
            ]
            # A constant gets no tangent: that of an exponent would bring the log of its base.
            self.batches.append((name, [None if v else graph.constants[r] for r, v in pairs]))
            rows += [r for r, v in pairs if v]
        self.cuts, read = np.cumsum([r.size for r in rows])[:-1].tolist(), np.concatenate(rows)
        self.operands = _Affine(graph.matrix[read], graph.constants[read], graph.depths, places)

    def __call__(self, levels: dict[int, Array]) -> Array:
        dtype, supply = levels[0].dtype, iter(jnp.split(self.operands(levels), self.cuts))
        results = []
        for name, constants in self.batches:
            operands = [next(supply) if c is None else jnp.asarray(c, dtype) for c in constants]
            results.append(compute(jnp, name, *operands).astype(dtype))
        return jnp.concatenate(results)


class Rows:
    """The function `weights @ rows + offsets` of the variables, for a sparse matrix of weights.

    It is no pytree, so that its indices are closed over, and its sparsity is detected.
    """

    def __init__(self, graph: Graph, weights: Any, offsets: Any = 0.0) -> None:
        matrix = weights.tocsr() @ graph.matrix
        needed = graph.depths == 0
        needed[matrix.indices] = True
        places, levels = np.where(graph.depths == 0, np.arange(needed.size), -1), []
        arities = np.array([len(varies) for _, varies in graph.names], int)
        for depth in range(graph.depths[needed].max(), 0, -1):
            nodes = np.flatnonzero(needed & (graph.depths == depth))
            nodes = nodes[np.argsort(graph.kinds[nodes], kind="stable")]
            rows = graph.operands[nodes][np.arange(3) < arities[graph.kinds[nodes], None]]
            needed[graph.matrix[rows].indices] = True
            places[nodes] = np.arange(nodes.size)
            levels += [nodes] * bool(nodes.size)
        self._levels = [_Level(graph, nodes, places) for nodes in reversed(levels)]
        self._result = _Affine(matrix, weights @ graph.constants + offsets, graph.depths, places)

    def __call__(self, x: Array, args: Any = None) -> Array:
        values = {0: jnp.asarray(x)}
        for level in self._levels:
            values[level.depth] = level(values)
        return self._result(values)
