"""Which value of an operator belongs to which variable."""

import math
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.labelled import is_labelled
from nmjax.core.problem import check_real
from nmjax.core.trees import Layout, ravel


def rows_for(values: PyTree, x: PyTree, function: str, variables: str, dtype: Any) -> Array:
    """`values` in one vector, in the order of `x`. The names are those for an error."""
    if values is None or (rows := paired(values, x)) is None:
        shapes = jax.tree.map(np.shape, (values, x))
        raise ValueError(
            f"{function} returned shape {shapes[0]}, but {variables} has shape {shapes[1]}. "
            "Return one value per variable, in the same containers and shapes, so that each is "
            "paired with its own."
        )
    check_real(rows, function)
    return ravel(rows, dtype)


def paired(values: PyTree, x: PyTree) -> list[Any] | None:
    """The arrays of `values` in the order of the variables; `None` unless there is one reading."""
    if is_labelled(values) and is_labelled(x):
        values = x._conformed(values, "the function's value", "its variable")
    if Layout(values).size != Layout(x).size:
        return None
    ours, theirs = _children(x), _children(values)
    if len(ours) == 1 and not (is_labelled(x) and len(theirs) == 1):
        return paired(values, next(iter(ours.values())))
    if len(theirs) == 1:
        return paired(next(iter(theirs.values())), x)
    if ours and ours.keys() == theirs.keys():
        parts = [paired(theirs[key], child) for key, child in ours.items()]
        if all(part is not None for part in parts):
            return [leaf for part in parts for leaf in part or []]
    named = [any(isinstance(key, str) for key in keys) for keys in (ours, theirs)]
    if all(named) or _is_unordered(x) or _is_unordered(values):
        return None
    shapes = Layout(values).shapes, Layout(x).shapes
    return jax.tree.leaves(values) if _tiles(*shapes) or _tiles(*shapes[::-1]) else None


def _children(node: PyTree) -> dict[Any, PyTree]:
    """Those that hold numbers, by key, field name or position. A leaf has none."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {
        getattr(path[0], "key", getattr(path[0], "name", place)): child
        for place, (path, child) in enumerate(pairs)
        if path and Layout(child).size
    }


def _is_unordered(node: PyTree) -> bool:
    """Whether it holds a dict, whose entries JAX puts in an order of its own."""
    children = _children(node).values()
    sorts = isinstance(node, dict) and not isinstance(node, OrderedDict) and len(children) > 1
    return sorts or any(map(_is_unordered, children))


def _tiles(pieces: tuple[tuple[int, ...], ...], wholes: tuple[tuple[int, ...], ...]) -> bool:
    """Whether each of `wholes` is a run of `pieces`: flat, or one row after another."""
    left = (shape for shape in pieces if math.prod(shape))
    for whole in wholes:
        lacking, axes = math.prod(whole), _long_axes(whole)
        while lacking > 0:
            piece = _long_axes(next(left))
            lacking -= math.prod(piece)
            is_flat = len(axes) <= 1 or piece == (math.prod(whole),)
            if lacking < 0 or not (is_flat or _is_rows_of(piece, axes)):
                return False
    return True


def _is_rows_of(piece: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    tail = whole[len(whole) - len(piece) :] if len(piece) <= len(whole) else None
    return piece == tail or (len(piece) == len(whole) and piece[1:] == whole[1:])


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
