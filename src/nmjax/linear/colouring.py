"""A sparse Jacobian from few products: columns that share no row go into one.

Long rows would force many such groups, so they come from products with the transpose instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.core.loops import device_varying, unfused
from nmjax.linear.matrix import Linearization
from nmjax.linear.pattern import Pattern, take
from nmjax.linear.probing import VectorFunction
from nmjax.linear.sparse import SparseMatrix

# What a product with the transpose costs, and what compiling it at all is worth, in plain products.
_REVERSE_COST = 2
_REVERSE_OVERHEAD = 16
_MOST_AT_ONCE = 4_000_000  # Entries of the vectors that are multiplied side by side.


class Colouring:
    def __init__(self, pattern: Pattern, reversible: bool) -> None:
        self.pattern, self._reversible, (height, width) = pattern, reversible, pattern.shape
        rows, columns = pattern.rows, pattern.columns
        long = (_long_rows(pattern) if reversible else np.zeros(height, bool))[rows]
        self.column_colours = _greedy(columns[~long], rows[~long], width, height)
        self.row_colours = _greedy(rows[long], columns[long], height, width)
        self.forward, self.reverse = (
            int(self.column_colours.max() + 1),
            int(self.row_colours.max() + 1),
        )
        from_rows = self.forward * height + self.row_colours[rows] * width + columns
        self.places = np.where(long, from_rows, self.column_colours[columns] * height + rows)

    @property
    def cost(self) -> int:
        """In products."""
        return self.forward + _REVERSE_COST * self.reverse

    def linearize(self, fn: VectorFunction, point: Array) -> Linearization:
        value, slopes = self.slopes(fn, point, self.places)
        return Linearization(point, value, SparseMatrix(slopes, self.pattern))

    def slopes(self, fn: VectorFunction, point: Array, places: np.ndarray) -> tuple[Array, Array]:
        """The value, and the entries at some of its `places`."""
        value, push = jax.linearize(fn, point)

        def multiply(push: Callable[[Array], Array]) -> Array:
            images = _products(push, self.column_colours, self.forward, point)
            if not self.reverse:
                return images
            pull = jax.linear_transpose(push, point)
            rows = _products(lambda v: pull(v)[0], self.row_colours, self.reverse, point)
            return jnp.concatenate([images, rows])

        # Otherwise XLA would work out each sine and cosine again for every colour.
        size = self.forward * value.size + self.reverse * point.size
        images = unfused(multiply, push, jnp.zeros(size, value.dtype))
        return value, take(images, places)

    def mirrored(self, variables: int, owners: np.ndarray) -> "Mirrored":
        return self.pattern.plan(Mirrored, variables, tuple(owners.tolist()), self._reversible)


def binds(constraint_owner: Any, variable_owner: Any) -> Any:
    """Whether a multiplier enters a variable's row. An owner of -1 stands for all."""
    return (constraint_owner == variable_owner) | (constraint_owner < 0)


class Mirrored:
    """A KKT matrix from the columns of its variables alone, which take fewer colours.

    A multiplier's column is minus its constraint's row, among the variables that it `binds`.
    """

    def __init__(
        self, pattern: Pattern, variables: int, owners: tuple[int, ...], reversible: bool
    ) -> None:
        rows, columns, owner = pattern.rows, pattern.columns, np.array(owners)
        direct = columns < variables
        left = Pattern(rows[direct], columns[direct], (pattern.shape[0], variables))
        self.pattern, self.colouring = pattern, Colouring(left, reversible)
        found = left.locate(np.where(direct, rows, columns), np.where(direct, columns, rows))
        mirrored = binds(owner[columns], owner[rows]) & (found < left.size)
        self.signs = np.where(direct, 1, -1 * mirrored).astype(np.int8)
        self.places = np.append(self.colouring.places, 0)[found]

    def entries(self, fn: VectorFunction, variables: Array) -> tuple[Array, SparseMatrix]:
        """With the value."""
        value, slopes = self.colouring.slopes(fn, variables, self.places)
        return value, SparseMatrix(slopes * self.signs, self.pattern)


def _products(fn: Callable[[Array], Array], colours: np.ndarray, count: int, like: Array) -> Array:
    groups = jax.lax.optimization_barrier(colours.astype(np.int32))

    def image(colour: Array) -> Array:
        return fn(device_varying((groups == colour).astype(like.dtype)))

    rounds = -(-count * colours.size // _MOST_AT_ONCE)
    if rounds <= 1:
        return jax.vmap(image)(jnp.arange(count, dtype=np.int32)).ravel()
    numbers = np.arange(-(-count // rounds) * rounds, dtype=np.int32).reshape(rounds, -1)
    return jax.lax.map(jax.vmap(image), numbers).reshape(numbers.size, -1)[:count].ravel()


def _long_rows(pattern: Pattern) -> np.ndarray:
    """The choice with the least bound on the products, among powers of two for the length."""
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])

    def bound(limit: int) -> int:
        crowding = np.bincount(pattern.columns[lengths[pattern.rows] > limit]).max(initial=0)
        reverse = _REVERSE_COST * crowding + _REVERSE_OVERHEAD * (crowding > 0)
        return int(lengths[lengths <= limit].max(initial=0) + reverse)

    return lengths > min((2**k for k in range(int(lengths.max()).bit_length() + 1)), key=bound)


def _greedy(items: np.ndarray, lines: np.ndarray, count: int, line_count: int) -> np.ndarray:
    """For each item, the least colour that no earlier one on its lines has; -1 if on none."""
    lengths = np.bincount(items, minlength=count)
    ends, on = np.cumsum(lengths).tolist(), lines[np.argsort(items, kind="stable")].tolist()
    taken, colours = [0] * line_count, [-1] * count  # The colours on a line are a number's bits.
    for item in np.flatnonzero(lengths).tolist():
        own, used = on[ends[item - 1] if item else 0 : ends[item]], 0
        for line in own:
            used |= taken[line]
        bit = ~used & (used + 1)
        for line in own:
            taken[line] |= bit
        colours[item] = bit.bit_length() - 1
    return np.array(colours)
