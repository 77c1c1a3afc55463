"""Plain array code for the operations that XLA leaves to a library, and no kernel can hold.

A library is quicker at them, but a call to it breaks up every loop around it, which costs more.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.scale import pivot_place
from nmjax.core.trees import slice_at

MOST_ENTRIES = 3600
"""Of an array in a kernel. From 4,096 on, XLA hands sums to a library."""
_MOST_PRODUCTS = 50_000  # Beyond so many multiplications, the library wins after all.
_MOST_UNKNOWNS = 32  # And likewise beyond so many equations.
_FUSED_TERMS = 12  # A sum of so few fuses with its neighbours.
_COMBINERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-max": jnp.maximum,
    "scatter-min": jnp.minimum,
}


def substitute(equation: Any) -> Callable[..., Any] | None:
    """A function of the equation's inputs, which itself traces to one equation."""
    name, params = equation.primitive.name, equation.params
    if name not in ("dot_general", "lu", "triangular_solve", *_COMBINERS):
        return None
    first, result = equation.invars[0].aval, equation.outvars[0].aval
    if not all(atom.aval.size for atom in equation.invars):
        return None
    if name == "scatter" and params["update_jaxpr"] is not None:  # It applies a function.
        return None
    if name in _COMBINERS:
        return lambda *arrays: _scatter(*arrays, name, params["dimension_numbers"], params["mode"])
    if name == "dot_general":
        dimensions = params["dimension_numbers"]
        if result.size * math.prod(first.shape[at] for at in dimensions[0][0]) <= _MOST_PRODUCTS:
            return lambda *pair: _dot(*pair, dimensions, result.dtype)
    elif first.shape == first.shape[:1] * 2 and first.shape[0] <= _MOST_UNKNOWNS:
        if name == "lu":
            return _lu
        if params["left_side"]:
            form = params["lower"], params["transpose_a"], params["unit_diagonal"]
            return lambda *pair: _triangular_solve(*pair, *form)
    return None


@functools.partial(jax.jit, static_argnums=(2, 3))
def _dot(left: Array, right: Array, dimensions: Any, dtype: Any) -> Array:
    def stacked(array: Array, summed: Any, shared: Any) -> tuple[Array, list[int]]:
        own = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
        shapes = [[array.shape[axis] for axis in axes] for axes in (shared, own, summed)]
        moved = array.astype(dtype).transpose([*shared, *own, *summed])
        return moved.reshape([*map(math.prod, shapes)]), shapes[0] + shapes[1]

    (left, outer), (right, inner) = map(stacked, (left, right), *dimensions)
    (count, rows, terms), columns = left.shape, right.shape[1]
    shape = outer + inner[len(dimensions[1][0]) :]
    if terms <= _FUSED_TERMS and left.size * columns <= MOST_ENTRIES:
        return jnp.sum(left[:, :, None] * right[:, None], -1, dtype).reshape(shape)
    # XLA keeps the product of a matrix and a vector to itself.
    if count == 1 and 1 in (rows, columns):
        return (left[0] @ right[0, 0] if columns == 1 else right[0] @ left[0, 0]).reshape(shape)
    left, right = left.reshape(-1, terms), right.mT

    def add_row(k: Scalar, total: Array) -> Array:
        matrix = right[0] if count == 1 else slice_at(right, jax.lax.div(k, np.int32(rows)))
        return _put(total, k, slice_at(left, k) @ matrix)

    return _repeat(len(left), add_row, jnp.zeros((len(left), columns), dtype)).reshape(shape)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _scatter(
    target: Array, indices: Array, updates: Array, name: str, dimensions: Any, mode: Any
) -> Array:
    def spread(values: Array) -> Array:
        return jax.lax.scatter_add(jnp.zeros_like(numbers), indices, values, dimensions, mode=mode)

    # The transpose fetches each update's place, counted from 1, or 0 if it is out of bounds.
    numbers = jnp.arange(1, target.size + 1, dtype=jnp.float32).reshape(target.shape)
    [places] = jax.linear_transpose(spread, updates.astype(jnp.float32))(numbers)
    places, updates = places.astype(jnp.int32).ravel(), updates.ravel()

    def update(k: Scalar, flat: Array) -> Array:
        place = slice_at(places, k)
        return _put(flat, place, _COMBINERS[name](slice_at(flat, place), slice_at(updates, k)))

    return _repeat(updates.size, update, jnp.pad(target.ravel(), (1, 0)))[1:].reshape(target.shape)


@jax.jit
def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """As `lax.linalg.lu`. Rows stay in their places until the end."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(k: Scalar, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, factors, row, ranks, pivots = carry
        # This is left over from the last turn, so that nothing reads the table as it changes.
        table -= factors[:, None] * row
        column = slice_at(table, k, 1)
        p = pivot_place(column, ranks >= k)
        pivot = slice_at(ranks, p)
        ranks = jnp.where(index == p, k, jnp.where(ranks == k, pivot, ranks))
        factors = jnp.where(ranks > k, column / _nonzero(slice_at(column, p)), 0)
        row = jnp.where(index > k, slice_at(table, p), 0)
        return table, factors, row, ranks, _put(pivots, k, pivot)

    zeros = jnp.zeros_like(matrix[0])
    table, _, _, ranks, pivots = _repeat(size, eliminate, (matrix, zeros, zeros, index, index))
    order = jnp.sum(jnp.where(ranks == index[:, None], index, 0), axis=1, dtype=jnp.int32)
    table = table.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)
    diagonal = jnp.sum(jnp.where(index[:, None] == index, table, 0), axis=0)
    return jnp.where(index[:, None] > index, table / _nonzero(diagonal), table), pivots, order


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _triangular_solve(matrix: Array, rhs: Array, lower: bool, turned: bool, unit: bool) -> Array:
    size, forwards = len(matrix), lower != turned
    index = jnp.arange(size, dtype=jnp.int32)[:, None]

    def settle(turn: Scalar, rest: Array) -> Array:
        k = turn if forwards else size - 1 - turn
        column = slice_at(matrix, k, 0 if turned else 1)
        found = slice_at(rest, k) / (1 if unit else slice_at(column, k))
        later = index > k if forwards else index < k
        return jnp.where(later, rest - column[:, None] * found, jnp.where(index == k, found, rest))

    return _repeat(size, settle, rhs)


def _nonzero(pivot: Array) -> Array:
    return jnp.where(pivot == 0, 1, pivot)


def _repeat(turns: int, change: Callable[[Scalar, Any], Any], carry: Any) -> Any:
    first = jnp.int32(0), carry
    return jax.lax.while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, change(*c)), first)[1]


def _put(array: Array, index: Scalar, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
