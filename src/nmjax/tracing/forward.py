"""Forward mode for functions that have a `custom_vjp` inside, and so reverse mode only."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from nmjax.tracing.jaxprs import contains

Function = Callable[[PyTree, Array], Array]


def forward_mode(fn: Function, data: PyTree, point: Array) -> Literal["forward", "reverse"] | None:
    """How `fn(data, point)` can be pushed forward: as it is, by `with_forward_mode`, or not."""
    if _pushes_forward(lambda x: fn(data, x), point):
        return "forward"
    return "reverse" if _pushes_forward(lambda x: with_forward_mode(fn, data, x), point) else None


def with_forward_mode(fn: Function, data: PyTree, point: Array) -> Array:
    """`fn(data, point)`, whose forward derivative is the transpose of its reverse one."""
    floats, rest = eqx.partition(data, eqx.is_inexact_array)
    arrays, static = eqx.partition(rest, eqx.is_array)

    def plain(arrays: PyTree, floats: PyTree, point: Array) -> Array:
        return fn(eqx.combine(floats, arrays, static), point)

    def push(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, pull = jax.vjp(lambda *moving: plain(primals[0], *moving), *primals[1:])
        return value, jax.vjp(pull, value)[1](tuple(tangents[1:]))[0]

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(push)
    return wrapped(arrays, floats, point)


def _pushes_forward(fn: Callable[[Array], Array], point: Array) -> bool:
    try:
        program = jax.make_jaxpr(lambda x: jax.jvp(fn, (x,), (x,)))(point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # JAX traces the forward derivative of a `custom_vjp`, and refuses it only when it lowers.
    return not contains(program, "custom_lin")
