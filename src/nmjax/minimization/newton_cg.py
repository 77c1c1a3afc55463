"""Truncated Newton on products with the Hessian."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.checks import check_count
from nmjax.core.loops import while_loop
from nmjax.core.scale import largest, safe_divisor
from nmjax.minimization.evaluation import Evaluation, inner, radius_of
from nmjax.minimization.line_search import Armijo, LineSearch
from nmjax.minimization.newton_like import NewtonLike
from nmjax.minimization.objective import Objective
from nmjax.minimization.path import Bend
from nmjax.minimization.watchdog import Watchdog
from nmjax.rules import MaxOfRecent, Rule

# No inner step moves further than this multiple of the point's size.
_REACH = 100


class _Conjugate(NamedTuple):
    step: Array
    remainder: Array
    direction: Array
    squared: Scalar  # The remainder's squared norm.
    products: Scalar
    curvature: Scalar  # Along `direction`, once that is a bend and the iteration is over; else 0.


class NewtonCG(NewtonLike):
    r"""Truncated Newton, without bounds or on a `Box`. It never forms the Hessian.

    Conjugate gradients solve the Newton equations, more exactly as the gradient falls. Where they
    meet a direction $d$ of negative curvature, the search follows the curve
    $x + \alpha^2 s + \alpha d$, with $s$ the step so far. At a stationary point it looks for such
    a direction afresh, and so leaves saddles and maxima.

    Grippo, Lampariello and Lucidi (1989), J. Optim. Theory Appl. 60, 401-419; Lucidi, Rochetich
    and Roma (1998), SIAM J. Optim. 8, 916-939.

    Args:
        max_products: The cap on the products with the Hessian in one step.
        rule: The nonmonotone rule.
        search: The line search.
        watchdog: A `Watchdog`, to take short steps with no search.
    """

    max_products: int = eqx.field(static=True, default=500, kw_only=True)
    rule: Rule = eqx.field(default=MaxOfRecent(10), kw_only=True)
    search: LineSearch = eqx.field(default=Armijo(), kw_only=True)
    watchdog: Watchdog | None = eqx.field(default=None, kw_only=True)
    default_steps: ClassVar[int] = 2000

    def __check_init__(self) -> None:
        check_count("max_products", self.max_products)

    @property
    def _leaves_saddles(self) -> bool:
        return True

    def _blank_model(self, system: Objective) -> None:
        self._check_set(system)
        if system.hessian_mode is None:
            raise TypeError(
                "NewtonCG needs second derivatives of the objective, and JAX cannot take them. "
                "Use nm.LBFGS()."
            )

    def _newton_step(
        self,
        system: Objective,
        at: Evaluation,
        free: Array | bool,
        gradient_step: Scalar,
        model: None,
    ) -> tuple[Array, Scalar, Bend]:
        hessian = jax.linearize(system.gradient, at.point)[1]
        gradient = jnp.where(free, at.gradient, 0)
        # With a right-hand side of size 1, no square below overflows or underflows.
        size = largest(gradient)
        downhill = -gradient / safe_divisor(size)
        reach = _REACH * radius_of(at.point) / safe_divisor(size)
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
            # A bend is as long as the step would be if its curvature were positive.
            along_bend = (size * length) ** 2 * curvature
            bends = (along_bend < 0) & (along_bend > -jnp.inf)
            conjugate = remainder + squared / state.squared * state.direction
            return _Conjugate(
                state.step + jnp.where(bends, 0, length) * state.direction,
                remainder,
                jnp.where(bends, length * state.direction, conjugate),
                squared,
                state.products + 1,
                jnp.where(bends, along_bend, 0),
            )

        zero = jnp.zeros_like(size)
        first = _Conjugate(0 * downhill, downhill, downhill, squared, jnp.int32(0), zero)
        last = while_loop(lambda s: (s.squared > target) & (s.products < limit), improve, first)
        bend = Bend(jnp.where(last.curvature < 0, size * last.direction, 0), last.curvature, zero)
        return size * last.step, last.products, bend
