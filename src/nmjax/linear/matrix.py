"""Jacobians, whether their entries are stored or they are known only by their products."""

import abc
import dataclasses
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.linear.elimination import LinearMap, product
from nmjax.linear.probing import VectorFunction, finite, probes

Reduction = Literal["sum", "max"]  # The maximum is of numbers that are not negative.


class Matrix(eqx.Module):
    """What a `LinearSolver` factors. `matrix @ vector` is its product with a vector."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @property
    @abc.abstractmethod
    def dtype(self) -> Any:
        """The float type of its entries."""

    @abc.abstractmethod
    def __matmul__(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def products(self) -> tuple[LinearMap, LinearMap]:
        """Functions that multiply a vector by it and by its transpose, for repeated use."""

    @abc.abstractmethod
    def to_dense(self) -> Array:
        """All its entries."""

    @abc.abstractmethod
    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Self:
        """With each row and each column multiplied by its factor."""

    @abc.abstractmethod
    def plus_diagonal(self, diagonal: Array) -> Self:
        """With a vector added to its diagonal."""

    @abc.abstractmethod
    def row_sizes(self, weights: Array) -> Array:
        """`abs(matrix) @ weights`, or an estimate of that if its entries are not stored."""


class Entries(Matrix):
    """A matrix whose entries are stored. Code on `values` serves dense and sparse ones alike."""

    @property
    @abc.abstractmethod
    def values(self) -> Array: ...

    @abc.abstractmethod
    def with_values(self, values: Array) -> Self: ...

    @property
    @abc.abstractmethod
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns, which broadcast to `values`."""

    @abc.abstractmethod
    def at_rows(self, vector: Array) -> Array:
        """For each of `values`, the vector's entry for its row."""

    @abc.abstractmethod
    def at_columns(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def by_row(self, values: Array, reduction: Reduction = "sum") -> Array: ...

    @abc.abstractmethod
    def by_column(self, values: Array, reduction: Reduction = "sum") -> Array: ...

    @property
    @abc.abstractmethod
    def on_diagonal(self) -> Array | np.ndarray: ...

    @abc.abstractmethod
    def augmented(self, first: Any, second: Any) -> Self:
        """`[[first * I, A'], [A, second * I]]`."""

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __matmul__(self, vector: Array) -> Array:
        return self.by_row(self.values * self.at_columns(vector))

    def products(self) -> tuple[LinearMap, LinearMap]:
        return self.__matmul__, lambda vector: self.by_column(self.values * self.at_rows(vector))

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Self:
        values = self.values if columns is None else self.values * self.at_columns(columns)
        return self.with_values(values if rows is None else values * self.at_rows(rows))

    def plus_diagonal(self, diagonal: Array) -> Self:
        added = jnp.where(self.on_diagonal, self.at_columns(diagonal), 0)
        return self.with_values(self.values + added)

    def row_sizes(self, weights: Array) -> Array:
        return self.with_values(jnp.abs(self.values)) @ weights

    def diagonal(self) -> Array:
        return self.by_row(jnp.where(self.on_diagonal, self.values, 0))


class DenseMatrix(Entries):
    """`diag(rows) @ stored @ diag(columns) + diag(added)`.

    Scaling is put off, so that a product takes one pass over the entries, and a batch that shares
    them takes one product of matrices.
    """

    stored: Array
    rows: Array | None = None
    columns: Array | None = None
    added: Array | None = None

    @property
    def values(self) -> Array:
        values = _times(_times(self.stored, self.columns), _column(self.rows))
        return values if self.added is None else values + jnp.where(self.on_diagonal, self.added, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[-2], self.stored.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.stored.dtype

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.shape[0])[:, None], np.arange(self.shape[1])

    @property
    def on_diagonal(self) -> Array:
        return jnp.eye(*self.shape, dtype=bool)

    def __matmul__(self, vector: Array) -> Array:
        image = _times(product(self.stored, _times(vector, self.columns)), self.rows)
        return image if self.added is None else image + self.added * vector

    def products(self) -> tuple[LinearMap, LinearMap]:
        turned = DenseMatrix(self.stored.T, self.columns, self.rows, self.added)
        return self.__matmul__, turned.__matmul__

    def times(self, other: "DenseMatrix") -> Array:
        """The product of two matrices that have nothing added."""
        inner = _times(_times(self.stored, _times(self.columns, other.rows)), _column(self.rows))
        return _times(product(inner, other.stored), other.columns)

    def block(self, rows: list[slice], columns: list[slice]) -> "DenseMatrix":
        """Some rows and columns, which must be the same or have none in common."""

        def part(array: Any, pieces: list[slice], axis: int = 0) -> Any:
            if array is None:
                return None
            return jnp.concatenate([array[:, at] if axis else array[at] for at in pieces], axis)

        added = part(self.added, rows) if rows == columns else None
        stored = part(part(self.stored, rows), columns, 1)
        return DenseMatrix(stored, part(self.rows, rows), part(self.columns, columns), added)

    def with_values(self, values: Array) -> "DenseMatrix":
        return DenseMatrix(values)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> "DenseMatrix":
        added = None if self.added is None else _times(_times(self.added, rows), columns)
        return DenseMatrix(
            self.stored, _times(self.rows, rows), _times(self.columns, columns), added
        )

    def plus_diagonal(self, diagonal: Array) -> "DenseMatrix":
        total = diagonal if self.added is None else self.added + diagonal
        return dataclasses.replace(self, added=total)

    def row_sizes(self, weights: Array) -> Array:
        return jax.tree.map(jnp.abs, self) @ weights

    def to_dense(self) -> Array:
        return self.values

    def at_rows(self, vector: Array) -> Array:
        return vector[:, None]

    def at_columns(self, vector: Array) -> Array:
        return vector

    def by_row(self, values: Array, reduction: Reduction = "sum") -> Array:
        return reduce(values, reduction, 1)

    def by_column(self, values: Array, reduction: Reduction = "sum") -> Array:
        return reduce(values, reduction, 0)

    def augmented(self, first: Any, second: Any) -> "DenseMatrix":
        rows, columns = (jnp.eye(size, dtype=self.values.dtype) for size in self.shape)
        return DenseMatrix(
            jnp.block([[first * columns, self.values.T], [self.values, second * rows]])
        )


def _times(left: Any, right: Any) -> Any:
    """`None` stands for ones."""
    return right if left is None else left if right is None else left * right


def _column(vector: Array | None) -> Array | None:
    return None if vector is None else vector[:, None]


def reduce(values: Array, reduction: Reduction, axis: int) -> Array:
    return jnp.sum(values, axis) if reduction == "sum" else jnp.max(values, axis, initial=0)


class Operator(Matrix):
    """`diag(rows) @ J @ diag(columns) + diag(diagonal)`, for the Jacobian of `fn` at `point`."""

    fn: VectorFunction
    point: Array
    rows: Array
    columns: Array
    diagonal: Array | None

    @classmethod
    def of(cls, fn: VectorFunction, point: Array, value: Array) -> "Operator":
        return cls(fn, point, jnp.ones_like(value), jnp.ones_like(point), None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def dtype(self) -> Any:
        return self.point.dtype

    def __matmul__(self, vector: Array) -> Array:
        return self._around(lambda v: jax.jvp(self.fn, (self.point,), (v,))[1], vector)

    def products(self) -> tuple[LinearMap, LinearMap]:
        push = jax.linearize(self.fn, self.point)[1]

        def forwards(vector: Array) -> Array:
            return self._around(push, vector)

        return forwards, lambda vector: jax.linear_transpose(forwards, self.point)(vector)[0]

    def _around(self, push: LinearMap, vector: Array) -> Array:
        # A row that is switched off may have an infinite slope.
        image = jnp.where(self.rows == 0, 0, self.rows * push(self.columns * vector))
        return image if self.diagonal is None else image + self.diagonal * vector

    def to_dense(self) -> Array:
        basis = jnp.eye(self.point.size, dtype=self.point.dtype)
        return jax.vmap(self.__matmul__, out_axes=1)(basis)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> "Operator":
        left, right = (1 if factors is None else factors for factors in (rows, columns))
        diagonal = None if self.diagonal is None else self.diagonal * left * right
        return Operator(self.fn, self.point, self.rows * left, self.columns * right, diagonal)

    def plus_diagonal(self, diagonal: Array) -> "Operator":
        total = diagonal if self.diagonal is None else self.diagonal + diagonal
        return dataclasses.replace(self, diagonal=total)

    def row_sizes(self, weights: Array) -> Array:
        images = jax.vmap(self.__matmul__)(weights * probes(2, weights))
        return jnp.max(finite(jnp.abs(images)), axis=0)


class Linearization(NamedTuple):
    """What a solver's state keeps of a function at a point."""

    point: Array
    value: Array
    entries: Entries | None  # Of the Jacobian, if it is formed.

    def jacobian(self, fn: VectorFunction) -> Matrix:
        return Operator.of(fn, self.point, self.value) if self.entries is None else self.entries


def with_unit_rows(matrix: Matrix, chosen: Array, diagonal: Array | float = 0.0) -> Matrix:
    """`matrix + diag(diagonal)`, with the chosen rows taken from the identity."""
    ones = chosen.astype(matrix.dtype)
    return matrix.scaled(rows=1 - ones).plus_diagonal(jnp.where(chosen, ones, diagonal))
