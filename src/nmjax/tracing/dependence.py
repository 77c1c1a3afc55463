"""Whether a function's result depends on its argument at all, as its program shows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.tracing.assumptions import Known
from nmjax.tracing.jaxprs import is_tracer, run_now, walk


def is_constant(fn: Callable[[Array], PyTree], point: Array) -> bool:
    return not any(varies(jax.make_jaxpr(fn)(point), [True]))


def assumed_grade(
    grade: Callable[[np.ndarray], int], fn: Callable[[PyTree], Array], inputs: PyTree
) -> int:
    """`grade(fn(inputs))` if that depends on known values alone, and else 0.

    The program that is being traced then serves only values of that grade or a higher one.
    """
    program, known = jax.make_jaxpr(fn)(inputs), Known(inputs)
    unknown = [value is None for value in known.values]
    if any(map(is_tracer, program.consts)) or any(varies(program, unknown)):
        return 0
    compute = run_now(program)

    def graded(values: Sequence[Any]) -> int:
        pairs = zip(values, program.in_avals, strict=True)
        filled = [np.zeros(kind.shape, kind.dtype) if v is None else v for v, kind in pairs]
        return grade(compute(*filled)[0])

    if found := graded(known.values):
        known.require(lambda values: graded(values) >= found)
    return found


def varies(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs may change with the inputs that are marked."""
    return walk(jaxpr, inputs, _varying, lambda value, aval: False)


def _varying(equation: Any, operands: list[bool]) -> list[bool]:
    if equation.primitive.name == "jit":
        return varies(equation.params["jaxpr"], operands)
    # The second derivative of a square has the factor `x ** 0`.
    one = equation.primitive.name == "integer_pow" and equation.params["y"] == 0
    return [(any(operands) and not one) or bool(equation.effects)] * len(equation.outvars)
