"""A call that `vmap` and derivatives see through, and that is grouped when it is lowered."""

import itertools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from nmjax.core.kernels.grouping import grouped, lower_call

Result = TypeVar("Result")

_ON = jax.__version_info__ < (0, 11)


def in_kernels(fn: Callable[[], Result]) -> Result:
    """`fn()`, which returns arrays. It cannot be transposed."""
    if not _ON or jax.default_backend() != "cpu":
        return fn()
    program, shapes = jax.make_jaxpr(fn, return_shape=True)()
    if program.effects or program.jaxpr.is_high:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)())
    pairs = list(zip(program.jaxpr.constvars, program.consts, strict=True))
    traced = {variable: value for variable, value in pairs if isinstance(value, jax.core.Tracer)}
    known = {variable: value for variable, value in pairs if variable not in traced}
    jaxpr = program.jaxpr.replace(constvars=[*known], invars=[*traced])
    results = _call.bind(*traced.values(), jaxpr=ClosedJaxpr(jaxpr, [*known.values()]))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _batched(inputs: Sequence[Array], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr) -> Any:
    """A result that the members share is not repeated for each."""
    mapped = [False] * len(jaxpr.out_avals)
    noted = custom_vmap(lambda results: results)

    @noted.def_vmap
    def _(count: int, flags: list[list[bool]], results: list[Array]) -> tuple[Any, Any]:
        mapped[:] = flags[0]
        return results, flags[0]

    def member(*arrays: Array) -> tuple[Any, Any]:
        return eqx.partition(noted(jaxpr_as_fun(jaxpr)(*arrays)), mapped)

    own, shared = in_kernels(lambda: jax.vmap(member, tuple(axes), (0, None))(*inputs))
    return eqx.combine(own, shared), [0 if flag else None for flag in mapped]


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], *, jaxpr: ClosedJaxpr) -> Any:
    """Only the part that is linear in the tangents stays outside, where it can be transposed."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    moving, still = eqx.partition([*inputs], moves)

    def run(moving: list[Array | None]) -> list[Array]:
        return jaxpr_as_fun(jaxpr)(*eqx.combine(moving, still))

    results, push = in_kernels(lambda: jax.linearize(run, moving))
    return results, push([t if flag else None for t, flag in zip(tangents, moves, strict=True)])


def _pruned(wanted: list[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(wanted):
        return [False] * len(equation.invars), None
    program = equation.params["jaxpr"]
    jaxpr, read = partial_eval.dce_jaxpr(program.jaxpr, wanted)
    return read, equation.replace(
        invars=[*itertools.compress(equation.invars, read)],
        outvars=[*itertools.compress(equation.outvars, wanted)],
        params={"jaxpr": ClosedJaxpr(jaxpr, program.consts)},
    )


def _lower_for_cpu(context: Any, *inputs: Any, jaxpr: ClosedJaxpr) -> Any:
    module = context.module_context
    # A kernel cannot exchange data between devices, and an export may meet any release of XLA.
    alone = getattr(module.axis_context, "num_devices", None) == 1
    more_libraries = re.search("[xyd]nn", os.environ.get("XLA_FLAGS", ""))
    if alone and not (more_libraries or module.lowering_parameters.for_export):
        jaxpr = grouped(jaxpr)
    return lower_call(context, *inputs, jaxpr=jaxpr)


_call = Primitive("in_kernels")
if _ON:
    _call.multiple_results = True
    _call.def_impl(lambda *inputs, jaxpr: jaxpr_as_fun(jaxpr)(*inputs))
    _call.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
    ad.primitive_jvps[_call] = _jvp
    batching.primitive_batchers[_call] = _batched
    partial_eval.dce_rules[_call] = _pruned
    mlir.register_lowering(_call, lower_call)
    mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")
