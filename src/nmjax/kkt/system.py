r"""The one KKT system that every equilibrium problem lowers to.

With $z = (x, \lambda, \nu)$ it is a complementarity problem on a box: $K(z)$ is
$(F(x) + \nabla_y g^T \lambda + \nabla_y h^T \nu, -g, -h)$, and each $K_i$ vanishes unless $z_i$ is
on a bound, where it has the sign that pushes against the bound.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.batching import in_chunks
from nmjax.core.system import System
from nmjax.core.trees import Layout, frozen, ravel
from nmjax.equations.form import EquationForm
from nmjax.kkt.convexity import Convexity, known_convexity
from nmjax.kkt.evidence import conflict
from nmjax.kkt.fitting import fit_multipliers
from nmjax.kkt.forms import FORMS
from nmjax.kkt.function import KKTFunction, evaluate, linearized
from nmjax.kkt.multipliers import MultiplierLayout, Multipliers
from nmjax.kkt.residual import Yardstick
from nmjax.kkt.saddles import NEARLY_SOLVED, is_saddle
from nmjax.kkt.scaled import Scaled, Scaling, inset, scaling_at
from nmjax.kkt.sizes import grown, sizes_at_start
from nmjax.linear.algebra import Algebra
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.dependence import is_constant
from nmjax.linear.matrix import Linearization, with_unit_rows
from nmjax.linear.plateaus import off_plateaus
from nmjax.linear.probing import finite
from nmjax.linear.solver import LinearSolver
from nmjax.sets.box import Box, clip

KKT_PROBLEMS = "games, QVIs, complementarity problems and minimisations with `ineq` or `eq`"

# A cold start on or outside a bound is moved this far inside, relative to its size.
_INSET = 1e-2
# At a solution, an unknown further than this from its bound is free, in the residual's units.
_CLEAR = 1e-2
# At the start a slack constraint may have a multiplier, since it may bind at the solution.
_LENIENT = 1e-3


class KKTSystem(System):
    """$K$ with its start. The system's points are in the units of the `scaling` at the start."""

    function: KKTFunction
    algebra: Algebra = eqx.field(static=True)
    box: tuple[Array, Array]  # In the user's units.
    scaling: Scaling
    yardstick: Yardstick
    first: Linearization  # Raw, at the start.
    given: Array  # The variables of `x0`. The start lies inside the bounds.
    start: Array
    layout: MultiplierLayout = eqx.field(static=True)
    tol: Scalar  # From this residual down, a solver must know whether it is at a saddle.
    warm: bool = eqx.field(static=True)
    affine: bool = eqx.field(static=True)
    convexity: Convexity = eqx.field(static=True)

    def __init__(
        self,
        function: KKTFunction,
        x0: PyTree,
        bounds: tuple[Array, Array] | None,
        multipliers: Multipliers | None,
        linear_solver: LinearSolver | None = None,
        players: Any = None,
    ) -> None:
        x = frozen(ravel(x0))
        _, m, p = function.sizes
        parts = [function.ineq.like(), function.eq.like(), *[None if bounds is None else x0] * 2]
        self.function, self.layout = function, MultiplierLayout(Layout(tuple(parts)), players)
        lower, upper = Box()._flat(x) if bounds is None else bounds
        self.box = (
            jnp.concatenate([lower, np.repeat([0, -np.inf], [m, p]).astype(x.dtype)]),
            jnp.concatenate([upper, np.full(m + p, np.inf, x.dtype)]),
        )
        self.warm, self.tol = multipliers is not None, jnp.asarray(NEARLY_SOLVED, x.dtype)
        like = self.box[0]
        self.algebra = Algebra(function, like, like.size, linear_solver, function.own_solver)

        function, lower, upper = frozen((function, lower, upper))
        self.given, given = x, clip(x, lower, upper)
        if multipliers is None:
            x = jnp.where((lower < x) & (x < upper), x, inset(x, lower, upper, _INSET))
            duals = jnp.zeros(m + p, x.dtype)
            inside, x = x, _off_plateaus(function, x, lower, upper)
            given = jnp.where(x == inside, given, x)
        else:
            x, duals = given, self._warm_multipliers(multipliers).astype(x.dtype)
        algebra, point = self.algebra, jnp.concatenate([x, duals])
        self.first = first = linearized(function, point, algebra)
        self.affine = is_constant(lambda z: linearized(function, z, algebra).entries, point)
        quadratic = self.affine and algebra.dense and function.costs
        self.convexity = known_convexity(self.function, point) if quadratic else Convexity.UNKNOWN

        def units() -> tuple[Scaling, Yardstick]:
            sizes = sizes_at_start(function, first, given, lower, upper)
            scaling = scaling_at(function, first, sizes, lower == upper)
            return scaling, Yardstick.at(function, first, scaling)

        self.scaling, self.yardstick = in_chunks(units)
        self.start = self.first.point / self.scaling.unit

    def _warm_multipliers(self, multipliers: Multipliers) -> Array:
        old, new = (layout.parts.like()[:2] for layout in (multipliers._layout, self.layout))
        if Layout(old) != Layout(new):
            raise ValueError(
                f"The warm start has multipliers of shapes {Layout(old).shapes}, but the "
                f"constraints have shapes {Layout(new).shapes}. Pass `solution.x` as `x0`."
            )
        return finite(frozen(multipliers._flat)[: Layout(new).size])

    @property
    def has_bounds(self) -> bool:
        return self.layout.parts.like()[2] is not None

    @property
    def has_copies(self) -> bool:
        """Whether each player has its own multipliers on a shared constraint."""
        return any(jax.tree.leaves(kind.copies) for kind in self.layout.parts.like()[:2])

    @property
    def scaled(self) -> Scaled:
        return self.scaled_by(self.scaling)

    def scaled_by(self, scaling: Scaling) -> Scaled:
        constant = self.first.entries if self.affine else None
        saddle_free = not self.function.costs or self.convexity >= Convexity.CONVEX
        return Scaled(self.function, self.algebra, self.box, scaling, constant, saddle_free)

    def rescaled(self, raw: Linearization, old: Scaling, one_cost: bool = False) -> Scaling:
        """The scaling at a point that may lie far beyond the old one's sizes."""
        width = (self.box[1] - self.box[0])[: old.sizes.size]
        sizes = grown(self.function, raw, old.sizes, width)
        return scaling_at(self.function, raw, sizes, width == 0, one_cost)

    def favours_descent(self) -> Scalar | bool:
        """Whether Newton's method on the conditions is not even worth a try."""
        return False

    def raw_at(self, point: Array) -> Linearization:
        return self.first if point is self.start else self.scaled.raw_at(point)

    def at_given(self) -> Array:
        """The start, with its variables as near to `x0` as the bounds allow."""
        n = self.given.size
        return self.project(self.start.at[:n].set(self.given / self.scaling.unit[:n]))

    def fitted_start(self) -> Array:
        """`x0` with the multipliers that suit it, unless the functions are undefined there."""
        scaled = self.scaled
        point = fit_multipliers(scaled, self.at_given()[: self.given.size], _LENIENT)
        return jnp.where(jnp.all(jnp.isfinite(scaled.value(point))), point, self.start)

    def with_tolerance(self, tol: Scalar | float) -> "KKTSystem":
        return eqx.tree_at(lambda system: system.tol, self, jnp.asarray(tol, self.tol.dtype))

    def residual(self, raw: Linearization) -> Scalar:
        return self.yardstick.residual(self.function, raw, self.box)

    def as_equations(self, form: str) -> EquationForm:
        return FORMS[form](self)

    def operator(self, point: Array) -> Array:
        return self.scaled.value(point)

    def project(self, point: Array) -> Array:
        return self.scaled.project(point)

    def residual_at(self, point: Array) -> Scalar:
        return self.residual(self.raw_at(point))

    def is_saddle(self, point: Array) -> Scalar:
        raw = self.raw_at(point)
        return is_saddle(self.scaled, self.scaled.of(raw), self.residual(raw))

    def is_infeasible(self, point: Array) -> Scalar:
        if self.function.costs and point.size == self.function.x.size:
            return jnp.bool_(False)
        return conflict(self.scaled, point).shown

    def _held(self, point: Array, value: Array) -> tuple[Array, Array]:
        """The bounds that hold a solution. Rounding in a row cannot outweigh a clear gap."""
        scaled = self.scaled
        near = _CLEAR * self.yardstick.gap_unit(point * scaled.unit) / scaled.unit
        at_lower, at_upper = scaled.sides(point, value)
        return at_lower & (point - scaled.lower <= near), at_upper & (scaled.upper - point <= near)

    def conditions(self, point: Array) -> Array:
        scaled = self.scaled
        value = scaled.value(point)
        at_lower, at_upper = self._held(point, value)
        return jnp.where(
            at_lower, point - scaled.lower, jnp.where(at_upper, point - scaled.upper, value)
        )

    def solve_tangent(self, point: Array, rhs: Array) -> Array:
        still, at = frozen((self, point))
        held = jnp.logical_or(*still._held(at, still.operator(at)))
        solver = self.algebra.solver
        if not self.algebra.dense:
            matrix = with_unit_rows(still.scaled.of(still.raw_at(at)).matrix, held)
            return solve_consistent(solver, matrix, self.conditions, point, rhs)
        # Nothing is assumed in forming this one, so it can stand for the conditions themselves.
        raw = linearized(self.function, point * self.scaling.unit, self.algebra)
        matrix = with_unit_rows(self.scaled.of(raw).matrix, held)
        shortcut = self.scaled.reduced
        return solve_consistent(solver, frozen(matrix), matrix.__matmul__, point, rhs, shortcut)

    @property
    def _linear_solvers(self) -> tuple[str, str] | None:
        return self.algebra.names

    def unpack(self, point: Array) -> tuple[PyTree, Multipliers]:
        n, scaled = self.function.x.size, self.scaled
        x, *parts = jnp.split(point * scaled.unit, [n])
        if self.has_bounds:
            value = scaled.value(point)
            forces = jnp.abs(value) * scaled.scale
            parts += [jnp.where(at, forces, 0)[:n] for at in scaled.sides(point, value)]
        return self.function.x.unravel(x), Multipliers(jnp.concatenate(parts), self.layout)


def _off_plateaus(function: KKTFunction, x: Array, lower: Array, upper: Array) -> Array:
    def gradient(x: Array) -> Array:
        return evaluate(function, jnp.pad(x, (0, sum(function.sizes[1:]))))[: x.size]

    return off_plateaus(gradient, lambda y: clip(y, lower, upper), x)
