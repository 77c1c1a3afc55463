"""Whether a function's result depends on its argument at all, as its program shows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from nmjax.core.compiled import QUICK_COMPILE
from nmjax.core.trees import is_traced


def is_constant(fn: Callable[[Array], PyTree], point: Array) -> bool:
    return not any(_varying(jax.make_jaxpr(fn)(point).jaxpr, [True]))


def constant_value(fn: Callable[[PyTree], Array], inputs: PyTree) -> np.ndarray | None:
    """What `fn` returns, if that is the same for all inputs and is not traced."""
    program = jax.make_jaxpr(fn)(inputs)
    if is_traced(program.consts) or any(_varying(program.jaxpr, [True] * len(program.in_avals))):
        return None
    zeros = [np.zeros(aval.shape, aval.dtype) for aval in program.in_avals]
    with jax.core.eval_context():
        return np.asarray(jax.jit(jaxpr_as_fun(program), compiler_options=QUICK_COMPILE)(*zeros)[0])


def _varying(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    varying = {variable for variable, varies in zip(jaxpr.invars, inputs, strict=True) if varies}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in varying for atom in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name == "jit":
            results = _varying(equation.params["jaxpr"].jaxpr, operands)
        else:
            # The second derivative of a square has the factor `x ** 0`.
            one = name == "integer_pow" and equation.params["y"] == 0
            varies = (any(operands) and not one) or bool(equation.effects)
            results = [varies] * len(equation.outvars)
        varying.update(v for v, varies in zip(equation.outvars, results, strict=True) if varies)
    return read(jaxpr.outvars)
