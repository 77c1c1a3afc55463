"""Finding players whose functions do the same operations, and evaluating them as one batch.

Players made in a loop differ only in their constants and in which strategies they read. XLA would
compile each one's operations apart; batched, they compile once and run as wider kernels.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from nmjax.core.trees import Layout, ravel

# For fewer functions than this, gathering the operands costs more than batching saves.
_LEAST_BATCH = 4
# XLA fuses operations on scalars well, so those need more.
_LEAST_SCALAR_BATCH = 16


class Window(NamedTuple):
    """An array that lies in a longer vector, the pool."""

    offset: int
    shape: tuple[int, ...]

    @property
    def indices(self) -> range:
        return range(self.offset, self.offset + math.prod(self.shape))


class _Result(NamedTuple):
    """The value that an earlier operation left."""

    number: int


class Program:
    """A traced function, split into its operations and the operands that come from outside."""

    def __init__(self, fn: Callable[..., PyTree], inputs: dict[Window, Array], dtype: Any) -> None:
        def flat(*arrays: Array) -> Array:
            self.layout = Layout(values := fn(*arrays))
            return ravel(values, dtype)

        self.inputs = inputs
        self.closed = jax.make_jaxpr(flat)(*inputs.values())
        jaxpr = self.closed.jaxpr
        sources: dict[Any, Any] = dict(zip(jaxpr.constvars, self.closed.consts, strict=True))
        sources.update(zip(jaxpr.invars[-len(inputs) :], inputs, strict=True))
        self.operands: list[Any] = []

        def describe(atom: Any) -> Hashable:
            literal = isinstance(atom, Literal)
            source = np.asarray(atom.val, atom.aval.dtype) if literal else sources[atom]
            if isinstance(source, _Result):
                return source
            self.operands.append(source)
            return isinstance(source, Window), atom.aval.shape, atom.aval.dtype

        self.operations = []
        results = 0
        for equation in _as_needed(jaxpr):
            primitive: Any = equation.primitive
            params, arguments = equation.params, [*map(describe, equation.invars)]
            if primitive is jax.lax.slice_p and params["strides"] is None:
                # The position becomes an operand, so that `prices[i]` is alike for every i.
                self.operands.append(np.array(params["start_indices"], np.int32))
                primitive, params = _slice_at, {"shape": equation.outvars[0].aval.shape}
                arguments.append(None)
            self.operations.append((primitive, tuple(params.items()), tuple(arguments)))
            for variable in equation.outvars:
                sources[variable], results = _Result(results), results + 1
        self.output = describe(jaxpr.outvars[0])

    @property
    def key(self) -> Hashable:
        """Equal for programs that can be batched together."""
        special = any(e.primitive.name.startswith("custom_") for e in self.closed.jaxpr.eqns)
        key = tuple(self.operations), self.output
        try:
            hash(key)
        except TypeError:
            return self
        return self if special or self.closed.effects else key

    def run(self, operands: Sequence[Any]) -> Array:
        supply = iter(operands)
        results: list[Array] = []

        def fetch(item: Hashable) -> Array:
            return results[item.number] if isinstance(item, _Result) else next(supply)

        for primitive, params, arguments in self.operations:
            outputs = getattr(primitive, "bind", primitive)(*map(fetch, arguments), **dict(params))
            results += outputs if isinstance(outputs, list | tuple) else [outputs]
        return fetch(self.output)


def _as_needed(jaxpr: Any) -> list[Any]:
    """The equations that the output needs, in the order in which it asks for them.

    Work on every player's strategy, of which each function then reads its own, would otherwise
    tell the functions apart.
    """
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
    ordered: dict[int, Any] = {}
    stack = [jaxpr.outvars[0]]

    def pending(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in makers and id(makers[atom]) not in ordered

    while stack:
        if not pending(stack[-1]):
            stack.pop()
        elif missing := [*filter(pending, (equation := makers[stack[-1]]).invars)]:
            stack += reversed(missing)
        else:
            ordered[id(equation)] = equation
    return [*ordered.values()]


def _slice_at(array: Array, start: Array, shape: tuple[int, ...]) -> Array:
    if isinstance(start, np.ndarray):
        return jax.lax.slice(array, start.tolist(), (start + shape).tolist())
    return jax.lax.dynamic_slice(array, list(start), shape, allow_negative_indices=False)


def evaluate_all(programs: Sequence[Program], pool: Array, least: int | None = None) -> Array:
    """The programs' outputs, in one vector. As few as `least` that are alike make a batch."""
    groups = defaultdict(list)
    for index, program in enumerate(programs):
        if program.layout.size:
            groups[program.key].append(index)
    if least is None:
        least = _LEAST_BATCH if any(w.shape for w in programs[0].inputs) else _LEAST_SCALAR_BATCH
    batches = [part for g in groups.values() for part in ([g] if len(g) >= least else zip(g))]
    batches.sort(key=lambda batch: batch[0])

    outputs = []
    for batch in batches:
        first = programs[batch[0]]
        if len(batch) == 1:
            outputs += jaxpr_as_fun(first.closed)(*first.inputs.values())
        else:
            outputs.append(_evaluate_batch([programs[index] for index in batch], pool))
    values = ravel(outputs, pool.dtype)
    owners = [i for batch in batches for i in batch for _ in range(programs[i].layout.size)]
    return _gather(values, np.argsort(owners, kind="stable")) if owners else values


def _evaluate_batch(programs: Sequence[Program], pool: Array) -> Array:
    columns = list(zip(*(program.operands for program in programs), strict=True))
    # Windows that differ between the programs are all fetched by one gather.
    moving = list(dict.fromkeys(c for c in columns if isinstance(c[0], Window) and len(set(c)) > 1))
    fetched = {}
    if moving:
        indices = np.hstack([[window.indices for window in column] for column in moving])
        table = _gather(pool, indices.astype(int))
        pieces = Layout([np.empty(column[0].shape) for column in moving]).unravel(table)
        fetched = dict(zip(moving, pieces, strict=True))

    def operand(column: Any) -> tuple[Any, int | None]:
        first = column[0]
        if isinstance(first, Window):
            return (fetched[column], 0) if column in fetched else (programs[0].inputs[first], None)
        if all(value is first for value in column):
            return first, None
        if any(isinstance(value, jax.Array) for value in column):
            return jnp.stack(column), 0
        stacked = np.stack(column)
        return (first, None) if np.all(stacked == stacked[0]) else (stacked, 0)

    operands, axes = zip(*map(operand, columns), strict=True)
    return jax.vmap(programs[0].run, (list(axes),), axis_size=len(programs))(list(operands))


def _gather(vector: Array, indices: np.ndarray) -> Array:
    first = int(indices.flat[0])
    if np.array_equal(indices.ravel(), first + np.arange(indices.size)):
        return vector[first : first + indices.size].reshape(indices.shape)
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
