"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

Carry = TypeVar("Carry")


def while_loop(
    going: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, which every loop of the solvers goes through."""
    return jax.lax.while_loop(going, body, carry)


def when(condition: Scalar, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`change(carry)` if the condition holds, else `carry`.

    Under `vmap`, `lax.cond` always pays for both branches. A loop of at most one turn is skipped
    unless some problem of the batch needs it.
    """
    return while_loop(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), change(pair[1])), (condition, carry)
    )[1]
