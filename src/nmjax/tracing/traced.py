"""A function as a pytree: its program is static, and the arrays that it reads are the leaves."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from nmjax.tracing.jaxprs import Program, evaluate


class Outputs(NamedTuple):
    """How a program's outputs make what its function returned."""

    treedef: Any
    others: tuple[Any, ...]  # For each leaf: None for an output, or else the leaf.

    def of(self, outputs: Sequence[Any]) -> PyTree:
        supply = iter(outputs)
        return self.treedef.unflatten(next(supply) if v is None else v for v in self.others)


def program_of(fn: Callable[..., PyTree], *examples: PyTree) -> tuple[Program, Outputs]:
    """Trace `fn`, even if JAX has seen it before. Its inputs are the leaves of `examples`."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(examples)
    found = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(fn(*treedef.unflatten(leaves)))
        found.append(Outputs(structure, tuple(None if _is_numeric(v) else v for v in results)))
        return [v if eqx.is_array_like(v) else np.asarray(v) for v in filter(_is_numeric, results)]

    return Program.of(jax.make_jaxpr(flat)(*leaves)), found[0]


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) or (hasattr(leaf, "__array__") and not isinstance(leaf, str))


class _Code:
    """Compared by identity, which is quick."""

    def __init__(self, program: Program, outputs: Outputs) -> None:
        self.program, self.outputs = program, outputs


class Traced(eqx.Module):
    """Derivatives reach what `fn` closes over, and its Python never runs again."""

    consts: list[Any]
    code: _Code = eqx.field(static=True)

    def __init__(self, program: Program, outputs: Outputs) -> None:
        self.consts, self.code = list(program.consts), _Code(program.opened(), outputs)

    def __call__(self, *inputs: PyTree) -> Any:
        results = evaluate(self.code.program, *self.consts, *jax.tree.leaves(inputs))
        return self.code.outputs.of([*map(_as_array, results)])


def concatenates_inputs(fn: Traced) -> bool:
    """Whether it joins arrays end to end, beginning with its first input."""
    program = fn.code.program
    first = program.invars[len(fn.consts)]
    return any(e.primitive.name == "concatenate" and e.invars[0] is first for e in program.eqns)


def _as_array(value: Any) -> Any:
    """An output may be a literal."""
    return value if isinstance(value, jax.Array) else jax.numpy.asarray(value)
