"""What each number of a program is computed from.

Arrays of node numbers stand in for the program's arrays. Moving data moves the numbers, and only
combining entries makes nodes, so a sum that many entries share costs one node and not a set each.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

# Beyond this many edges, the search costs more than sparsity could save.
MOST_EDGES = 50_000_000


class TooDense(Exception):
    """The Jacobian has too many entries to be worth a pattern."""


class Graph:
    """Node 0 is nothing, and the next ones are the inputs."""

    def __init__(self, inputs: int) -> None:
        self.inputs, self.count, self.size = inputs, inputs + 1, 0
        self.edges = [np.zeros((2, 0), np.int32)]

    def fresh(self, shape: tuple[int, ...]) -> np.ndarray:
        first, self.count = self.count, self.count + math.prod(shape)
        if self.count > MOST_EDGES:
            raise TooDense
        return np.arange(first, self.count, dtype=np.int32).reshape(shape)

    def link(self, nodes: np.ndarray, sources: np.ndarray) -> None:
        nodes, sources = np.broadcast_arrays(nodes, sources)
        real = (sources != 0) & (nodes != 0)
        self.size += int(np.count_nonzero(real))
        if self.size > MOST_EDGES:
            raise TooDense
        self.edges.append(np.stack([nodes[real], sources[real]]))

    def union(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Entry by entry."""
        first, second = np.broadcast_arrays(first, second)
        nodes = np.array(np.maximum(first, second))
        mixed = (np.minimum(first, second) != 0) & (first != second)
        nodes[mixed] = new = self.fresh((int(np.count_nonzero(mixed)),))
        self.link(new, np.stack([first[mixed], second[mixed]]))
        return nodes

    def merged(self, sources: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The union along some axes, which are kept with length 1."""
        nodes = np.array(sources.max(tuple(axes), keepdims=True, initial=0))
        mixed = ((sources != nodes) & (sources != 0)).any(tuple(axes), keepdims=True)
        nodes[mixed] = self.fresh((int(np.count_nonzero(mixed)),))
        self.link(nodes * mixed, sources)
        return nodes

    def collected(self, targets: np.ndarray, sources: np.ndarray, size: int) -> np.ndarray:
        """For each of `size` places, the union of the sources that have it as their target."""
        targets, sources = np.broadcast_arrays(targets, sources)
        targets, sources = targets[sources != 0], sources[sources != 0]
        nodes, mixed = np.zeros(size, np.int32), np.bincount(targets, minlength=size) > 1
        nodes[targets] = sources
        nodes[mixed] = self.fresh((int(np.count_nonzero(mixed)),))
        self.link((nodes * mixed)[targets], sources)
        return nodes

    def reach(self, outputs: np.ndarray, most: int) -> scipy.sparse.csr_array:
        """Which inputs each output comes from, if that is at most `most` pairs in all.

        Nodes between them are bypassed, cheapest first, and many at a time: a chain of any length
        takes a logarithmic number of rounds.
        """
        ends = self.fresh(outputs.shape)
        self.link(ends, outputs)
        edges = np.concatenate(self.edges, axis=1)
        links = _matrix(edges[0], edges[1], self.count)[1:, 1:]
        random, first, last = np.random.default_rng(0), self.inputs, outputs.size
        while (size := links.shape[0]) > first + last:
            users, sources = links.nonzero()
            users, sources = users[users != sources], sources[users != sources]
            fans = np.bincount(users, minlength=size), np.bincount(sources, minlength=size)
            work = fans[0] * fans[1]
            rank = np.full(size, np.inf)
            inner = slice(first, size - last)
            cheap = work[inner] <= max(16, 2 * np.median(work[inner]))
            rank[inner] = np.where(cheap, random.random(cheap.size) + (work[inner] > 0), np.inf)
            # Of two neighbours, only one can be bypassed in a round.
            chosen = rank < np.inf
            clash = (work[users] > 0) | (work[sources] > 0)
            chosen[np.where(rank[users] > rank[sources], users, sources)[clash]] = False
            if work[chosen].sum() > min(64 * most, 4 * MOST_EDGES):
                raise TooDense
            kept = links[~chosen]
            links = kept[:, ~chosen] + kept[:, chosen] @ links[chosen][:, ~chosen]
            if links.nnz > MOST_EDGES:
                raise TooDense
        if links.nnz > most:
            raise TooDense
        return links[first:, :first]


def _matrix(rows: np.ndarray, columns: np.ndarray, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
