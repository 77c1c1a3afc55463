"""A matrix with a fixed pattern of entries."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.linear.matrix import Entries, Matrix, Reduction
from nmjax.linear.pattern import Assembly, Pattern, take


class SparseMatrix(Entries):
    pattern: Pattern = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.pattern.rows, self.pattern.columns

    @property
    def on_diagonal(self) -> np.ndarray:
        return self.pattern.on_diagonal

    def to_dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.values.dtype)
        return zeros.at[self.places].set(self.values, unique_indices=True)

    def at_rows(self, vector: Array) -> Array:
        return take(vector, self.pattern.rows)

    def at_columns(self, vector: Array) -> Array:
        return take(vector, self.pattern.columns)

    def by_row(self, values: Array, reduction: Reduction = "sum") -> Array:
        return self.pattern.by_row(values, reduction)

    def by_column(self, values: Array, reduction: Reduction = "sum") -> Array:
        return self.pattern.by_column(values, reduction)

    def diagonal(self) -> Array:
        return self.entries(*[np.arange(min(self.shape))] * 2)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """Some of `values`, at places that the pattern has."""
        values = take(self.stored, self.pattern.find(rows, columns))
        for factors, places in (self.columns, columns), (self.rows, rows):
            values = values if factors is None else values * take(factors, places)
        if self.added is None:
            return values
        return values + jnp.where(rows == columns, take(self.added, rows), 0)

    def augmented(self, first: Any, second: Any) -> "SparseMatrix":
        (rows, columns), dtype = self.shape, self.values.dtype
        diagonal = jnp.full(columns, first, dtype), jnp.full(rows, second, dtype)
        assembly = self.pattern.plan(augmentation)
        values = assembly.add_up(jnp.concatenate([self.values, self.values, *diagonal]))
        return SparseMatrix(values, assembly.pattern)


def augmentation(pattern: Pattern) -> Assembly:
    size, below = sum(pattern.shape), pattern.rows + pattern.shape[1]
    rows = np.concatenate([pattern.columns, below, np.arange(size)])
    return Assembly(rows, np.concatenate([below, pattern.columns, np.arange(size)]), (size, size))


def as_sparse(matrix: Matrix) -> SparseMatrix:
    if isinstance(matrix, SparseMatrix):
        return matrix
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return SparseMatrix(matrix.to_dense().ravel(), Pattern(rows, columns, matrix.shape))
