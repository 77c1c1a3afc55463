"""Frank-Wolfe directions."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.trees import select
from nmjax.minimization.blocks.moves import (
    Move,
    from_newton_step,
    projected_gradient,
    towards,
    within,
)
from nmjax.minimization.blocks.product import BlockSet
from nmjax.minimization.blocks.sweep import BlockDescent
from nmjax.minimization.blocks.views import View
from nmjax.minimization.evaluation import Evaluation, inner, slope_rounding
from nmjax.minimization.line_search import LineSearch, Quadratic
from nmjax.sets import ConvexSet
from nmjax.sets.knapsack import Knapsack, cheapest


class FrankWolfe(BlockDescent):
    """Each block searches towards the point of its set that is lowest along the gradient.

    It is proved to converge with `Quadratic`, the default `search`. Where a set is unbounded along
    the gradient, or rounding hides the slope, the block takes a projected gradient step instead.
    The other keyword options are those of `BlockGradient`.

    Args:
        away_steps: Whether a block in a `Box`, `Simplex` or `BoxHyperplane` may instead move away
            from the highest vertex of its face, when that is steeper. Without this, the method
            zigzags towards a solution on a face, and gains only a few digits.
    """

    search: LineSearch = eqx.field(default=Quadratic(), kw_only=True)
    away_steps: bool = eqx.field(static=True, default=True, kw_only=True)

    def _check_set(self, feasible: BlockSet, point: Array, name: str) -> None:
        kind = type(feasible.feasible)
        if kind.linear_oracle is ConvexSet.linear_oracle:
            raise TypeError(
                f"FrankWolfe needs a `linear_oracle`, which the {kind.__name__} of {name} lacks. "
                "Define one, or use nm.BlockGradient()."
            )

    def _move(self, view: View, feasible: BlockSet, at: Evaluation, gradient_step: Scalar) -> Move:
        vertex = feasible.linear_oracle(at.gradient)
        move = towards(at.point, vertex, inner(at.gradient, vertex - at.point))
        knapsack = feasible.knapsack(at.point)
        if self.away_steps and knapsack is not None:
            away = _away(knapsack, at)
            move = select(jnp.isfinite(away.slope) & (away.slope < move.slope), away, move)
        reliable = jnp.isfinite(move.slope) & (move.slope < -slope_rounding(at))
        move = apply_if(~reliable, lambda _: projected_gradient(feasible, at, gradient_step), move)
        return from_newton_step(move, view, at.point)


def _away(knapsack: Knapsack, at: Evaluation) -> Move:
    """Away from the highest vertex of the smallest face that holds the point.

    No list of past vertices is needed: Bashiri and Zhang (2017), NeurIPS 30.
    """
    direction = at.point - cheapest(knapsack.face(at.point), -at.gradient)
    return within(knapsack, at.point, direction, inner(at.gradient, direction))
