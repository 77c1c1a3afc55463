"""Forward derivatives where a slope is infinite, as that of a square root is at zero.

JAX multiplies that slope by the zero tangent of every other variable, so the whole row turns NaN.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from nmjax.tracing.forward import Function, with_forward_mode
from nmjax.tracing.jaxprs import contains

ForwardRule = Callable[[Function, PyTree, Array], Array]

_STEEP = "sqrt", "cbrt", "pow", "asin", "acos", "acosh"  # Finite where their slopes are not.


def forward_rule(fn: Callable[..., Any], *inputs: Any) -> ForwardRule | None:
    """What a function that is built on `fn` needs for its forward derivative, if anything."""
    program = jax.make_jaxpr(fn)(*inputs)
    if contains(program, "custom_vjp_call"):
        return with_forward_mode
    return with_finite_factors if contains(program, *_STEEP) else None


def with_finite_factors(fn: Function, data: PyTree, point: Array) -> Array:
    """`fn(data, point)`. In its derivative, the largest float stands for an infinite factor."""
    arrays, static = eqx.partition((data, point), eqx.is_array)

    def plain(arrays: PyTree) -> Array:
        return fn(*eqx.combine(arrays, static))

    def push(primals: Any, tangents: Any) -> tuple[Array, Array]:
        perturbed = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
        moving, still = eqx.partition(primals[0], perturbed)
        value, linear = jax.linearize(lambda moving: plain(eqx.combine(moving, still)), moving)
        return value, jax.tree.map(_finite, linear)(eqx.filter(tangents[0], perturbed))

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(push, symbolic_zeros=True)
    return wrapped(arrays)


def _finite(factor: Any) -> Any:
    if not eqx.is_inexact_array(factor):
        return factor
    return jnp.where(jnp.isfinite(factor), factor, jnp.finfo(factor.dtype).max)


def is_steep(slopes: Array) -> Array:
    """Whether they are NaN, infinite, or so large that they stand for infinity."""
    return ~(jnp.abs(slopes) < float(jnp.finfo(slopes.dtype).max) ** 0.75)


def without_steep(slopes: Array) -> Array:
    """For a step, which is judged by where it leads. No derivative may be formed from this."""
    return jnp.where(is_steep(slopes), 0, slopes)
