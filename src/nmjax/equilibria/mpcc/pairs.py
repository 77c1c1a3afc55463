r"""Complementarity as pairs of numbers that are not negative, of which one must be zero.

A variable $l \le x \le u$ is complementary to $F$ if $F = a - b$ for slacks $a, b \ge 0$, and each
of the pairs $(x - l, a)$ and $(u - x, b)$ holds a zero. To choose that zero in every pair is to
choose a *piece*, which is an ordinary program. A pair of two zeros is *biactive*.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.core.scale import safe_divisor
from nmjax.equilibria.mpcc import options

Box = tuple[Array, Array]


class Pairs:
    """Where they lie in a point. A piece says of each pair whether the gap is its zero."""

    def __init__(
        self, paired: np.ndarray, bounded: np.ndarray, owners: np.ndarray, size: int
    ) -> None:
        """Of `size` variables, those at `paired` may be `bounded`: a row for each side."""
        self.paired = paired
        sides, self.rows = np.nonzero(bounded)
        self.is_lower, self.variables = sides == 0, paired[self.rows]
        self.signs = np.where(self.is_lower, 1, -1).astype(np.int8)
        self.count, self.owners = sides.size, np.unique(owners[self.rows], return_inverse=True)[1]
        self.slacks = slice(size, size + self.count)

    def bounds(self, box: Box) -> Array:
        """Those that the gaps are measured from. Some may be infinite."""
        return jnp.where(self.is_lower, box[0][self.variables], box[1][self.variables])

    def members(self, point: Array, bounds: Array) -> tuple[Array, Array]:
        """The gaps and the slacks."""
        return (point[self.variables] - bounds) * self.signs, point[self.slacks]

    def in_units(self, point: Array, box: Box, unit: Array) -> tuple[Array, Array]:
        gaps, slacks = self.members(point, self.bounds(box))
        return gaps / unit[self.variables], slacks / unit[self.slacks]

    def product_units(self, unit: Array, box: Box) -> Array:
        """One for all pairs, but for those of an owner whose products are far smaller.

        The plain sum of the products is a duality gap, which is convex for monotone followers.
        With a unit for each pair it would not be.
        """
        live = jnp.isfinite(self.bounds(box))
        own = jnp.where(live, unit[self.variables] * unit[self.slacks], 0)
        most = jax.ops.segment_max(own, self.owners, self.owners.max(initial=0) + 1)
        mean = jnp.sum(own) / jnp.sum(live)
        return safe_divisor(jnp.minimum(options.SPREAD * most, mean))[self.owners]

    def balance(self, slacks: Array) -> Array:
        """$a - b$ for each paired variable."""
        return jnp.zeros(self.paired.size, slacks.dtype).at[self.rows].add(self.signs * slacks)

    def nearest_piece(self, point: Array, box: Box, unit: Array) -> Array:
        gaps, slacks = self.in_units(point, box, unit)
        width = ((box[1] - box[0]) / unit)[self.variables]
        return ((gaps < slacks) & (2 * gaps < width)) | (width == 0)

    def box_of(self, piece: Array, box: Box) -> Box:
        """With the zero of each pair fixed."""
        lower, upper = box

        def held(side: np.ndarray) -> Array:
            return jnp.zeros(lower.size, bool).at[self.variables[side]].set(piece[side])

        upper = upper.at[self.slacks].set(jnp.where(piece, upper[self.slacks], 0))
        return (
            jnp.where(held(~self.is_lower), upper, lower),
            jnp.where(held(self.is_lower), lower, upper),
        )

    def multipliers(self, piece: Array, rows: Array, box: Box) -> Array:
        """Of the zeros, from the `rows` of $K$. Below zero, the cost falls as that one rises."""
        of_gaps = jnp.where(box[0] < box[1], rows, 0)[self.variables] * self.signs
        return jnp.where(piece, of_gaps, rows[self.slacks])
