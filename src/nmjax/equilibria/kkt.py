r"""The one KKT system that every equilibrium problem lowers to.

With $z = (x, \lambda, \nu)$ it is a complementarity problem on a box: $K(z)$ is
$(F(x) + \nabla_y g^T \lambda + \nabla_y h^T \nu, -g, -h)$, and each $K_i$ vanishes unless $z_i$ is
on a bound, where it has the sign that pushes against the bound.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.dense import LinearMap, factor_shifted
from nmjax.core.jacobian import DENSE_LIMIT, Linearization, finite, linearize
from nmjax.core.krylov import solve_iteratively
from nmjax.core.problem import System
from nmjax.core.scale import residual_unit, usable
from nmjax.core.solver import Solver
from nmjax.core.trees import Layout, frozen, ravel, trace
from nmjax.equations.form import EquationForm
from nmjax.equilibria.multipliers import Constraints, MultiplierLayout, Multipliers
from nmjax.sets.box import Box, clip

# A cold start on or outside a bound is moved this far inside, relative to its size.
_INSET = 1e-2

Model = Callable[[Array, Array], tuple[Scalar, Constraints, Constraints]]
"""From flat `y` and `x` to `(potential, ineq, eq)`. $F$ is the potential's `y`-gradient at `x`."""


class Flat(NamedTuple):
    """A pytree of constraint values that is already in one vector."""

    vector: Array
    like: PyTree


def _shapes(values: PyTree) -> PyTree:
    return values.like if isinstance(values, Flat) else values


def _values(values: PyTree) -> PyTree:
    return values.vector if isinstance(values, Flat) else values


class KKTFunction(eqx.Module):
    """$K$ in the user's units, and how its Newton systems are solved."""

    x: eqx.AbstractVar[Layout]
    ineq: eqx.AbstractVar[Layout]
    eq: eqx.AbstractVar[Layout]

    structured: ClassVar[bool] = False  # Whether `factor` is direct without a whole Jacobian.

    @abc.abstractmethod
    def __call__(self, point: Array) -> Array: ...

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.x.size, self.ineq.size, self.eq.size

    @property
    def dense(self) -> bool:
        """Whether the Jacobian is formed, unless the solver says otherwise."""
        return not self.structured and sum(self.sizes) <= DENSE_LIMIT

    def factor(
        self, system: "KKTSystem", here: Linearization, held: Array, shift: Array
    ) -> LinearMap:
        """Solves with the scaled Jacobian plus `diag(shift)`, whose `held` rows are unit rows."""
        if here.matrix is not None:
            eye = jnp.eye(len(held), dtype=bool)
            shifted = here.matrix + jnp.where(eye, shift, 0)
            return factor_shifted(jnp.where(held[:, None], eye, shifted))
        matvec = here.matvec(system.value)
        rows = usable(here.row_sizes(system.value, jnp.ones_like(shift)) + shift)
        accuracy = float(jnp.finfo(shift.dtype).eps) ** 0.5

        def scaled(step: Array) -> Array:
            return jnp.where(held, step, (matvec(step) + shift * step) / rows)

        return lambda rhs: solve_iteratively(
            scaled, rhs, jnp.where(held, rhs, rhs / rows), accuracy, max_products=600
        )

    def solve_tangent(self, system: "KKTSystem", point: Array, rhs: Array) -> Array:
        return System.solve_tangent(system, point, rhs)


class ModelFunction(KKTFunction):
    """$K$ by one reverse pass through the Lagrangian of a `Model`."""

    model: Callable[[Array, Array], tuple[Scalar, Array, Array]]
    x: Layout
    ineq: Layout
    eq: Layout

    def __init__(self, model: Model, x0: PyTree) -> None:
        self.x = Layout(x0)
        layouts: list[Layout] = []

        def flat_model(y: Array, x: Array) -> tuple[Scalar, Array, Array]:
            potential, *constraints = model(y, x)
            layouts.extend(Layout(Constraints(*map(_shapes, kind))) for kind in constraints)
            ineq, eq = (ravel([*map(_values, kind)], x.dtype) for kind in constraints)
            return potential, ineq, eq

        self.model = trace(flat_model, *[ravel(x0)] * 2)
        self.ineq, self.eq = layouts

    def __call__(self, point: Array) -> Array:
        x = point[: self.x.size]
        return kkt_rows(lambda y: self.model(y, x), point, x.size)


def kkt_rows(functions: Callable[[Array], Sequence[Any]], point: Array, size: int) -> Array:
    """$K$ for `functions(y) = (cost, ineq, eq)`, at `size` variables and then their multipliers."""
    variables, multipliers = jnp.split(point, [size])

    def lagrangian(y: Array) -> tuple[Scalar, Array]:
        cost, *parts = functions(y)
        constraints = jnp.concatenate(parts)
        return cost + jnp.sum(multipliers * constraints), constraints

    gradient, constraints = jax.grad(lagrangian, has_aux=True)(variables)
    return jnp.concatenate([gradient, -constraints])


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
        here = _linearize(fixed, start, function.dense)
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

    def default_solver(self) -> Solver:
        from nmjax.equilibria.default import default_solver

        return default_solver(self)

    def as_equations(self, form: str) -> EquationForm:
        from nmjax.equilibria.forms import FORMS

        return FORMS[form](self)

    def value(self, point: Array) -> Array:
        return _evaluate(self.function, point * self.unit) / self.scale

    def linearize(self, point: Array, dense: bool) -> Linearization:
        if point is self.start and dense == self.function.dense:
            return self.first
        return self._scaled(point, _linearize(self.function, point * self.unit, dense))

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


# Under their own `jit`, these are differentiated and lowered once for all their callers.
@eqx.filter_jit
def _evaluate(function: KKTFunction, point: Array) -> Array:
    return function(point)


@eqx.filter_jit
def _linearize(function: KKTFunction, point: Array, dense: bool) -> Linearization:
    return linearize(function, point, dense)
