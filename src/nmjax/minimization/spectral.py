"""The spectral projected gradient method."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from nmjax.minimization.descent import Descent, Secant
from nmjax.minimization.evaluation import Evaluation, inner, slope_rounding
from nmjax.minimization.line_search import Armijo, LineSearch
from nmjax.minimization.objective import Objective
from nmjax.minimization.path import Direction
from nmjax.minimization.watchdog import Watchdog
from nmjax.rules import MaxOfRecent, Rule


class SpectralGradient(Descent):
    r"""Projected gradient with the Barzilai-Borwein step, on any convex set.

    It searches along $P(x - \lambda \nabla f) - x$, with $\lambda = s^T s / s^T y$ from the last
    step $s$ and the change $y$ of the gradient. Those steps often go uphill, so the method needs
    a nonmonotone rule.

    Birgin, Martínez and Raydan (2000), SIAM J. Optim. 10, 1196-1211.

    Args:
        rule: The nonmonotone rule.
        search: The line search.
        watchdog: A `Watchdog`, to take short steps with no search.
        leave_saddles: Whether to go on from a saddle. If not, it ends there with `SADDLE`.
    """

    rule: Rule = eqx.field(default=MaxOfRecent(10), kw_only=True)
    search: LineSearch = eqx.field(default=Armijo(), kw_only=True)
    watchdog: Watchdog | None = eqx.field(default=None, kw_only=True)
    leave_saddles: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def _leaves_saddles(self) -> bool:
        return self.leave_saddles

    def _direction(
        self, system: Objective, at: Evaluation, gradient_step: Scalar, model: None, use: Scalar
    ) -> Direction:
        vector = -system.projected_gradient(at.point, gradient_step * at.gradient)
        slope = inner(at.gradient, vector)
        if system.curved:
            # The gradient across the set's surface drowns a small slope in rounding. This bound
            # on the slope is exact while the point stays on one face.
            bound = -inner(vector, vector) / gradient_step
            slope = jnp.where(slope >= bound - slope_rounding(at), bound, slope)
        return Direction(vector, slope, 1.0 if system.constrained else jnp.inf)

    def _gradient_step(self, secant: Secant) -> Scalar:
        return inner(secant.step, secant.step) / secant.curvature
