"""Amounts that share a total."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from nmjax.core.trees import Layout, is_traced
from nmjax.sets.base import ConvexSet, float_vector, one_number, one_per_row
from nmjax.sets.knapsack import Knapsack, nearest


class Simplex(ConvexSet):
    """The points with `x >= 0` whose entries, over all leaves, sum to `total`.

    Args:
        total: A number from 0 up.
    """

    total: ArrayLike = 1.0

    def project(self, x: PyTree) -> PyTree:
        self._check_eagerly(x)
        return Layout(x).unravel(nearest(self._knapsack(x), float_vector(x)))

    def linear_oracle(self, gradient: PyTree) -> PyTree:
        self._check_eagerly(gradient)
        slope, total = float_vector(gradient), self._knapsack(gradient).b
        vertex = jnp.where(jnp.arange(slope.size) == jnp.argmin(slope), total, 0)
        return Layout(gradient).unravel(jnp.where(total >= 0, vertex, jnp.nan))

    def _knapsack(self, x: PyTree) -> Knapsack:
        ones = jnp.ones_like(float_vector(x))
        total = one_number(self.total, "`total` of the Simplex", jnp).astype(ones.dtype)
        return Knapsack(ones, total, jnp.zeros_like(ones), jnp.full_like(ones, jnp.inf))

    def _per_row(self, rows: ArrayLike, xp: Any) -> "Simplex":
        return Simplex(one_per_row(self.total, rows, "`total`", xp))

    def _tightest_rows(self) -> list[Any]:
        return [np.argmin(self.total), np.argmax(self.total)]

    def _check_values(self, x: PyTree, owner: str) -> None:
        name = f"`total` of {owner}"
        if not is_traced(self) and not 0 <= one_number(self.total, name, np) < np.inf:
            raise ValueError(
                f"{name} is {self.total}, which leaves the simplex empty. Pass a finite number "
                "from 0 up."
            )
