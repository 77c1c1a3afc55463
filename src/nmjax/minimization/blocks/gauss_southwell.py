"""Directions that move the pair of variables that most violates optimality."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest
from nmjax.minimization.blocks.moves import Move, from_newton_step, within
from nmjax.minimization.blocks.product import BlockSet
from nmjax.minimization.blocks.sweep import BlockDescent
from nmjax.minimization.blocks.views import View
from nmjax.minimization.evaluation import Evaluation, inner
from nmjax.minimization.line_search import LineSearch, Quadratic
from nmjax.sets.knapsack import Knapsack


class GaussSouthwell(BlockDescent):
    r"""Each step moves two variables of a block, along $e_i / a_i - e_j / a_j$.

    Among the variables with room to move, $i$ has the least and $j$ the largest
    $\nabla_k f / a_k$, where $a$ holds the coefficients of a `BoxHyperplane` or a `Simplex`.
    A variable outside the equality, as in a `Box`, moves alone.

    It is proved to converge with `Quadratic`, the default `search`. The keyword options are those
    of `BlockGradient`, but `repeats` is by default half the size of the block.
    """

    search: LineSearch = eqx.field(default=Quadratic(), kw_only=True)

    def _default_repeats(self, size: int) -> int:
        return max(size // 2, 1)

    def _check_set(self, feasible: BlockSet, point: Array, name: str) -> None:
        if feasible.knapsack(point) is None:
            raise TypeError(
                f"GaussSouthwell needs a BoxHyperplane, a Simplex or a Box, but {name} has a "
                f"{type(feasible.feasible).__name__}. Use nm.BlockGradient()."
            )

    def _move(self, view: View, feasible: BlockSet, at: Evaluation, gradient_step: Scalar) -> Move:
        knapsack = feasible.knapsack(at.point)
        assert knapsack is not None
        pair, single = _best_pair(knapsack, at), _best_single(knapsack, at)
        direction = jnp.where(inner(at.gradient, pair - single) < 0, pair, single)
        move = within(knapsack, at.point, direction, inner(at.gradient, direction))
        return from_newton_step(move, view, at.point)


def _best_pair(knapsack: Knapsack, at: Evaluation) -> Array:
    """The direction, with a largest entry of 1 whatever the scale of the equality; or zero."""
    # A variable a mere rounding from its bound would be picked again and again, to no effect.
    margin = jnp.finfo(at.point.dtype).eps * jnp.minimum(largest(at.point), 1)
    narrower = knapsack._replace(lower=knapsack.lower + margin, upper=knapsack.upper - margin)
    rising, falling = narrower.movable(at.point)
    price = knapsack.per_share(at.gradient)
    buying, selling = jnp.where(rising, price, jnp.inf), jnp.where(falling, price, -jnp.inf)
    i, j = jnp.argmin(buying), jnp.argmax(selling)
    index = jnp.arange(price.size)
    share = jnp.minimum(jnp.abs(knapsack.a[i]), jnp.abs(knapsack.a[j]))
    shares = jnp.where(index == i, share, jnp.where(index == j, -share, 0))
    return jnp.where(buying[i] < selling[j], knapsack.per_share(shares), 0)


def _best_single(knapsack: Knapsack, at: Evaluation) -> Array:
    """The steepest variable outside the equality, as a unit vector; or zero."""
    room = jnp.where(at.gradient > 0, at.point > knapsack.lower, at.point < knapsack.upper)
    pull = jnp.where(room & (knapsack.a == 0), -at.gradient, 0)
    return jnp.where(jnp.arange(pull.size) == jnp.argmax(jnp.abs(pull)), jnp.sign(pull), 0)
