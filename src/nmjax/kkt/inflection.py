"""The test for a point of inflection, as of $x^3$ at 0, which no curvature test shows.

Newton's steps creep up to one from its convex side, along a direction in which $K$ is flat. So a
solution that was reached in that way is probed a little further on, and is a saddle if the
Lagrangian is falling and concave there.
"""

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest, probe_length
from nmjax.kkt import options
from nmjax.kkt.barrier import Barrier
from nmjax.kkt.scaling import Local


def beyond(barrier: Barrier, point: Array, move: Array, distance: Scalar | float) -> Array:
    """The point that lies further along a move, by this `distance` of the variables."""
    return point + move * (distance / largest(jnp.where(barrier.is_variable, move, 0)))


def is_flat(barrier: Barrier, move: Array, norm_before: Scalar, tol: Scalar) -> Scalar:
    """Whether a Newton step was far longer than the residual that it removed."""
    length = largest(jnp.where(barrier.is_variable, move, 0))
    return norm_before < options.FLAT * probe_length(tol) * length


def is_falling(barrier: Barrier, here: Local, move: Array, norm_before: Scalar) -> Scalar:
    """Whether the Lagrangian falls along a move, by more than the residual before it explains."""
    slope = jnp.sum(jnp.where(barrier.is_variable, move, -move) * here.value)
    return slope < -4 * norm_before * largest(move)
