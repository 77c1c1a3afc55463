"""Bounds on each variable, and one linear equality."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from nmjax.core.trees import Layout, is_traced, ravel
from nmjax.sets.base import ConvexSet, float_vector, one_number, one_per_row
from nmjax.sets.box import Box, spread
from nmjax.sets.knapsack import Knapsack, cheapest, nearest


class BoxHyperplane(ConvexSet):
    r"""The points with $a^\top x = b$ and `lower <= x <= upper`.

    Args:
        a: The coefficients, of any sign: a number, an array, or a pytree like `x` of those.
        b: A number.
        lower: Like `a`. `None` is no bound.
        upper: Likewise.
    """

    a: PyTree
    b: ArrayLike
    lower: PyTree = None
    upper: PyTree = None

    def project(self, x: PyTree) -> PyTree:
        self._check_eagerly(x)
        return Layout(x).unravel(nearest(self._knapsack(x), float_vector(x)))

    def linear_oracle(self, gradient: PyTree) -> PyTree:
        self._check_eagerly(gradient)
        return Layout(gradient).unravel(cheapest(self._knapsack(gradient), float_vector(gradient)))

    def _knapsack(self, x: PyTree) -> Knapsack:
        lower, upper = Box(self.lower, self.upper)._flat(x, "the BoxHyperplane")
        a, b = self._equality(x, "the BoxHyperplane", jnp)
        return Knapsack(ravel(a, lower.dtype), b.astype(lower.dtype), lower, upper)

    def _equality(self, x: PyTree, owner: str, xp: Any) -> tuple[PyTree, Any]:
        if self.a is None:
            raise TypeError(f"`a` of {owner} is None. Pass coefficients, or use nm.Box.")
        a = spread(self.a, x, 0.0, f"`a` of {owner}", xp)
        return a, one_number(self.b, f"`b` of {owner}", xp)

    def _per_row(self, rows: ArrayLike, xp: Any) -> "BoxHyperplane":
        box = Box(self.lower, self.upper)._per_row(rows, xp)
        a = spread(self.a, rows, 0.0, "`a` of the blocks", xp)
        return BoxHyperplane(a, one_per_row(self.b, rows, "`b`", xp), box.lower, box.upper)

    def _tightest_rows(self) -> list[Any]:
        rows = (leaf.reshape(len(leaf), -1) for leaf in (self.a, self.lower, self.upper))
        least, most = _shares(*rows).sum(axis=-1)
        overshoot = np.maximum(least - self.b, self.b - most)
        return [*Box(self.lower, self.upper)._tightest_rows(), np.argmax(overshoot)]

    def _check_values(self, x: PyTree, owner: str) -> None:
        box = Box(self.lower, self.upper)
        box._check_values(x, owner)
        if is_traced(self):
            return
        a, b = self._equality(x, owner, np)
        a, lower, upper = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)
            for tree in (a, *box._spread(x, owner, np))
        )
        if not (np.isfinite(a).all() and np.isfinite(b)):
            raise ValueError(f"`a` and `b` of {owner} must be finite, but they are {a} and {b}.")
        shares = _shares(a, lower, upper)
        least, most = shares.sum(axis=1)
        eps = np.finfo(jnp.result_type(*jax.tree.leaves(x), float)).eps
        below, above = 8 * eps * np.abs(shares).sum(axis=1)
        if not least - below <= b <= most + above:
            raise ValueError(
                f"The equality of {owner} cannot hold: within the bounds, a @ x ranges from "
                f"{least} to {most}, but `b` is {b}. Change `b`, or widen the bounds."
            )


def _shares(a: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`Knapsack.shares` on the host, stacked."""
    return np.sort(a * np.where(a == 0, 0, np.stack([lower, upper])), axis=0)
