"""The product of the blocks' sets, on one flat vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.trees import Layout, ravel
from nmjax.minimization.blocks.stacks import Stack
from nmjax.sets import Box, ConvexSet
from nmjax.sets.base import applied, flat_projection
from nmjax.sets.knapsack import Knapsack


class BlockSet(eqx.Module):
    """One block's set, on that block's part of the flat vector."""

    feasible: ConvexSet
    layout: Layout

    def project(self, point: Array) -> Array:
        return flat_projection(self.feasible, self.layout.unravel(point))(point)

    def linear_oracle(self, gradient: Array) -> Array:
        vertex = applied("linear_oracle", self.feasible, self.layout.unravel(gradient))
        return ravel(vertex, gradient.dtype)

    def knapsack(self, point: Array) -> Knapsack | None:
        return self.feasible._knapsack(self.layout.unravel(point))


class Group(eqx.Module):
    """Blocks of one shape whose sets have one form. They share their compiled code."""

    sets: Stack
    layout: Layout  # Of one block.
    offsets: np.ndarray  # Where each block starts in the flat vector.
    name: str = eqx.field(static=True)  # Of the first block.
    adjacent_from: int | None = eqx.field(static=True)  # The first offset, if they leave no gaps.

    def __init__(self, sets: Stack, layout: Layout, offsets: Any, name: str) -> None:
        self.sets = Stack(jax.tree.map(jnp.asarray, sets.varying), sets.shared)
        self.layout, self.name = layout, name
        self.offsets = np.asarray(offsets, np.int32)
        adjacent = np.all(np.diff(offsets) == layout.size)
        self.adjacent_from = int(offsets[0]) if adjacent else None

    def __len__(self) -> int:
        return len(self.offsets)

    def block(self, index: Scalar | int) -> BlockSet:
        return BlockSet(self.sets.member(index), self.layout)

    def update(self, vector: Array, change: Callable[[BlockSet, Array], Array]) -> Array:
        """`vector`, with `change` applied to each of these blocks."""

        def change_row(varying: Any, row: Array) -> Array:
            return change(BlockSet(eqx.combine(varying, self.sets.shared), self.layout), row)

        def change_rows(rows: Array) -> Array:
            try:
                return jax.vmap(change_row)(self.sets.varying, rows)
            except ValueError as error:
                raise ValueError(f"In {self.name}: {error}") from error

        size, start = self.layout.size, self.adjacent_from
        if start is None:
            entries = jnp.asarray(self.offsets)[:, None] + jnp.arange(size, dtype=jnp.int32)
            return vector.at[entries].set(change_rows(vector[entries]), unique_indices=True)
        rows = vector[start : start + len(self) * size].reshape(len(self), size)
        return jax.lax.dynamic_update_slice(vector, change_rows(rows).reshape(-1), (start,))


class Product(ConvexSet):
    groups: tuple[Group, ...]

    def project(self, x: Array) -> Array:
        return self._update(x, BlockSet.project)

    def simplified(self, x: Array) -> ConvexSet:
        """A product of boxes is a box, which solvers and residuals know more about."""
        if any(type(group.sets.shared) is not Box for group in self.groups):
            return self
        return Box(
            self._update(x, lambda box, row: box.knapsack(row).lower),
            self._update(x, lambda box, row: box.knapsack(row).upper),
        )

    def _update(self, vector: Array, change: Callable[[Any, Array], Array]) -> Array:
        for group in self.groups:
            vector = group.update(vector, change)
        return vector
