"""A sparse Jacobian from few products: columns that share no row go into one.

Long rows would force many such groups, so they come from products with the transpose instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.core.loops import device_varying
from nmjax.linear.matrix import Linearization
from nmjax.linear.pattern import Pattern, take
from nmjax.linear.probing import VectorFunction, finite
from nmjax.linear.sparse import SparseMatrix

# What a product with the transpose costs, and what compiling it at all is worth, in plain products.
_REVERSE_COST = 2
_REVERSE_OVERHEAD = 16
_MOST_AT_ONCE = 4_000_000  # Entries of the vectors that are multiplied side by side.


class Colouring:
    def __init__(self, pattern: Pattern, reversible: bool) -> None:
        self.pattern, (height, width) = pattern, pattern.shape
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
        value, push = jax.linearize(fn, point)
        # Otherwise XLA would work out each sine and cosine again for every colour.
        push = jax.lax.optimization_barrier(push)
        images = [_products(push, self.column_colours, self.forward, point)]
        if self.reverse:
            pull = jax.linear_transpose(push, point)
            images.append(_products(lambda v: pull(v)[0], self.row_colours, self.reverse, point))
        # A slope can be infinite on a bound, where its variable is held anyway.
        values = finite(take(jnp.concatenate(images), self.places))
        return Linearization(point, value, SparseMatrix(values, self.pattern))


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
