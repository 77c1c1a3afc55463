"""The search through the pieces that meet at a point, for one on which the cost falls.

A piece's multipliers serve every piece that differs from it only where they have the right sign. So
the search branches only on pairs whose multiplier has been negative, depth first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar


class Branches(NamedTuple):
    depth: Array  # Of each pair in the tree, or 0.
    turned: Array  # Whether it is on its second branch.

    @classmethod
    def none(cls, count: int) -> "Branches":
        return cls(jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))

    def after(self, negative: Array) -> tuple["Branches", Array, Scalar]:
        """When a piece proves stationary: also the pair to switch, and whether none is left."""
        new = negative & (self.depth == 0)
        deeper = jnp.max(self.depth, initial=0) + jnp.cumsum(new, dtype=jnp.int32)
        depth = jnp.where(new, deeper, self.depth)
        top = jnp.max(jnp.where(self.turned, 0, depth), initial=0)
        kept, switch = depth <= top, (depth == top) & (top > 0)
        return Branches(jnp.where(kept, depth, 0), kept & (self.turned | switch)), switch, top == 0
