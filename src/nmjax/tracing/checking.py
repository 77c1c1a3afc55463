"""Comparing what was made of a function with the function itself, at a random point."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nmjax.tracing.assumptions import Known
from nmjax.tracing.jaxprs import (
    Program,
    bind,
    equations,
    evaluate,
    is_tracer,
    run_now,
    untraced,
    walk,
)


def can_run(jaxpr: Any) -> bool:
    """Whether no harm can come of made-up inputs: no call of the host, and no endless loop."""
    return not jax.sharding.get_abstract_mesh().manual_axes and not any(
        equation.effects
        or equation.primitive.name in ("while", "pure_callback", "ffi_call", "custom_vjp_call")
        or any(jax.dtypes.issubdtype(v.aval.dtype, jax.dtypes.extended) for v in equation.invars)
        for equation in equations(jaxpr)
    )


def made_up(kind: Any, random: np.random.Generator) -> np.ndarray:
    """Floats between 0.1 and 0.9, where most functions are defined, and otherwise zeros."""
    floats = jax.dtypes.issubdtype(kind.dtype, np.inexact)
    return np.asarray(floats * random.uniform(0.1, 0.9, kind.shape)).astype(kind.dtype)


def same_slopes(plain: Program, other: Program) -> bool:
    """Whether `other` has the values and slopes of `plain` wherever those are finite."""
    if not can_run(plain):
        return True
    random, traced = np.random.default_rng(0), [*filter(is_tracer, plain.consts)]
    pairs = zip(traced, Known(traced).values, strict=True)
    data = {id(a): made_up(a, random) if value is None else value for a, value in pairs}
    point, direction = ([made_up(v.aval, random) for v in plain.invars] for _ in range(2))

    def slopes(run: Any, program: Program) -> Any:
        program = program._replace(consts=[data.get(id(a), a) for a in program.consts])
        floats, rest = eqx.partition(point, eqx.is_inexact_array)
        moves = eqx.filter(direction, eqx.is_inexact_array)
        return jax.jvp(lambda x: run(program, *eqx.combine(x, rest)), (floats,), (moves,))

    with untraced():
        expected = slopes(_one_by_one, plain)
        found = run_now(jax.make_jaxpr(lambda: slopes(evaluate, other))())()
    return all(map(_agree, found, jax.tree.leaves(expected)))


def _one_by_one(program: Program, *inputs: Any) -> list[Any]:
    """To compile a long program is what vectorising avoids. JAX compiles each kind of step once."""

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "unstack":
            array, axis = jnp.asarray(operands[0]), equation.params["axis"]
            pick = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
            return [pick(array, place, axis, False) for place in range(array.shape[axis])]
        if equation.primitive.name != "slice" or equation.params["strides"]:
            return bind(equation, operands)
        starts, shape = equation.params["start_indices"], equation.outvars[0].aval.shape
        return [jax.lax.dynamic_slice(operands[0], starts, shape, allow_negative_indices=False)]

    return walk(program, inputs, apply, lambda value, _: value, prune=True)


def _agree(found: np.ndarray, expected: Any) -> bool:
    if (expected := np.asarray(expected)).dtype.kind not in "fc":
        return expected.dtype == jax.dtypes.float0 or np.array_equal(found, expected)
    finite = np.isfinite(expected)
    allowed = np.finfo(expected.dtype).eps ** 0.5 * (1 + np.abs(expected[finite]))
    return bool(np.all(np.abs(found[finite] - expected[finite]) <= allowed))
