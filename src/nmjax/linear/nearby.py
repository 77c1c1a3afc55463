"""A function's size and rounding error around a point, from its values nearby.

A residual that is small beside the function's size at the start may be large beside its size
here: the start was far away, or the function fades with distance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import largest, safe_divisor
from nmjax.linear.probing import VectorFunction, finite, probe

SECANT = 1e-2
"""The length of a secant, relative to each variable's size or to 1. Unlike a derivative, a secant
does not vanish at a multiple root."""
LAST_DIGITS = 64
"""Rounding errors are probed this many units in the last place away."""
# Two secants come first, then four looks at the last digits, then two more secants.
_TURNS = 8


class Surroundings(NamedTuple):
    change: Array  # Of each entry over the point's own size, by secants. NaN if none is defined.
    noise: Array  # Its change when the point moves in its last digits.
    vanishes: Array  # Whether it is exactly zero at the far end of a secant.
    evaluations: Scalar

    def unit(self, size: Array, tol: Scalar) -> Array:
        """`size`, or more where rounding alone would exceed the tolerance; infinite if unknown."""
        return safe_divisor(jnp.maximum(size, 4 * self.noise / safe_divisor(tol)), jnp.inf)


def nudged(point: Array, pattern: Array) -> Array:
    """A point that differs from this one in the last digits only."""
    return point + LAST_DIGITS * jnp.finfo(point.dtype).eps * sizes_of(point) * pattern


def sizes_of(point: Array) -> Array:
    return jnp.maximum(jnp.abs(point), 1)


def look_around(
    fn: Callable[[Array], tuple[Array, Scalar | bool]],
    project: VectorFunction,
    point: Array,
    value: Array,
    enough: Callable[[Surroundings], Scalar],
) -> Surroundings:
    """Evaluate `fn` on both sides of the point, and then further until that is `enough`.

    `fn` returns its value, and whether a change of that may be put down to rounding.
    """

    def visit(seen: Surroundings) -> Surroundings:
        turn = seen.evaluations
        far = (turn < 2) | (turn >= _TURNS - 2)
        # The two ends have opposite signs but other lengths, so that no row cancels at both.
        signs = jnp.sign(probe(turn // 2, point)) * jnp.where(turn % 2 == 0, 1, -1)
        pattern = signs * jnp.abs(probe(turn + _TURNS, point))
        secant = point + SECANT * sizes_of(point) * pattern
        place = project(jnp.where(far, secant, nudged(point, pattern)))
        found, is_rounding = fn(place)
        change = jnp.abs(found - value)
        # A narrow set shortens the secant.
        length = jnp.minimum(largest((place - point) / sizes_of(point)), SECANT)
        usable_secant = far & jnp.isfinite(change / length)
        return Surroundings(
            jnp.where(usable_secant, jnp.fmax(seen.change, change / length), seen.change),
            jnp.where(~far & is_rounding, jnp.maximum(seen.noise, finite(change)), seen.noise),
            seen.vanishes | (far & (found == 0)),
            turn + 1,
        )

    def going(seen: Surroundings) -> Scalar:
        return (seen.evaluations < 2) | ((seen.evaluations < _TURNS) & ~enough(seen))

    zeros = jnp.zeros_like(value)
    return while_loop(going, visit, Surroundings(zeros + jnp.nan, zeros, zeros != 0, jnp.int32(0)))
