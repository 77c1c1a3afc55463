"""The natural residual of a KKT system: the measure that earns success."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.scale import default_tolerance, largest, residual_unit, safe_divisor
from nmjax.kkt.function import KKTFunction
from nmjax.kkt.scaled import Scaling
from nmjax.linear.matrix import Linearization
from nmjax.linear.probing import finite

# A multiplier of more than this many times its unit earns no more allowance for rounding.
_DIVERGING = 1e4


class Yardstick(NamedTuple):
    """What the residual remembers of the start. All else is taken at the point itself."""

    floor: Array  # The size of an unknown that is zero.
    sizes: Array  # Of the unknowns.
    rows: Array  # The size of each.
    start: Array

    @classmethod
    def at(cls, function: KKTFunction, first: Linearization, scaling: Scaling) -> "Yardstick":
        dtype = first.point.dtype
        sizes = scaling.unit.at[: scaling.sizes.size].set(scaling.sizes)
        floor = jnp.minimum(sizes, 1) * float(jnp.finfo(dtype).eps) ** 0.25
        return cls(floor, sizes, _terms(function, first, sizes), jnp.abs(first.point))

    def gap_unit(self, point: Array) -> Array:
        return jnp.clip(jnp.abs(point), self.floor, 1)

    def errors(self, function: KKTFunction, raw: Linearization, box: tuple[Array, Array]) -> Array:
        """Each row's value, or its unknown's distance to the bound that the row pushes it to."""
        # The allowance for rounding grows with the variables, but hardly with the multipliers, nor
        # without end: iterates that diverge would earn it too.
        n = function.x.size
        growth = largest(raw.point[:n] / self.sizes[:n])
        growth = jnp.clip(growth, 1, default_tolerance(growth.dtype) ** -0.5)
        most = jnp.where(np.arange(self.sizes.size) < n, jnp.inf, _DIVERGING * growth * self.sizes)
        terms = _terms(function, raw, jnp.clip(jnp.abs(raw.point), self.floor, most))
        ceiling = jnp.maximum(self.rows, 1) * growth
        value = raw.value / jnp.minimum(residual_unit(safe_divisor(terms), terms), ceiling)
        # A row that fades away as its unknown grows has underflowed, and is not solved.
        tiny, size = float(jnp.finfo(terms.dtype).tiny), jnp.abs(raw.point)
        nearly = (terms > 0) | (self.rows < tiny**0.5)
        faded = (terms < 1e6 * tiny) & (self.rows > 0)
        faded &= size > jnp.where(nearly, 1, 2) * self.start + self.floor
        gaps = [(raw.point - bound) / self.gap_unit(raw.point) for bound in box]
        errors = jnp.abs(jnp.clip(value, gaps[1], gaps[0]))
        return jnp.where(faded & (gaps[0] > 0) & (gaps[1] < 0), jnp.inf, errors)

    def residual(
        self, function: KKTFunction, raw: Linearization, box: tuple[Array, Array]
    ) -> Scalar:
        errors = self.errors(function, raw, box)
        # XLA's maximum may pass over a NaN.
        return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, errors))


def _terms(function: KKTFunction, raw: Linearization, sizes: Array) -> Array:
    return raw.jacobian(function).row_sizes(sizes) + finite(jnp.abs(raw.value))
