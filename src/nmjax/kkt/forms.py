"""The KKT system as equations, for the trust-region and spectral residual methods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.equations.form import EquationForm, moderated
from nmjax.linear.jacobian import Linearization
from nmjax.sets.box import clip

# The published start of the multipliers and slacks.
_FIRST = 10.0


class _KKTForm(EquationForm):
    system: Any  # The KKTSystem that made this form.

    def residual(self, here: Linearization) -> Scalar:
        dense = here.matrix is not None and self.system.function.dense
        return self.system.residual(self.system.linearize(self.leave(here.point), dense))


class FischerBurmeisterForm(_KKTForm):
    r"""Each complementarity condition as $\phi(a, b) = a + b - \sqrt{a^2 + b^2} = 0$.

    Nested for two bounds, after Billups (1995). `x` stays in its box; the multipliers are free.
    """

    def value(self, u: Array) -> Array:
        lower, upper = self.system.lower, self.system.upper
        inner = -_fischer_burmeister(upper - u, -self.system.value(u))
        return _fischer_burmeister(u - lower, inner)

    def project(self, u: Array) -> Array:
        return jnp.where(np.arange(u.size) < self.system.function.x.size, self.leave(u), u)

    def leave(self, u: Array) -> Array:
        return clip(u, self.system.lower, self.system.upper)


def _fischer_burmeister(gap: Array, value: Array) -> Array:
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

    def value(self, u: Array) -> Array:
        x, eq_multipliers, multipliers, slacks = self._split(u)
        n, m, _ = sizes = self.system.function.sizes
        point = jnp.concatenate([x, multipliers[:m], eq_multipliers]) / self._unit
        value = self.system.value(point) * moderated(self.system.scale)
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
        value = system.value(point) * moderated(system.scale)
        gradient, room, _ = jax.lax.split(value, system.function.sizes)
        if system.has_bounds:
            multipliers = jnp.concatenate([multipliers, gradient, -gradient])
        cold = jnp.all(point == system.start) & (not system.warm)
        signed = [jnp.where(cold, _FIRST, part) for part in (multipliers, self._with_gaps(room, x))]
        return self.project(jnp.concatenate([x, eq_multipliers, *signed]))

    def leave(self, u: Array) -> Array:
        x, eq_multipliers, multipliers, _ = self._split(u)
        m = self.system.function.ineq.size
        point = jnp.concatenate([x, multipliers[:m], eq_multipliers]) / self._unit
        return clip(point, self.system.lower, self.system.upper)

    def _split(self, u: Array) -> list[Array]:
        n, m, p = self.system.function.sizes
        rows = m + 2 * n * self.system.has_bounds
        return list(jax.lax.split(u, (n, p, rows, rows)))

    def _with_gaps(self, room: Array, x: Array) -> Array:
        """$-g$, followed by the distances to the bounds."""
        if not self.system.has_bounds:
            return room
        lower, upper = self.system.lower[: x.size], self.system.upper[: x.size]
        return jnp.concatenate([room, x - lower, upper - x])

    @property
    def _present(self) -> Array:
        n, m, _ = self.system.function.sizes
        zeros = jnp.zeros_like(self.system.start)
        return jnp.isfinite(self._with_gaps(zeros[:m], zeros[:n]))

    @property
    def _unit(self) -> Array:
        """This form's point over the system's."""
        sizes = moderated(self.system.scale)
        return sizes[0] / sizes


FORMS = {"hadamard": HadamardForm, "fischer_burmeister": FischerBurmeisterForm}
