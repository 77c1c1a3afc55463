"""Bringing the pandas objects of a problem into one order of labels, and results back to pandas."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax.core.axes import Axis
from nmjax.core.labelled import Labelled, deferring, is_labelled, is_pandas, labelled


class _Seen(NamedTuple):
    axis: Axis
    owner: str
    of_variables: bool
    is_columns: bool


def aligned(variables: PyTree, /, name: str = "x0", **data: PyTree) -> tuple[PyTree, ...]:
    """The trees, with each pandas object as a `Labelled`.

    Axes that have the same labels get the order of the first of them. So they stay aligned where
    a function takes them as plain arrays.
    """
    trees = (variables, *data.values())
    if not has_labels(trees):
        return trees
    seen: list[_Seen] = []

    def align(path: Any, leaf: Any) -> Any:
        if not (is_pandas(leaf) or is_labelled(leaf)):
            return leaf
        owner = f"`{(name, *data)[path[0].idx]}{jax.tree_util.keystr(path[1:])}`"
        if is_labelled(leaf) and leaf._source is not None:
            leaf = leaf._source
        for at, axis in enumerate(leaf._axes if is_labelled(leaf) else map(Axis, leaf.axes)):
            axis.check_unique(owner)
            first = _first_like(_Seen(axis, owner, path[0].idx == 0, at == 1), seen)
            if is_labelled(leaf):
                leaf = leaf._in_order(at, first)
            elif not axis.in_order_of(first):
                leaf = leaf.take(axis.places_of(first.labels), axis=at)
        return (
            Labelled(_only_numbers(leaf, owner))
            if path[0].idx == 0 and is_pandas(leaf)
            else labelled(leaf)
        )

    return jax.tree.map_with_path(align, trees, is_leaf=is_labelled)


def with_deferring_numbers(args: PyTree) -> PyTree:
    """JAX's arrays drop the labels of their right operands. A number in `args` must not, or
    `tax * emissions` would change its meaning when the tax is traced."""

    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, jax.Array | np.ndarray) and not leaf.ndim
        return deferring(leaf) if is_number and jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, args, is_leaf=is_labelled)


def with_plain_numbers(tree: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        return leaf.values if is_labelled(leaf) and not leaf._all_axes else leaf

    return jax.tree.map(convert, tree, is_leaf=is_labelled) if has_labels(tree) else tree


def as_labelled(tree: PyTree) -> PyTree:
    return jax.tree.map(labelled, tree, is_leaf=is_labelled) if has_labels(tree) else tree


def as_pandas(tree: PyTree) -> PyTree:
    """With pandas objects for the labelled arrays that are neither traced nor batched."""

    def convert(leaf: Any) -> Any:
        whole = is_labelled(leaf) and leaf._is_known and 0 < leaf.ndim == len(leaf._axes)
        return leaf.to_pandas() if whole else leaf

    return jax.tree.map(convert, tree, is_leaf=is_labelled) if has_labels(tree) else tree


def has_labels(tree: PyTree) -> bool:
    if (pandas := sys.modules.get("pandas")) is None:
        return False
    kinds = Labelled, pandas.Series, pandas.DataFrame
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree, is_leaf=is_labelled))


def _first_like(new: _Seen, seen: list[_Seen]) -> Axis:
    for old in seen:
        if new.axis.has_labels_of(old.axis):
            return old.axis
    for old in seen if not new.of_variables else ():
        if _should_match(new, old):
            raise ValueError(
                f"The labels differ: {new.axis.difference(new.owner, old.axis, old.owner)}. Give "
                "both the same labels; or if they label different things, give their axes "
                "different names with `rename_axis`."
            )
    seen.append(new)
    return new.axis


def _should_match(new: _Seen, old: _Seen) -> bool:
    """Whether two axes with different labels seem to be meant for the same things."""
    axes = new.axis, old.axis
    if all(axis.is_named for axis in axes):
        return new.axis.has_name_of(old.axis)
    if len(new.axis) != len(old.axis):
        # Row numbers overlap by chance, and tables of data may cover parts of each other.
        numbered = any(np.array_equal(axis.labels, np.arange(len(axis))) for axis in axes)
        if numbered or not old.of_variables:
            return False
    are_fields = new.is_columns and old.is_columns and not old.of_variables
    return not are_fields and new.axis.shared_with(old.axis) > 0


def _only_numbers(table: Any, owner: str) -> Any:
    for column, dtype in table.dtypes.items() if table.ndim == 2 else [(None, table.dtype)]:
        if dtype.kind not in "biuf":
            where = owner if column is None else f"The column {column!r} of {owner}"
            raise TypeError(f"{where} has the type {dtype}. Variables must be numbers.")
    return table
