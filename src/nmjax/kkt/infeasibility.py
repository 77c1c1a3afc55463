"""Evidence that no point meets the constraints of a KKT system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import default_tolerance, largest, safe_divisor
from nmjax.core.trees import select
from nmjax.kkt.scaling import Scaled
from nmjax.linear.probing import finite, probes

_MAX_STEPS = 2000
_MEMORY = 0.85  # Of the running average that a step is compared with.
_RAYS = 6
_LENGTHS = 8.0 ** np.arange(-1, 11)  # A feasible point may be far away.


class Conflict(NamedTuple):
    x: Array  # A point of least violation.
    violations: Array  # Of each row there.
    shown: Scalar  # Whether that is evidence that no point is feasible.


def _demands(system: Scaled, x: Array) -> Array:
    """The rows whose sign every solution must respect, in the places of $K$; zero elsewhere."""
    if not system.function.costs and x.size == system.unit.size:
        return system.value(x)
    user = x * system.unit[: x.size]
    rows = jnp.pad(-system.function.outcome(user, user)[1], (x.size, 0)) / system.scale
    if not (is_price := system.function.is_price).any():
        return rows
    return jnp.where(is_price, system.value(jnp.pad(x, (0, rows.size - x.size))), rows)


def _violations(system: Scaled, rows: Array) -> Array:
    negative = jnp.where(system.upper == jnp.inf, jnp.minimum(rows, 0), 0)
    return negative + jnp.where(system.lower == -jnp.inf, jnp.maximum(rows, 0), 0)


class _Descent(NamedTuple):
    x: Array
    violations: Array
    gradient: Array
    size: Scalar
    reference: Scalar
    steps: Scalar


def conflict(system: Scaled, point: Array) -> Conflict:
    """Minimise the squared violation from a point, by spectral projected gradients.

    At a minimum above zero, the violations weigh the rows into one function that is positive and
    stationary. If it is convex, it is positive everywhere, and so no point meets all the rows.
    """
    n = system.function.x.size
    lower, upper, tol = system.lower[:n], system.upper[:n], default_tolerance(point.dtype)

    def step(last: _Descent) -> _Descent:
        x = jnp.clip(last.x - last.size * last.gradient, lower, upper)
        rows, pull_back = jax.vjp(lambda x: _demands(system, x), x)
        violations = _violations(system, rows)
        gradient, merit = finite(pull_back(violations)[0]), jnp.sum(violations**2)
        moved, change = x - last.x, gradient - last.gradient
        size = safe_divisor(jnp.sum(moved**2) / jnp.sum(moved * change), 2 * last.size)
        reference = finite(_MEMORY * (last.reference - merit)) + merit
        accepted = _Descent(x, violations, gradient, size, reference, last.steps + 1)
        rejected = last._replace(size=last.size / 4, steps=last.steps + 1)
        good = merit <= last.reference * (1 + 16 * jnp.finfo(x.dtype).eps)
        return select(good, accepted, rejected)

    def stationary(at: _Descent, accuracy: float) -> Scalar:
        slope = jnp.clip(at.gradient, at.x - upper, at.x - lower) * jnp.maximum(jnp.abs(at.x), 1)
        return (largest(slope) <= accuracy * largest(at.violations)) & (at.reference < jnp.inf)

    def violated(at: _Descent) -> Scalar:
        return largest(at.violations) > 10 * tol * (1 + largest(at.x))

    def going(at: _Descent) -> Scalar:
        return violated(at) & ~stationary(at, tol) & (at.steps < _MAX_STEPS) & (at.size > tol**2)

    x, one = point[:n], jnp.ones((), point.dtype)
    first = _Descent(
        x, jnp.ones_like(point) * (1 + largest(x)), 0 * x, one, one * jnp.inf, jnp.int32(0)
    )
    end = while_loop(going, step, first)
    least = violated(end) & stationary(end, tol**0.75)
    shown = apply_if(least, lambda _: _looks_convex(system, end.x, end.violations), least)
    return Conflict(end.x, end.violations, shown)


def _looks_convex(system: Scaled, x: Array, weights: Array) -> Scalar:
    """Whether the weighted rows rise ever faster along several rays, in both directions."""
    lower, upper = system.lower[: x.size], system.upper[: x.size]
    rays = probes(_RAYS, x) * jnp.maximum(jnp.abs(x), 1)
    lengths = np.append(0, _LENGTHS).astype(x.dtype)
    ends = jnp.clip(x + lengths[-1] * jnp.concatenate([rays, -rays]), lower, upper)
    points = x + (ends[:, None] - x) * (lengths / lengths[-1])[:, None]

    def weighted(point: Array) -> tuple[Scalar, Scalar]:
        terms = jnp.where(
            weights == 0, 0, weights * _demands(system, jnp.clip(point, lower, upper))
        )
        return jnp.sum(terms), jnp.sum(jnp.abs(terms))

    values, terms = jax.lax.map(weighted, points.reshape(-1, x.size))
    values, terms = values.reshape(-1, len(lengths)), terms.reshape(-1, len(lengths))
    slopes = (values[:, 1:] - values[:, :1]) / lengths[1:]
    tol = default_tolerance(x.dtype)
    error = (tol**0.5 * terms[:, :1] + tol * terms[:, 1:]) / lengths[1:] + tol**0.5 * terms[:, :1]
    falls = jnp.diff(slopes, axis=1, prepend=0) < -error - jnp.pad(error, ((0, 0), (1, 0)))[:, :-1]
    return ~jnp.any(falls | (values[:, 1:] < values[:, :1] / 2))
