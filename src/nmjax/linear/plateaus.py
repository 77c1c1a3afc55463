"""Starts so far out that a gradient has underflowed to zero, as that of a logit share does."""

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.linear.probing import VectorFunction, probe

_MAX_TURNS = 64


def off_plateaus(gradient: VectorFunction, project: VectorFunction, start: Array) -> Array:
    """Halve each variable that lies on a plateau, for as long as that leads downhill.

    One whose plateau is a floor, as beyond a hinge, stays. Most starts take one evaluation.
    """

    def visit(carry: tuple[Scalar, Array, Array, Array]) -> tuple[Scalar, Array, Array, Array]:
        turn, best, searching, flat = carry
        # The second look is close by, to tell a plateau from a stationary point. It is off the ray
        # through the start, along which a balance such as `x - 2 y` would stay zero too.
        near = 1 - turn * jnp.abs(probe(0, start)) / 100
        factor = jnp.where(turn < 2, near, 0.5 ** (turn - 1)).astype(start.dtype)
        place = project(jnp.where(searching, factor * start, best))
        slope = gradient(place)
        downhill = searching & (turn >= 2) & (jnp.sign(slope) * (start - place) > 0)
        flat &= slope == 0
        moving = factor * jnp.abs(start) > 1
        return turn + 1, jnp.where(downhill, place, best), moving & (flat | downhill), flat

    def going(carry: tuple[Scalar, Array, Array, Array]) -> Scalar:
        return (carry[0] < _MAX_TURNS) & jnp.any(carry[2])

    far = jnp.abs(start) > 1
    return while_loop(going, visit, (jnp.int32(0), start, far, far))[1]
