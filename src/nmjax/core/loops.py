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
    return jax.lax.while_loop(
        going, lambda carry: device_varying(body(carry)), device_varying(carry)
    )


def device_varying(tree: Carry) -> Carry:
    """Inside `shard_map`, mark values as ones that may differ between devices.

    A loop's carry must be so from the start, and JAX would sum over the devices a gradient with
    respect to a value that is not.
    """
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree
    always = jax.lax.axis_index(axes) >= 0
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, leaf), tree)


def apply_if(condition: Scalar, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`change(carry)` if the condition holds, else `carry`.

    Under `vmap`, `lax.cond` always pays for both branches. A loop of at most one turn is skipped
    unless some problem of the batch needs it.
    """
    return while_loop(
        lambda pair: pair[0], lambda pair: (jnp.bool_(False), change(pair[1])), (condition, carry)
    )[1]
