"""Whether a function's result depends on its argument at all, as its program shows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal
from jaxtyping import Array, PyTree


def is_constant(fn: Callable[[Array], PyTree], point: Array) -> bool:
    return not any(_varying(jax.make_jaxpr(fn)(point).jaxpr, [True]))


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
