"""Whether a function's result depends on its argument at all, as its program shows."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from nmjax.core.compiled import QUICK_COMPILE
from nmjax.core.trees import is_traced
from nmjax.tracing.flags import follow_flags


def is_constant(fn: Callable[[Array], PyTree], point: Array) -> bool:
    return not _varies(jax.make_jaxpr(fn)(point).jaxpr)


def constant_value(fn: Callable[[PyTree], Array], inputs: PyTree) -> np.ndarray | None:
    """What `fn` returns, if that is the same for all inputs and is not traced."""
    program = jax.make_jaxpr(fn)(inputs)
    if is_traced(program.consts) or _varies(program.jaxpr):
        return None
    zeros = [np.zeros(aval.shape, aval.dtype) for aval in program.in_avals]
    with jax.core.eval_context():
        return np.asarray(jax.jit(jaxpr_as_fun(program), compiler_options=QUICK_COMPILE)(*zeros)[0])


def _varies(jaxpr: Any) -> bool:
    return any(follow_flags(jaxpr, [True] * len(jaxpr.invars), _varying))


def _varying(equation: Any, operands: list[bool]) -> list[bool]:
    if equation.primitive.name == "jit":
        return follow_flags(equation.params["jaxpr"].jaxpr, operands, _varying)
    # The second derivative of a square has the factor `x ** 0`.
    one = equation.primitive.name == "integer_pow" and equation.params["y"] == 0
    return [(any(operands) and not one) or bool(equation.effects)] * len(equation.outvars)
