"""The primitives of JAX's sparse matrices, written with gathers and scatters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _multiply(
    data: Array, indices: Array, other: Array, *, dimension_numbers: Any, lhs_spinfo: Any, **_: Any
) -> Array:
    (inner, other_inner), (batch, other_batch) = dimension_numbers
    count, shape = len(batch), lhs_spinfo.shape
    if indices.ndim != count + 2 or data.ndim != count + 1 or tuple(batch) != tuple(range(count)):
        raise NotImplementedError
    free = [axis for axis in range(count, len(shape)) if axis not in inner]

    def one(data: Array, indices: Array, other: Array) -> Array:
        read, written = (tuple(indices[:, axis - count] for axis in axes) for axes in (inner, free))
        picked = other.at[read].get(mode="fill", fill_value=0) if inner else other[None]
        terms = picked * data.reshape(-1, *[1] * (picked.ndim - 1))
        zeros = jnp.zeros((*(shape[axis] for axis in free), *terms.shape[1:]), terms.dtype)
        return zeros.at[written].add(terms, mode="drop") if free else jnp.sum(terms, axis=0)

    each: Callable[..., Array] = one
    for _axis in batch:
        each = jax.vmap(each)
    first = [*other_batch, *other_inner]
    data, indices = (
        jnp.broadcast_to(a, (*shape[:count], *a.shape[count:])) for a in (data, indices)
    )
    return each(data, indices, jnp.moveaxis(other, first, range(len(first))))


def _multiply_by_rows(
    data: Array, columns: Array, starts: Array, other: Array, **params: Any
) -> Array:
    if columns.ndim != 1:
        raise NotImplementedError
    rows = jnp.cumsum(jnp.zeros_like(columns).at[starts].add(1, mode="drop")) - 1
    return _multiply(data, jnp.stack([rows, columns], axis=1), other, **params)


def _transpose(
    data: Array, indices: Array, *, permutation: Any, spinfo: Any
) -> tuple[Array, Array]:
    if indices.shape[1:] != (len(spinfo.shape),):
        raise NotImplementedError
    return data, jnp.stack([indices[:, axis] for axis in permutation], axis=1)


def _to_dense(data: Array, indices: Array, *, spinfo: Any) -> Array:
    if indices.shape[1:] != (len(spinfo.shape),):
        raise NotImplementedError
    return jnp.zeros(spinfo.shape, data.dtype).at[tuple(indices.T)].add(data, mode="drop")


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "bcoo_dot_general": _multiply,
    "bcoo_todense": _to_dense,
    "bcoo_transpose": _transpose,
    "bcsr_dot_general": _multiply_by_rows,
}
"""Each raises `NotImplementedError` for a layout that it does not know."""
