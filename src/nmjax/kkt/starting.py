"""A system from another start, with its analysis kept."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from nmjax.core.binding import replaced
from nmjax.core.trees import frozen
from nmjax.kkt import options
from nmjax.kkt.scaling import inset
from nmjax.kkt.system import KKTSystem

System = TypeVar("System", bound=KKTSystem)


def started_at(system: System, point: Array, warm: Any) -> System:
    """From a point in the user's units. Unless it is `warm`, that is moved off the bounds."""
    n, (lower, upper) = system.given.size, frozen(system.box)
    stays = warm | ((lower < point) & (point < upper)) | ~system.function.is_variable
    inside = inset(point, lower, upper, options.BOUND_PUSH)
    initial = jnp.where(stays, jnp.clip(point, lower, upper), inside)
    return replaced(system, given=point[:n], initial=initial, warm=warm)
