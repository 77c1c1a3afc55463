"""`stop_gradient` shapes a problem's conditions, but must not cut the Jacobian of those.

A cost may take a price as given with it. The price still moves with the solution, and Newton's
method and the implicit function theorem both need to know that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.tracing.control import is_control, rebuilt
from nmjax.tracing.jaxprs import bind, programs_in, types_of, walk
from nmjax.tracing.structure import OURS
from nmjax.tracing.traced import program_of


def stops_gradients(jaxpr: Any) -> bool:
    return any(map(_stops, jaxpr.eqns))


def _stops(equation: Any) -> bool:
    name = equation.primitive.name
    entered = is_control(equation) or (name == "jit" and not _is_sealed(equation))
    return name == "stop_gradient" or (entered and any(map(stops_gradients, programs_in(equation))))


def _is_sealed(call: Any) -> bool:
    """A solve has a derivative rule of its own, which counts on its `stop_gradient`s."""
    return call.params["name"].startswith(OURS)


def seen_through(fn: Callable[..., PyTree], inputs: PyTree, differentiated: bool) -> PyTree:
    """`fn(*inputs)`, where `stop_gradient` cuts only the first derivative if `differentiated`.

    Otherwise it cuts none. `fn` is a pytree of the arrays that it reads.
    """
    program, outputs = program_of(fn, *inputs)
    leaves = jax.tree.leaves(inputs)
    if not _is_differentiable(program):
        return jax.tree.map(_refusing, fn)(*inputs)
    stop = functools.partial(_stop_once, anchors=leaves) if differentiated and leaves else None
    return outputs.of(_run(stop, program, *leaves))


def held_at(fn: Callable[[PyTree], PyTree], anchor: PyTree, x: PyTree) -> PyTree:
    """`fn(x)`, in which every `stop_gradient` gives the value that it has in `fn(anchor)`."""
    program, outputs = program_of(fn, x)
    # The two evaluations are a batch, whose second member reads the first one's values.
    run = functools.partial(_run, lambda value: jax.lax.all_gather(value, "anchor")[0], program)
    pairs = jax.tree.leaves(jax.tree.map(lambda *pair: jnp.stack(pair), anchor, x))
    return outputs.of([pair[1] for pair in jax.vmap(run, axis_name="anchor")(*pairs)])


def _run(stop: Callable[[Array], Array] | None, program: Any, *inputs: Any) -> list[Any]:
    """With `stop` in the place of each `stop_gradient`."""

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if not _stops(equation):
            return bind(equation, operands)
        if is_control(equation):
            return rebuilt(equation, operands, functools.partial(_run, stop))
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            # Other solvers, such as Lineax's, also stop what their own rules do not need.
            opened = _is_differentiable(inner)
            return _run(stop, inner, *operands) if opened else bind(equation, operands)
        floats = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
        return [stop(operands[0])] if floats and stop else operands

    return [*map(jnp.asarray, walk(program, inputs, apply, lambda value, _: value))]


def _is_differentiable(program: Any) -> bool:
    """With all of its own `stop_gradient`s taken out."""

    def slopes(*inputs: Any) -> Any:
        floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
        return jax.jvp(lambda f: _run(None, program, *eqx.combine(f, rest)), (floats,), (floats,))

    try:
        jax.eval_shape(slopes, *types_of(program.invars))
    except Exception:  # A rule may refuse in any way.
        return False
    return True


@jax.custom_jvp
def _stop_once(value: Array, anchors: Sequence[Array]) -> Array:
    """With the anchors, the first derivative calls the rule even if `value` does not move."""
    return value


@functools.partial(_stop_once.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Any]:
    value = primals[0]
    return value, jax.custom_derivatives.SymbolicZero(jax.typeof(value).to_tangent_aval())


def _refusing(array: Any) -> Any:
    return _no_derivative(array) if eqx.is_inexact_array(array) else array


@jax.custom_jvp
def _no_derivative(array: Array) -> Array:
    return array


@_no_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The solution has no derivative that JAX can find: a function of the problem uses "
        "`stop_gradient` around code that cannot be differentiated, such as a callback. Give "
        "that code a `jax.custom_jvp`."
    )
