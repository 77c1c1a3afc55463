"""Following a yes or no from a traced program's inputs to its outputs."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal


def follow_flags(
    jaxpr: Any, inputs: Sequence[bool], rule: Callable[[Any, list[bool]], list[bool]]
) -> list[bool]:
    """`rule(equation, flags)` gives those of an equation's results. Constants have none."""
    flagged = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in flagged for atom in atoms]

    for equation in jaxpr.eqns:
        results = rule(equation, read(equation.invars))
        flagged.update(v for v, flag in zip(equation.outvars, results, strict=True) if flag)
    return read(jaxpr.outvars)
