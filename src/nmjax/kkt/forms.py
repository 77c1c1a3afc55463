"""The KKT system as equations, for the trust-region and spectral residual methods."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.scale import safe_divisor
from nmjax.equations.form import EquationForm, moderated
from nmjax.kkt.options import FAR_CONSTRAINT
from nmjax.kkt.scaling import Scaled, scaling_at
from nmjax.linear.algebra import Algebra
from nmjax.linear.matrix import Linearization, Matrix
from nmjax.linear.probing import finite

# The published start of the multipliers and slacks.
_FIRST = 10.0


class _KKTForm(EquationForm):
    system: Any  # The KKTSystem that made this form.

    def residual(self, here: Linearization) -> Scalar:
        return self.system.residual_at(self.leave(here.point))

    def algebra_for(self, u: Array) -> Algebra:
        return Algebra(self.value, u, u.size, self.system.algebra.wanted)


class FischerBurmeisterForm(_KKTForm):
    r"""Each complementarity condition as $\phi(a, b) = a + b - \sqrt{a^2 + b^2} = 0$.

    Nested for two bounds, after Billups (1995). `x` stays in its box, and in the user's units, in
    which a solver's radii are given. The multipliers are free.
    """

    scaled: Scaled

    def __init__(self, system: Any) -> None:
        self.system, sizes = system, jnp.ones_like(system.given)
        fixed = (system.box[0] == system.box[1])[: sizes.size]
        self.scaled = system.scaled_by(
            scaling_at(system.function, system.raw_at(system.start), sizes, fixed)
        )

    def algebra_for(self, u: Array) -> Algebra:
        shared = self.system.algebra
        general = shared.formed and shared.solver._general
        return shared if general else super().algebra_for(u)

    def value(self, u: Array) -> Array:
        return self._errors(u, self.scaled.value(u))

    def _errors(self, u: Array, rows: Array) -> Array:
        return fischer_burmeister(u - self.scaled.lower, self.scaled.upper - u, rows)

    def jacobian(self, here: Linearization) -> Matrix:
        if here.entries is not None:
            return here.entries
        # A preconditioner needs to know how it comes from that of K.
        u, scaled = here.point, self.scaled
        _, rows, matrix = scaled.of(
            Linearization(u * scaled.unit, scaled.value(u) * scaled.scale, None)
        )
        by_gaps, by_rows = map(finite, jax.vjp(self._errors, u, rows)[1](jnp.ones_like(u)))
        return matrix.scaled(rows=by_rows).plus_diagonal(by_gaps)

    def project(self, u: Array) -> Array:
        return jnp.where(np.arange(u.size) < self.system.function.x.size, self.scaled.project(u), u)

    def enter(self, point: Array) -> Array:
        return point * self.system.scaling.unit / self.scaled.unit

    def leave(self, u: Array) -> Array:
        return self.system.project(u * self.scaled.unit / self.system.scaling.unit)


def fischer_burmeister(above: Array, below: Array, value: Array) -> Array:
    """Zero where a row complements its unknown, which lies `above` one bound and `below` one."""
    return _one_sided(above, -_one_sided(below, -value))


def _one_sided(gap: Array, value: Array) -> Array:
    """Tends to `value` as the gap tends to infinity, and to the gap as `value` does."""
    unbounded, pressed = gap == jnp.inf, value == jnp.inf
    a, b = jnp.where(unbounded, 1, gap), jnp.where(pressed, 1, value)
    # At the origin, the inner `where` picks an element of the generalised Jacobian.
    origin = (a == 0) & (b == 0)
    radius = jnp.where(origin, (a + b) * 0.5**0.5, jnp.hypot(jnp.where(origin, 1, a), b))
    positive = a + b > 0
    stable = 2 * a * b / jnp.where(positive, a + b + radius, 1)
    phi = jnp.where(positive, stable, a + b - radius)
    return jnp.where(unbounded, value, jnp.where(pressed, gap, phi))


class HadamardForm(_KKTForm):
    r"""$(\nabla L, h, g + w, w \circ \lambda) = 0$ with $\lambda, w \ge 0$, in the user's units.

    `u` is $(x, \nu, \lambda, w)$. Bounds are rows of $g$, so `x` is free. An infinite bound has a
    row too, whose multiplier and slack stay at zero.
    """

    damping: Array  # This form's rows over the user's: 1 unless their size is extreme.

    def __init__(self, system: Any) -> None:
        self.system = system
        first, n = system.raw_at(system.start), system.function.x.size
        is_x = np.arange(first.point.size) < n
        slopes = first.jacobian(system.function).row_sizes(jnp.asarray(is_x, first.point.dtype))
        values = finite(jnp.abs(first.value)) / jnp.max(jnp.abs(first.point[:n]), initial=1)
        size = jnp.maximum(slopes, jnp.where(is_x, values, FAR_CONSTRAINT * values))
        size = safe_divisor(jnp.where(is_x, jnp.max(size[:n]), size))
        self.damping = moderated(size) / size

    def value(self, u: Array) -> Array:
        x, eq_multipliers, multipliers, slacks = self._split(u)
        n, m, _ = sizes = self.system.function.sizes
        value = self._rows(jnp.concatenate([x, multipliers[:m], eq_multipliers]) / self._unit)
        gradient, room, balance = jax.lax.split(value, sizes)
        if self.system.has_bounds:
            gradient += multipliers[m + n :] - multipliers[m : m + n]
        present = self._present
        constraints = -jnp.where(present, self._with_gaps(room, x), 0)
        products = jnp.where(present, slacks, 1) * multipliers
        return jnp.concatenate([gradient, -balance, constraints + slacks, products])

    def project(self, u: Array) -> Array:
        x, eq_multipliers, *signed = self._split(u)
        signed = [jnp.where(self._present, jnp.maximum(part, 0), 0) for part in signed]
        return jnp.concatenate([x, eq_multipliers, *signed])

    def enter(self, point: Array) -> Array:
        system = self.system
        x, multipliers, eq_multipliers = jax.lax.split(point * self._unit, system.function.sizes)
        gradient, room, _ = jax.lax.split(self._rows(point), system.function.sizes)
        if system.has_bounds:
            multipliers = jnp.concatenate([multipliers, gradient, -gradient])
        cold = jnp.all(point == system.start) & ~jnp.bool_(system.warm)
        signed = [jnp.where(cold, _FIRST, part) for part in (multipliers, self._with_gaps(room, x))]
        return self.project(jnp.concatenate([x, eq_multipliers, *signed]))

    def leave(self, u: Array) -> Array:
        x, eq_multipliers, multipliers, _ = self._split(u)
        m = self.system.function.ineq.size
        point = jnp.concatenate([x, multipliers[:m], eq_multipliers]) / self._unit
        return self.system.project(point)

    def _rows(self, point: Array) -> Array:
        return self.system.operator(point) * self.system.scaling.scale * self.damping

    def _split(self, u: Array) -> list[Array]:
        n, m, p = self.system.function.sizes
        rows = m + 2 * n * self.system.has_bounds
        return list(jax.lax.split(u, (n, p, rows, rows)))

    def _with_gaps(self, room: Array, x: Array) -> Array:
        """$-g$, followed by the distances to the bounds."""
        if not self.system.has_bounds:
            return room
        lower, upper = (bound[: x.size] for bound in self.system.box)
        return jnp.concatenate([room, x - lower, upper - x])

    @property
    def _present(self) -> Array:
        n, m, _ = self.system.function.sizes
        zeros = jnp.zeros_like(self.system.start)
        return jnp.isfinite(self._with_gaps(zeros[:m], zeros[:n]))

    @property
    def _unit(self) -> Array:
        """This form's point over the system's."""
        is_x = np.arange(self.damping.size) < self.system.function.x.size
        return self.system.scaling.unit * jnp.where(is_x, 1, self.damping[0] / self.damping)


FORMS: dict[str, Callable[[Any], EquationForm]] = {
    "hadamard": HadamardForm,
    "fischer_burmeister": FischerBurmeisterForm,
}
