"""Sets of one form, held as one set with a leading axis, so that they are compiled once."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax.core.trees import is_traced
from nmjax.sets import Ball, Box, BoxHyperplane, ConvexSet, Simplex

_BUILT_IN = (Ball, Box, BoxHyperplane, Simplex)


class Stack(eqx.Module):
    """Two halves of a set: the leaves that differ by block, and those that all blocks share."""

    varying: PyTree
    shared: PyTree

    @classmethod
    def of(cls, sets: Sequence[ConvexSet]) -> "Stack":
        treedef: Any = jax.tree.structure(sets[0])
        varying, shared = [], []
        for column in zip(*map(jax.tree.leaves, sets), strict=True):
            first = column[0]
            # Equal numbers are stacked all the same, so that new ones cost no compilation.
            one_array = np.ndim(first) > 0 and all(leaf is first for leaf in column)
            stacked = _is_value(sets[0], first) and not one_array
            xp: Any = jnp if is_traced(column) else np
            varying.append(xp.asarray(column) if stacked else None)
            shared.append(None if stacked else first)
        return cls(treedef.unflatten(varying), treedef.unflatten(shared))

    @classmethod
    def repeating(cls, feasible: ConvexSet) -> "Stack":
        return cls(jax.tree.map(lambda _: None, feasible), feasible)

    @classmethod
    def for_rows(cls, feasible: ConvexSet, rows: Any, xp: Any) -> "Stack":
        """One set for the rows of an array. A built-in one may have parameters for each row."""
        if type(feasible) not in _BUILT_IN:
            return cls.repeating(feasible)
        varying = feasible._per_row(rows, xp)
        return cls(varying, jax.tree.map(lambda _: None, varying))

    def take(self, indices: Any) -> "Stack":
        return Stack(jax.tree.map(lambda leaf: leaf[indices], self.varying), self.shared)

    def member(self, index: Any) -> ConvexSet:
        return eqx.combine(self.take(index).varying, self.shared)


def stack_alike(
    sets: Sequence[ConvexSet],
) -> tuple[tuple[Stack, ...], tuple[tuple[int, ...], ...]]:
    """The stacks, and for each the positions of its members in `sets`."""
    positions = defaultdict(list)
    for position, feasible in enumerate(sets):
        positions[_form(feasible)].append(position)
    stacks = tuple(Stack.of([sets[i] for i in members]) for members in positions.values())
    return stacks, tuple(map(tuple, positions.values()))


def _is_value(feasible: ConvexSet, leaf: Any) -> bool:
    # In a user's set, an integer may be a size.
    numbers = (float, int) if type(feasible) in _BUILT_IN else float
    return eqx.is_array(leaf) or isinstance(leaf, numbers)


def _form(feasible: ConvexSet) -> Hashable:
    def describe(leaf: Any) -> Any:
        if _is_value(feasible, leaf):
            return np.shape(leaf)
        return type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)

    leaves, treedef = jax.tree.flatten(feasible)
    return treedef, tuple(map(describe, leaves))
