"""Linear systems that may be singular."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def solve_consistent(fn: Callable[[Array], Array], point: Array, rhs: Array) -> Array:
    """Solve `fn'(point) d = rhs`, in the least-norm sense where the Jacobian is singular."""
    return jnp.linalg.pinv(jax.jacfwd(fn)(point)) @ rhs
