"""The straight or curved path of one step, and the search along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.minimization.evaluation import Evaluation, decrease_between, inner, slope_rounding
from nmjax.minimization.landscape import Landscape
from nmjax.minimization.line_search import LineSearch, Step


class Bend(NamedTuple):
    """A direction of negative curvature. With a `curvature` of 0 there is none."""

    vector: Array
    curvature: Scalar  # The second derivative along it.
    margin: Scalar  # A decrease along it that proves nothing; 0 if any will do.


class Direction(NamedTuple):
    vector: Array
    slope: Scalar
    largest: Scalar | float = jnp.inf  # The largest step size to try.
    products: Scalar | int = 0  # With the Hessian, spent on finding it.
    bend: Bend | None = None


def search_along(
    search: LineSearch, system: Landscape, at: Evaluation, direction: Direction, slack: Scalar
) -> Step:
    r"""Search along $x + t s + \sqrt{t}\,d$, bent by the projection where it leaves the set.

    With $t = \alpha^2$ and the slope $\nabla f^T s + d^T H d / 2$, Armijo's test is that of the
    curvilinear search of Ferris, Lucidi and Roma (1996). Without a bend $d$ the path is a line.
    """
    vector, slope, bend = direction.vector, direction.slope, direction.bend
    squared_norm = inner(vector, vector)
    if bend is not None:
        bent = bend.curvature < 0
        slope += bend.curvature / 2
        squared_norm += bent * inner(bend.vector, bend.vector)

    def trial(size: Scalar) -> tuple[Scalar, Evaluation]:
        point, doubt = at.point + size * vector, jnp.zeros_like(size)
        linear = size * direction.slope if system.curved else None
        if bend is not None:
            root = jnp.where(bent, jnp.sqrt(size), 0)
            point += root * bend.vector
            doubt = root * bend.margin + (bent & system.curved) * slope_rounding(at)
        new = system.evaluate(system.project(point))
        if bend is not None and linear is not None:
            linear = jnp.where(bent, inner(at.gradient, new.point - at.point), linear)
        return decrease_between(at, new, linear, jnp.abs(system.first.value)) - doubt, new

    def slope_at(new: Evaluation) -> Scalar:
        if system.curved:
            straight = direction.slope + inner(new.gradient - at.gradient, vector)
        else:
            straight = inner(new.gradient, system.unblocked(new.point, vector))
        return straight if bend is None else jnp.where(bent, jnp.nan, straight)

    return search._run(
        trial,
        at,
        slope=slope,
        squared_norm=system.unit * squared_norm,
        slack=slack,
        largest=direction.largest,
        slope_at=slope_at,
    )
