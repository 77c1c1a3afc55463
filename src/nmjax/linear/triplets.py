"""Entries at fixed places that may repeat, and so add up. They go straight into dense blocks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.linear.pattern import pairs, take


class Triplets(NamedTuple):
    values: Array
    rows: np.ndarray
    columns: np.ndarray

    def where(self, chosen: np.ndarray) -> "Triplets":
        if chosen.all():
            return self
        values = take(self.values, np.flatnonzero(chosen))
        return Triplets(values, self.rows[chosen], self.columns[chosen])

    def within(self, rows: range, columns: range) -> "Triplets":
        """A submatrix, whose rows and columns count from zero."""
        moved = Triplets(self.values, self.rows - rows.start, self.columns - columns.start)
        inside = (moved.rows >= 0) & (moved.rows < len(rows))
        return moved.where(inside & (moved.columns >= 0) & (moved.columns < len(columns)))

    @property
    def T(self) -> "Triplets":
        return Triplets(self.values, self.columns, self.rows)

    def each_times(self, factors: Array | float) -> "Triplets":
        return self._replace(values=self.values * factors)

    def scaled(self, rows: Array) -> "Triplets":
        return self.each_times(take(rows, self.rows))

    def times(self, other: "Triplets") -> "Triplets":
        left, right = pairs(self.columns, other.rows)
        values = take(self.values, left) * take(other.values, right)
        return Triplets(values, self.rows[left], other.columns[right])

    def added_to(self, total: Array, vector: Array) -> Array:
        """`total + matrix @ vector`."""
        return _add(total, self.rows, self.values * take(vector, self.columns))


class Blocks:
    """Dense blocks of a matrix, flat and side by side, with a row for each step.

    Each is given by two tables of places: its rows and its columns. A place of -1 stands for zeros.
    """

    def __init__(self, *tables: tuple[np.ndarray, np.ndarray]) -> None:
        self.tables, self.steps = tables, len(tables[0][0])
        self.shapes = [(rows.shape[1], columns.shape[1]) for rows, columns in tables]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)])

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of the entries that lie in a block; -1 for the others."""
        found = np.full(rows.shape, -1)
        for (down, across), start in zip(self.tables, self.starts, strict=False):
            (step, row), (other, column) = _locate(rows, down), _locate(columns, across)
            place = step * self.starts[-1] + start + row * across.shape[1] + column
            found = np.where((step >= 0) & (step == other), place, found)
        return found

    def of(self, *parts: Triplets) -> Array:
        """The sum of the parts."""
        total = jnp.zeros(self.steps * self.starts[-1], parts[0].values.dtype)
        for part in parts:
            places = self.places(part.rows, part.columns)
            total = _add(total, places[places >= 0], part.where(places >= 0).values)
        return total.reshape(self.steps, -1)

    def split(self, row: Array) -> list[Array]:
        # XLA gives up a loop's one kernel if several of its parts read a large array.
        pieces = jnp.split(jax.lax.optimization_barrier(row), self.starts[1:-1])
        return [*map(jnp.reshape, pieces, self.shapes)]


def _locate(places: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = np.full(max(places.max(initial=0), table.max()) + 1, -1)
    found[table[table >= 0]] = np.flatnonzero(table >= 0)
    return np.divmod(found[places], table.shape[1])


def _add(total: Array, places: np.ndarray, values: Array) -> Array:
    if not places.size:
        return total
    numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    indices = places.astype(np.int32)[:, None]
    return jax.lax.scatter_add(total, indices, values, numbers, mode="promise_in_bounds")
