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
    """`lax.while_loop`, which also works inside `shard_map` with a carry that starts constant."""
    if axes := jax.sharding.get_abstract_mesh().manual_axes:
        carry, inner = _varying(carry, axes), body
        body = lambda carry: _varying(inner(carry), axes)  # noqa: E731
    return jax.lax.while_loop(going, body, carry)


def _varying(tree: Carry, axes: tuple[str, ...]) -> Carry:
    """Depending on the device's index marks a value as one that may differ between devices."""
    always = jax.lax.axis_index(axes) >= 0
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, leaf), tree)


def when(condition: Scalar, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`change(carry)` if the condition holds, else `carry`.

    Under `vmap`, `lax.cond` always pays for both branches. A loop of at most one turn is skipped
    unless some problem of the batch needs it.
    """
    return while_loop(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), change(pair[1])), (condition, carry)
    )[1]
