r"""The one KKT system that every equilibrium problem lowers to.

With $z = (x, \lambda, \nu)$ it is a complementarity problem on a box: $K(z)$ is
$(F(x) + \nabla_y g^T \lambda + \nabla_y h^T \nu, -g, -h)$, and each $K_i$ vanishes unless $z_i$ is
on a bound, where it has the sign that pushes against the bound.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.scale import residual_unit, usable
from nmjax.core.system import System
from nmjax.core.trees import Layout, frozen, ravel
from nmjax.equations.form import EquationForm
from nmjax.kkt.forms import FORMS
from nmjax.kkt.function import KKTFunction, evaluate, linearized
from nmjax.kkt.multipliers import MultiplierLayout, Multipliers
from nmjax.linear.jacobian import Linearization, finite
from nmjax.sets.box import Box, clip

# A cold start on or outside a bound is moved this far inside, relative to its size.
_INSET = 1e-2


class KKTSystem(System):
    """$K$ with its rows and multipliers scaled to be of order 1 at the start."""

    function: KKTFunction
    lower: Array
    upper: Array
    start: Array
    scale: Array  # The user's K over ours.
    unit: Array  # The user's point over ours: 1 for x.
    size: Array  # Of each of the user's rows at the start.
    first: Linearization  # At the start.
    layout: MultiplierLayout = eqx.field(static=True)
    warm: bool = eqx.field(static=True)

    def __init__(
        self,
        function: KKTFunction,
        x0: PyTree,
        bounds: tuple[Array, Array] | None,
        multipliers: Multipliers | None,
        players: Any = None,
    ) -> None:
        x = frozen(ravel(x0))
        n, m, p = function.sizes
        parts = [function.ineq.like(), function.eq.like(), *[None if bounds is None else x0] * 2]
        self.function, self.layout = function, MultiplierLayout(Layout(tuple(parts)), players)
        lower, upper = Box()._flat(x) if bounds is None else bounds
        self.lower = jnp.concatenate([lower, np.repeat([0, -np.inf], [m, p]).astype(x.dtype)])
        self.upper = jnp.concatenate([upper, np.full(m + p, np.inf, x.dtype)])
        self.warm = multipliers is not None

        lower, upper = frozen((lower, upper))
        if multipliers is None:
            inside = inset(x, lower, upper, _INSET)
            x = jnp.where((lower < x) & (x < upper), x, inside)
            duals = jnp.zeros(m + p, x.dtype)
        else:
            x, duals = clip(x, lower, upper), self._warm_multipliers(multipliers)
        start = jnp.concatenate([x, duals])

        fixed = frozen(function)
        here = linearized(fixed, start, function.dense)
        is_x = np.arange(n + m + p) < n
        slopes = here.row_sizes(fixed, jnp.asarray(is_x, x.dtype))
        values = finite(jnp.abs(here.value)) / jnp.maximum(jnp.max(jnp.abs(x)), 1)
        # A constraint far from its boundary is no larger for that, unless its slope is no guide.
        size = jnp.maximum(slopes, values * np.where(is_x, 1, 1e-2).astype(x.dtype))
        cost_size = usable(jnp.max(size[:n]))
        self.size = usable(size, jnp.where(is_x, cost_size, 1))
        self.scale = jnp.where(is_x, cost_size, self.size)
        self.unit = cost_size / self.scale
        self.first = self._scaled(start / self.unit, here)
        self.start = self.first.point

    def _warm_multipliers(self, multipliers: Multipliers) -> Array:
        old, new = (layout.parts.like()[:2] for layout in (multipliers._layout, self.layout))
        if Layout(old) != Layout(new):
            raise ValueError(
                f"The warm start has multipliers of shapes {Layout(old).shapes}, but the "
                f"constraints have shapes {Layout(new).shapes}. Pass `solution.x` as `x0`."
            )
        flat = frozen(multipliers._flat)[: Layout(new).size]
        return finite(flat).astype(self.lower.dtype)

    @property
    def has_bounds(self) -> bool:
        return self.layout.parts.like()[2] is not None

    def as_equations(self, form: str) -> EquationForm:
        return FORMS[form](self)

    def value(self, point: Array) -> Array:
        return evaluate(self.function, point * self.unit) / self.scale

    def operator(self, point: Array) -> Array:
        return self.value(point)

    def project(self, point: Array) -> Array:
        return clip(point, self.lower, self.upper)

    def residual_at(self, point: Array) -> Scalar:
        return self.residual(self.linearize(point, self.function.dense))

    def linearize(self, point: Array, dense: bool) -> Linearization:
        if point is self.start and dense == self.function.dense:
            return self.first
        return self._scaled(point, linearized(self.function, point * self.unit, dense))

    def _scaled(self, point: Array, here: Linearization) -> Linearization:
        matrix = None if here.matrix is None else here.matrix * self.unit / self.scale[:, None]
        return Linearization(point, here.value / self.scale, matrix)

    def natural(self, point: Array, value: Array) -> Array:
        """`point - project(point - value)`, without its cancellation."""
        return jnp.clip(value, point - self.upper, point - self.lower)

    def residual(self, here: Linearization) -> Scalar:
        """The natural residual, in the units of `residual_unit`."""
        terms = here.row_sizes(self.value, jnp.abs(here.point)) + finite(jnp.abs(here.value))
        value = here.value * self.scale / residual_unit(self.size, terms * self.scale)
        # A multiplier counts as zero only if it is small in the user's units and in ours.
        stretch = jnp.maximum(self.unit, 1)
        return jnp.max(jnp.abs(self.natural(here.point, value / stretch) * stretch))

    def sides(self, point: Array, value: Array) -> tuple[Array, Array]:
        """Which variables are held at their lower and upper bounds: multiplier against slack."""
        at_lower = value >= point - self.lower
        return at_lower, ~at_lower & (value <= point - self.upper)

    def conditions(self, point: Array) -> Array:
        value = self.value(point)
        at_lower, at_upper = self.sides(point, value)
        return jnp.where(
            at_lower, point - self.lower, jnp.where(at_upper, point - self.upper, value)
        )

    def solve_tangent(self, point: Array, rhs: Array) -> Array:
        return self.function.solve_tangent(self, point, rhs)

    def unpack(self, point: Array) -> tuple[PyTree, Multipliers]:
        n = self.function.x.size
        parts = [(point * self.unit)[n:]]
        if self.has_bounds:
            value = self.value(point)
            parts += [
                jnp.where(at, jnp.abs(value) * self.scale, 0)[:n] for at in self.sides(point, value)
            ]
        return self.function.x.unravel(point[:n]), Multipliers(jnp.concatenate(parts), self.layout)


def inset(x: Array, lower: Array, upper: Array, depth: Scalar | float) -> Array:
    """The nearest point that is `depth` inside the bounds, relative to its size or their width."""
    x = clip(x, lower, upper)
    margin = jnp.minimum(
        depth * jnp.maximum(jnp.abs(x), 1), jnp.minimum(depth, 0.5) * (upper - lower)
    )
    return jnp.minimum(jnp.maximum(x, lower + margin), upper - margin)
