"""Truncated Newton on products with the Hessian."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.checks import check_count
from nmjax.core.loops import while_loop
from nmjax.core.scale import largest, usable
from nmjax.minimization.descent import inner
from nmjax.minimization.line_search import Armijo, LineSearch
from nmjax.minimization.newton_like import NewtonLike
from nmjax.minimization.objective import Evaluation, Objective, radius_of
from nmjax.rules import MaxOfRecent, Rule

# No inner step moves further than this multiple of the point's size.
_REACH = 100


class _Conjugate(NamedTuple):
    step: Array
    remainder: Array
    direction: Array
    squared: Scalar  # The remainder's squared norm.
    products: Scalar


class NewtonCG(NewtonLike):
    r"""Truncated Newton, without bounds or on a `Box`. It never forms the Hessian.

    Conjugate gradients solve the Newton equations, more exactly as the gradient falls. Where they
    meet negative curvature they take one last step downhill, as long as if it were positive.

    Grippo, Lampariello and Lucidi (1989), J. Optim. Theory Appl. 60, 401-419.

    Args:
        max_products: The cap on the products with the Hessian in one step.
        rule: The nonmonotone rule.
        search: The line search.
    """

    max_products: int = eqx.field(static=True, default=500, kw_only=True)
    rule: Rule = eqx.field(default=MaxOfRecent(10), kw_only=True)
    search: LineSearch = eqx.field(default=Armijo(), kw_only=True)
    default_steps: ClassVar[int] = 2000

    def __check_init__(self) -> None:
        check_count("max_products", self.max_products)

    def _blank_model(self, system: Objective) -> None:
        self._check_set(system)

    def _newton_step(
        self,
        system: Objective,
        at: Evaluation,
        free: Array | bool,
        gradient_step: Scalar,
        model: None,
    ) -> tuple[Array, Scalar]:
        _, hessian = jax.linearize(jax.grad(system.fn), at.point)
        gradient = jnp.where(free, at.gradient, 0)
        # With a right-hand side of size 1, no square below overflows or underflows.
        size = largest(gradient)
        downhill = -gradient / usable(size)
        reach = _REACH * radius_of(at.point) / usable(size)
        squared = inner(downhill, downhill)
        target = squared * jnp.clip(size / system.size, 1e-8, 1e-2)
        # Rounding costs an ill-conditioned system several times the steps that theory needs.
        limit = min(self.max_products, 5 * gradient.size)

        def improve(state: _Conjugate) -> _Conjugate:
            image = jnp.where(free, hessian(state.direction), 0)
            curvature = inner(state.direction, image)
            length = state.squared / jnp.abs(curvature)
            longest = reach / largest(state.direction)
            regular = (curvature > 0) & (length > 0) & (length < longest)
            # Where the Hessian is not finite, the step so far or the gradient has to do.
            otherwise = jnp.where(state.products == 0, gradient_step, 0)
            length = jnp.where(length > 0, jnp.minimum(length, longest), otherwise)
            remainder = state.remainder - length * image
            squared = jnp.where(regular, inner(remainder, remainder), 0)
            return _Conjugate(
                state.step + length * state.direction,
                remainder,
                remainder + squared / state.squared * state.direction,
                squared,
                state.products + 1,
            )

        first = _Conjugate(jnp.zeros_like(downhill), downhill, downhill, squared, jnp.int32(0))
        last = while_loop(lambda s: (s.squared > target) & (s.products < limit), improve, first)
        return size * last.step, last.products
