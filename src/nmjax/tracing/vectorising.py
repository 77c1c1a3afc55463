"""Running as one the like operations that a Python loop over data, or over players, repeats.

A solve compiles a function's first and second derivatives in several places. For thousands of
small operations, that takes XLA many minutes and gigabytes.
"""

import dataclasses
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.tracing.assumptions import Known
from nmjax.tracing.checking import same_slopes
from nmjax.tracing.jaxprs import Program, bind, is_tracer, programs_in, types_of, walk
from nmjax.tracing.structure import is_idle, operation
from nmjax.tracing.traced import program_of

_LONG = 400  # Operations. With fewer, the work here takes as long as it saves.
_LEAST_BATCH = 8
_SHORT, _MOST_ENTRIES = 64, 2**16  # Of an array that is always worth stacking, and of a stack.
_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")  # JAX knows their slope to be zero.


@dataclasses.dataclass(eq=False)
class _Value:
    aval: Any
    array: Any = None  # An array, or a `_Row`, once it is known.
    maker: "_Step | None" = None
    uses: int = 0
    # Bits for the inputs that can give it a tangent, and for the outputs that can give it a
    # cotangent. Batched with a value that has none, it would get a zero, and 0 * inf is NaN.
    sources: int = 0
    targets: int = 0


@dataclasses.dataclass(eq=False)
class _Step:
    equation: Any
    operands: list[_Value]
    results: list[_Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class _Row(NamedTuple):
    batch: Array
    place: int


def vectorised(program: Program) -> Program:
    """The same function in far fewer operations, or else the program as it is."""
    if len(program.eqns) < _LONG or any(equation.effects for equation in program.eqns):
        return program
    steps, inputs, outputs = _graph(program)
    batches = _batches(steps)
    if 2 * len(batches) > len(program.eqns):
        return program

    def run(*arrays: Array) -> list[Array]:
        for value, array in zip(inputs, arrays, strict=True):
            value.array = array
        runner = _Runner()
        for batch in batches:
            runner.run(batch)
        return [*map(runner.single, outputs)]

    shorter = program_of(run, *types_of(program.invars))[0]
    return shorter if same_slopes(program, shorter) else program


def _graph(program: Program) -> tuple[list[_Step], list[_Value], list[_Value]]:
    """The steps behind the outputs, with calls inlined and chains of additions joined."""
    steps: list[_Step] = []
    sources = _sources(program.consts)

    def constant(array: Any, aval: Any) -> _Value:
        array = np.asarray(array, aval.dtype) if isinstance(array, int | float) else array
        return _Value(aval, array, sources=sources.get(id(array), 0))

    def apply(equation: Any, operands: list[_Value]) -> list[_Value]:
        if equation.primitive.name == "jit":
            return walk(equation.params["jaxpr"], operands, apply, constant, prune=True)
        if is_idle(equation):
            return operands
        steps.append(step := _Step(equation, operands, []))
        moving = functools.reduce(int.__or__, (operand.sources for operand in operands), 0)
        for variable in equation.outvars:
            smooth = step.name not in _FLAT and jnp.issubdtype(variable.aval.dtype, jnp.inexact)
            step.results.append(_Value(variable.aval, maker=step, sources=moving * smooth))
        for operand in operands:
            operand.uses += 1
        return step.results

    inputs = [_Value(variable.aval, sources=1) for variable in program.invars]
    outputs = walk(program, inputs, apply, constant, prune=True)
    for bit, output in enumerate(outputs):
        output.uses, output.targets = output.uses + 1, output.targets | 1 << bit
    for step in reversed(steps):
        for operand in step.operands:
            for result in step.results:
                operand.targets |= result.targets * bool(result.sources)
    return _with_sums(steps), inputs, outputs


def _sources(consts: Sequence[Any]) -> dict[int, int]:
    """A bit for each array that may be differentiated. Many of one type share one."""
    pairs = zip(consts, Known(list(consts)).values, strict=True)
    free = [array for array, value in pairs if is_tracer(array) and value is None]
    counts = Counter((array.shape, array.dtype) for array in free)
    bits: dict[Hashable, int] = {}

    def bit(array: Any) -> int:
        kind = array.shape, array.dtype
        return bits.setdefault(kind if counts[kind] >= _LEAST_BATCH else id(array), 2 << len(bits))

    return {id(array): bit(array) for array in free}


def _with_sums(steps: list[_Step]) -> list[_Step]:
    """Python's `sum` makes a chain, of which no two additions could run together."""

    def is_sum(step: _Step | None) -> bool:
        return bool(step and step.name == "add" and len({v.aval.shape for v in step.operands}) == 1)

    def before(step: _Step) -> Any:
        first = step.operands[0]
        return first.maker if first.uses == 1 and is_sum(first.maker) else None

    joined: set[_Step] = set()
    for step in filter(is_sum, reversed(steps)):
        chain = [step]
        while step not in joined and (earlier := before(chain[-1])):
            chain.append(earlier)
        if len(chain) >= _LEAST_BATCH and _fits(step.results, len(chain)):
            step.operands = [chain[-1].operands[0], *(link.operands[1] for link in chain[::-1])]
            joined.update(chain[1:])
    return [step for step in steps if step not in joined]


def _batches(steps: list[_Step]) -> list[Sequence[_Step]]:
    """Like steps that are equally far from the inputs, in an order in which they can run."""
    depths: dict[_Step | None, int] = {None: 0}
    groups: dict[tuple[int, Hashable], list[_Step]] = defaultdict(list)
    for step in steps:
        depths[step] = 1 + max((depths[operand.maker] for operand in step.operands), default=0)
        groups[depths[step], _kind(step)].append(step)
    batches: list[Sequence[_Step]] = []
    for _, group in sorted(groups.items(), key=lambda item: item[0][0]):
        pairs = zip(*(step.operands for step in group), strict=True)
        stacked = [column[0] for column in pairs if len(set(column)) > 1]
        worth = len(group) >= _LEAST_BATCH and _fits(stacked + group[0].results, len(group))
        batches += [group] if worth else zip(group)
    return batches


def _kind(step: _Step) -> Hashable:
    equation = step.equation
    # Under `vmap`, a branch runs for the members that do not take it too.
    if any(programs_in(equation)) and not step.name.startswith("scatter"):
        return step
    values = [*step.operands, *step.results]
    types = [(value.aval.shape, value.aval.dtype, value.sources) for value in values]
    what = "slice" if _is_window(step) else operation(equation)
    return what, *types, *(result.targets for result in step.results)


def _is_window(step: _Step) -> bool:
    return step.name == "slice" and not step.equation.params["strides"]


def _fits(values: Sequence[_Value], count: int) -> bool:
    size = max((math.prod(value.aval.shape) for value in values), default=0)
    return size <= _SHORT or count * size <= _MOST_ENTRIES


class _Runner:
    def __init__(self) -> None:
        self._rows: dict[int, Sequence[Array]] = {}

    def run(self, batch: Sequence[_Step]) -> None:
        first, count = batch[0], len(batch)
        results: Sequence[Array]
        if first.name == "add" and len(first.operands) > 2:
            terms = self._stacked([operand for step in batch for operand in step.operands])
            results = [terms.reshape(count, -1, *terms.shape[1:]).sum(1, terms.dtype)]
        elif count > 1:
            results = self._together(batch)
        else:
            for value, array in zip(first.results, self._alone(first), strict=True):
                value.array = array
            return
        for place, step in enumerate(batch):
            for value, stack in zip(step.results, results, strict=True):
                value.array = _Row(stack, place)

    def _alone(self, step: _Step) -> Sequence[Any]:
        """Cutting an array into equal pieces, or joining those, takes no step for each piece."""
        operands, results, params = step.operands, step.results, step.equation.params
        pieces = {"split": results, "unstack": results, "concatenate": operands, "stack": operands}
        shapes = [value.aval.shape for value in pieces.get(step.name, [])]
        leading = params.get("axis", params.get("dimension")) == 0
        if leading and len(shapes) >= _LEAST_BATCH and len(set(shapes)) == 1:
            if len(operands) > 1:
                return [self._stacked(operands).reshape(results[0].aval.shape)]
            whole = jnp.reshape(self.single(operands[0]), (len(shapes), *shapes[0]))
            return [_Row(whole, place) for place in range(len(shapes))]
        return bind(step.equation, [*map(self.single, operands)])

    def _together(self, batch: Sequence[_Step]) -> Sequence[Array]:
        first, columns = batch[0], list(zip(*(step.operands for step in batch), strict=True))
        axes = [0 if len(set(column)) > 1 else None for column in columns]
        pairs = zip(columns, axes, strict=True)
        operands = [self.single(c[0]) if axis is None else self._stacked(c) for c, axis in pairs]
        apply: Any = functools.partial(bind, first.equation)
        if _is_window(first):
            starts = np.array([step.equation.params["start_indices"] for step in batch], np.int32)
            if np.any(starts != starts[0]):
                apply = functools.partial(_window, first.results[0].aval.shape)
                operands, axes = [*operands, *starts.T], axes + [0] * starts.shape[1]
        return jax.vmap(apply, (axes,), axis_size=len(batch))(operands)

    def single(self, value: _Value) -> Any:
        if not isinstance(row := value.array, _Row):
            return row
        if id(row.batch) not in self._rows:
            self._rows[id(row.batch)] = jnp.unstack(row.batch)
        return self._rows[id(row.batch)][row.place]

    def _stacked(self, values: Sequence[_Value]) -> Any:
        """By one gather from the batches that hold them, and from the constants among them."""
        known = [*dict.fromkeys(v for v in values if isinstance(v.array, np.ndarray))]
        pieces: list[Any] = [np.stack([value.array for value in known])] if known else []
        starts: dict[Hashable, int] = {value: place for place, value in enumerate(known)}
        places, size = [], len(known)
        for value in values:
            row = value.array if isinstance(value.array, _Row) else None
            if (source := id(row.batch) if row else value) not in starts:
                pieces.append(row.batch if row else jax.lax.expand_dims(value.array, [0]))
                starts[source], size = size, size + len(pieces[-1])
            places.append(starts[source] + (row.place if row else 0))
        pool, first = jnp.concatenate(pieces), places[0]
        if places == list(range(first, first + len(places))):
            return pool[first : first + len(places)]
        picked = pool.at[np.array(places, np.int32)]
        return picked.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _window(shape: tuple[int, ...], operands: Sequence[Array]) -> list[Array]:
    return [jax.lax.dynamic_slice(operands[0], operands[1:], shape, allow_negative_indices=False)]
