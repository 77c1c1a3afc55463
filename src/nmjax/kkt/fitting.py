"""The multipliers that fit given variables best."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import default_tolerance, safe_divisor
from nmjax.kkt.scaling import Scaled
from nmjax.linear.probing import finite

_MAX_ROUNDS = 30
_MAX_HALVINGS = 20


def fit_multipliers(system: Scaled, x: Array, slack_weight: float = 1.0) -> Array:
    """The point at `x` with the least squared gradients and products of multiplier and slack.

    The gradients are affine in the multipliers, so this is a convex problem. Newton's method
    solves it, with conjugate gradients on the multipliers that are free to move.
    """
    n, zeros = x.size, jnp.zeros(system.unit.size - x.size, x.dtype)
    value, change = jax.linearize(lambda dual: system.value(jnp.concatenate([x, dual])), zeros)
    transposed, floor = jax.linear_transpose(lambda dual: change(dual)[:n], zeros), system.lower[n:]
    slack = (slack_weight * jnp.where(floor == 0, jnp.maximum(value[n:], 0), 0)) ** 2

    def gradients(dual: Array) -> tuple[Array, Array]:
        """With their weights: one that presses on a near bound counts little."""
        rows = value[:n] + change(dual)[:n]
        gaps = jnp.where(rows > 0, x - system.lower[:n], system.upper[:n] - x)
        return rows, jnp.minimum(gaps, 1) ** 2

    def misfit(dual: Array) -> Scalar:
        rows, weights = gradients(dual)
        return jnp.sum(weights * rows**2) + jnp.sum(slack * dual**2)

    def improve(carry: tuple[Scalar, Array, Scalar]) -> tuple[Scalar, Array, Scalar]:
        rounds, dual, old = carry
        rows, weights = gradients(dual)
        slope = transposed(weights * rows)[0] + slack * dual
        free = (dual > floor) | (slope < 0)

        def normal(step: Array) -> Array:
            return free * (transposed(weights * change(free * step)[:n])[0] + slack * step)

        unit, accuracy = safe_divisor(jnp.max(jnp.abs(slope))), default_tolerance(x.dtype)
        step, _ = jax.scipy.sparse.linalg.cg(
            normal, free * -slope / unit, tol=accuracy, maxiter=min(10 * dual.size, 5000)
        )

        def halve(last: tuple[Scalar, Array, Scalar]) -> tuple[Scalar, Array, Scalar]:
            trial = jnp.maximum(dual + last[0] * finite(step), floor)
            return last[0] / 2, trial, misfit(trial)

        def worse(last: tuple[Scalar, Array, Scalar]) -> Scalar:
            return ~(last[2] < old) & (last[0] > unit * 0.5**_MAX_HALVINGS)

        _, trial, new = while_loop(worse, halve, (unit, dual, old))
        rounds = jnp.where(new < 0.999 * old, rounds + 1, _MAX_ROUNDS)
        return rounds, jnp.where(new < old, trial, dual), new

    first = jnp.int32(0), zeros, misfit(zeros)
    return jnp.concatenate([x, while_loop(lambda c: c[0] < _MAX_ROUNDS, improve, first)[1]])
