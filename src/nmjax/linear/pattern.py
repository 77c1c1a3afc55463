"""Where a sparse matrix has its entries. This is fixed when a solve is traced."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.linear.elimination import product
from nmjax.linear.matrix import Reduction, reduce

Plan = TypeVar("Plan")

# XLA hands a large reduction to a library, which is ten times as slow over so few rows.
_FEW_ROWS = 12


def take(vector: Array, places: np.ndarray) -> Array:
    if not np.size(places):
        return jnp.zeros(np.shape(places), vector.dtype)
    # The barrier keeps XLA from folding a large gather of constants, which it does very slowly.
    places = jax.lax.optimization_barrier(np.asarray(places, np.int32))
    # This one keeps it from working out an entry again each time that it is taken.
    vector = jax.lax.optimization_barrier(jnp.asarray(vector))
    return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in two arrays of labels of every pair that has the same label, in rising order."""
    order = np.argsort(right, kind="stable")
    starts, ends = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    counts = ends - starts
    first = np.repeat(np.arange(left.size), counts)
    return first, order[np.arange(first.size) + (ends - np.cumsum(counts))[first]]


class Segments:
    """Sums and maxima over fixed groups of entries, by gathers, which are faster than a scatter.

    Groups of like length share a table, padded to the longest.
    """

    def __init__(self, labels: np.ndarray, count: int) -> None:
        members = np.append(np.argsort(labels, kind="stable"), labels.size).astype(np.int32)
        lengths = np.bincount(labels, minlength=count)
        starts, left = np.cumsum(lengths) - lengths, np.argsort(-lengths, kind="stable")
        self.tables, groups = [], []
        while left.size:
            width = lengths[left[0]]
            fits = width * np.arange(1, left.size + 1) <= 2 * np.cumsum(lengths[left]) + 2048
            chosen, left = np.split(left, [np.count_nonzero(fits)])
            groups.append(chosen := np.sort(chosen))
            offsets = np.arange(width)[:, None]
            places = np.where(offsets < lengths[chosen], starts[chosen] + offsets, -1)
            self.tables.append(members[places])
        self.order = np.argsort(np.concatenate([left, *groups])).astype(np.int32)

    def __call__(self, values: Array, reduction: Reduction = "sum") -> Array:
        padded = jnp.pad(values, (0, 1))
        parts = [_reduce_rows(take(padded, table), reduction) for table in self.tables]
        if len(parts) != 1:
            parts = [take(jnp.concatenate([values[:0], *parts]), self.order)]
        # Fused with a gather, the arithmetic that follows would take one entry at a time.
        return jax.lax.optimization_barrier(parts[0])


def _reduce_rows(table: Array, reduction: Reduction) -> Array:
    if len(table) > _FEW_ROWS and reduction == "sum":
        return product(table.T, jnp.ones(len(table), table.dtype))
    if not 0 < len(table) <= _FEW_ROWS:
        return reduce(table, reduction, 0)
    return functools.reduce(jnp.add if reduction == "sum" else jnp.maximum, table)


class Pattern:
    """The places of the entries, row by row. Those of a square matrix include its diagonal."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.shape, width = shape, max(shape[1], 1)
        diagonal = np.arange(shape[0] if shape[0] == shape[1] else 0) * (width + 1)
        self._keys = np.union1d(rows.astype(np.int64) * width + columns, diagonal)
        self.rows, self.columns = (part.astype(np.int32) for part in np.divmod(self._keys, width))
        self.size = self._keys.size
        self._plans: dict[Hashable, Any] = {}

    def __hash__(self) -> int:
        return hash((self.shape, self.size))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern):
            return NotImplemented
        return self.shape == other.shape and np.array_equal(self._keys, other._keys)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers of the entries at these places."""
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.shape[1] + columns)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Like `find`, with `size` for a place that has no entry, or a negative index."""
        found = np.minimum(self.find(rows, columns), self.size - 1)
        present = (self.rows[found] == rows) & (self.columns[found] == columns)
        return np.where(present, found, self.size)

    def plan(self, make: Callable[..., Plan], *settings: Hashable) -> Plan:
        """`make(pattern, *settings)`, which is worked out once."""
        if (key := (make, settings)) not in self._plans:
            self._plans[key] = make(self, *settings)
        return self._plans[key]

    @functools.cached_property
    def by_row(self) -> Segments:
        return Segments(self.rows, self.shape[0])

    @functools.cached_property
    def by_column(self) -> Segments:
        return Segments(self.columns, self.shape[1])

    @functools.cached_property
    def on_diagonal(self) -> np.ndarray:
        return self.rows == self.columns

    def graph(self) -> Any:
        """Of a square matrix: unknowns are neighbours if either's row has the other's column."""
        import scipy.sparse  # Here, because it is slow to import and small problems never need it.

        links = scipy.sparse.csr_array((~self.on_diagonal, (self.rows, self.columns)), self.shape)
        return links + links.T


class Assembly:
    """A pattern, and how values at places that may repeat add up to its entries."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.pattern = Pattern(rows, columns, shape)
        self.add_up = Segments(self.pattern.find(rows, columns), self.pattern.size)
