"""When a solve is over: the residual that earns success, and the evidence of unboundedness."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.scale import default_tolerance, largest, residual_unit, safe_divisor
from nmjax.core.solution import Status
from nmjax.core.system import give_up
from nmjax.kkt import options
from nmjax.kkt.convexity import Convexity
from nmjax.kkt.curvature import own_curvature
from nmjax.kkt.function import KKTFunction
from nmjax.kkt.scaling import Local, Scaled
from nmjax.linear.matrix import Linearization
from nmjax.linear.near_bounds import NearBounds, ways_to_near_bounds
from nmjax.linear.probing import finite


class ResidualScale(NamedTuple):
    """What the residual remembers of the start. All else is taken at the point itself."""

    start: Array
    sizes: Array  # Of the unknowns,
    rows: Array  # and of the rows.

    @classmethod
    def at(cls, function: KKTFunction, first: Linearization, sizes: Array) -> "ResidualScale":
        return cls(first.point, sizes, _terms(function, first, sizes))

    @property
    def floor(self) -> Array:
        """The size of an unknown that is zero."""
        return jnp.minimum(self.sizes, 1) * float(jnp.finfo(self.sizes.dtype).eps) ** 0.25

    def gap_unit(self, point: Array) -> Array:
        return jnp.clip(jnp.abs(point), self.floor, 1)

    def errors(self, function: KKTFunction, raw: Linearization, box: tuple[Array, Array]) -> Array:
        """Each row's value, or its unknown's distance to the bound that the row pushes it to."""
        # The allowance for rounding grows with the variables, but hardly with the multipliers, nor
        # without end: iterates that diverge would earn it too.
        n, size, floor = function.x.size, jnp.abs(raw.point), self.floor
        growth = jnp.max(size[:n] / self.sizes[:n], initial=1)
        growth = jnp.minimum(growth, default_tolerance(growth.dtype) ** -0.5)
        most = jnp.where(function.is_variable, jnp.inf, options.DIVERGING * growth * self.sizes)
        terms = _terms(function, raw, jnp.clip(size, floor, most))
        unit = jnp.clip(size, floor, 1)
        above, below = ((raw.point - bound) / unit for bound in box)
        # Next to a bound a row may be steeper than it was anywhere else, as a logarithm is.
        ways = ways_to_near_bounds(jnp.zeros_like(above), -above, -below, function.is_variable)
        ceiling = jnp.where(ways != 0, jnp.inf, jnp.maximum(self.rows, 1) * growth)
        value = raw.value / jnp.minimum(residual_unit(safe_divisor(terms), terms), ceiling)
        # A row that fades away as its unknown grows has underflowed, and is not solved.
        tiny = float(jnp.finfo(terms.dtype).tiny)
        nearly = (terms > 0) | (self.rows < tiny**0.5)
        faded = (terms < 1e6 * tiny) & (self.rows > 0)
        faded &= size > jnp.where(nearly, 1, 2) * jnp.abs(self.start) + floor
        errors = jnp.abs(jnp.clip(value, below, above))
        return jnp.where(faded & (above > 0) & (below < 0), jnp.inf, errors)

    def residual(
        self, function: KKTFunction, raw: Linearization, box: tuple[Array, Array]
    ) -> Scalar:
        errors = self.errors(function, raw, box)
        # XLA's maximum may pass over a NaN.
        return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, errors))


def _terms(function: KKTFunction, raw: Linearization, sizes: Array) -> Array:
    return raw.jacobian(function).row_sizes(sizes) + finite(jnp.abs(raw.value))


def near_bounds(system: Scaled, here: Local) -> NearBounds:
    gaps = ways_to_near_bounds(here.point, system.lower, system.upper, system.function.is_variable)
    return NearBounds.of(here.value, gaps, here.matrix @ gaps)


def runaway_status(system: Any, units: Any, raw: Linearization) -> Scalar:
    """Why a `KKTSystem` is given up, at a point that may be far beyond its first `Units`."""
    function, scale, unbounded = system.function, units.residual, jnp.bool_(False)
    distance = largest((raw.point / (scale.sizes + jnp.abs(scale.start)))[: function.x.size])
    if function.costs and system.structure.convexity < Convexity.STRICT:

        def test(_: Scalar) -> Scalar:
            scaled = system.scaled_by(units.scaling)
            here = scaled.of(raw)
            return _is_unbounded(scaled, here, here.point - scale.start * scaled.per_unit, 1e-3)

        unbounded = apply_if(distance > options.RUNAWAY, test, unbounded)
    return give_up((unbounded, Status.UNBOUNDED), (distance > options.RUNAWAY**1.5, Status.STALLED))


def is_endless(system: Scaled, here: Local, step: Array) -> Scalar:
    """Whether Newton's step on an affine problem shows that it is unbounded."""
    far = largest(step[: system.function.x.size]) > options.RUNAWAY
    return apply_if(far, lambda _: _is_unbounded(system, here, step, 1e-8), jnp.bool_(False))


def _is_unbounded(system: Scaled, here: Local, way: Array, small: float) -> Scalar:
    """Whether the costs fall unabated along a feasible ray, but for its `small` parts."""
    function = system.function
    way = jnp.where(function.is_variable, way, 0)
    length = largest(way)
    ray = jnp.where(jnp.abs(way) > small * length, way, 0)
    blocked = (ray != 0) & (jnp.where(ray > 0, system.upper, -system.lower) < jnp.inf)
    # One product gives the constraints' change along the way, and their part in the gradients.
    change = here.matrix @ way
    broken = jnp.where(function.is_inequality, -change, jnp.abs(change)) > min(small, 1e-6) * length
    open_way = ~jnp.any(jnp.where(function.is_variable, blocked, broken))
    gradients = here.value - here.matrix @ jnp.where(function.is_variable, 0, here.point)
    fall = -jnp.sum(ray * gradients)
    return open_way & (fall > 0) & (own_curvature(system, here, ray) <= 1e-3 * fall)
