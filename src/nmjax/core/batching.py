"""What `vmap` does to a solve on the CPU, so that a batch costs what its members need.

Plain `vmap` takes every member through the slowest one's steps, and through arrays that have long
left the cache. Here the members go through in chunks, and the slow or failing ones alone. Nothing
that passes through these functions may carry a derivative.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.numerics import usual_numerics
from nmjax.core.trees import slice_at
from nmjax.tracing.jaxprs import Program, equations, evaluate, uses_references

Result = TypeVar("Result")

_CHUNK_BYTES = 2**18  # Of a chunk's largest array.
_NARROWEST, _WIDEST = 32, 256  # A narrower chunk gains too little to be worth compiling.
_GAIN = 8  # A step alone costs about as much as so many members' steps in a chunk.
_MOST_IDLE = 3  # Steps that a chunk's members may wait, for each that they take.


def retiring(fn: Callable[[Scalar], tuple[Result, Scalar]], most_bytes: int) -> Result:
    """The result of `fn(in_chunk)`, which also says whether `unless_straggling` cut it short.

    A member that was cut short begins again alone. If `fn` makes an array of over `most_bytes`,
    the members go one by one.
    """
    return _run(fn, most_bytes)


def where_needed(needed: Scalar, change: Callable[[Result], Result], carry: Result) -> Result:
    """`apply_if`, in which the members that need the change go one by one, and no others."""

    def job(_: Scalar) -> tuple[Result, Scalar]:
        return apply_if(needed, change, carry), jnp.bool_(False)

    return _run(job, 0, needed, *jax.tree.leaves(carry))


@custom_vmap
def unless_straggling(going: Scalar, steps: Scalar, in_chunk: Scalar) -> Scalar:
    """`going`, but in a chunk only while its last members are worth waiting for."""
    return going


@unless_straggling.def_vmap
@usual_numerics()
def _(count: int, _: list[bool], going: Array, steps: Array, in_chunk: Array) -> tuple[Array, bool]:
    going, steps = (jnp.broadcast_to(array, (count,)) for array in (going, steps))
    now, used = jnp.max(steps, initial=0), jnp.sum(steps)
    idle, lost = count * now - used, jnp.sum(going) * now  # Stragglers lose their steps.
    wasteful = (idle > _GAIN * lost) | (idle > _MOST_IDLE * used)
    return going & ~(in_chunk & wasteful), True


class _Job(NamedTuple):
    """A traced function, whose inputs are what it closes over.

    Any further inputs are whether a member needs it, and the member's results if not.
    """

    jaxpr: Program  # Its last input is `in_chunk`.
    width: int  # Of a chunk.

    def run(self, in_chunk: Scalar, *inputs: Array) -> list[Array]:
        return evaluate(self.jaxpr, *inputs[: len(self.jaxpr.invars) - 1], in_chunk)

    def run_many(self, in_chunk: bool, inputs: Any, mapped: Sequence[bool], count: int) -> Any:
        axes = None, *(0 if flag else None for flag in mapped)
        return jax.vmap(self.run, axes, axis_size=count)(jnp.bool_(in_chunk), *inputs)

    def blanks(self, count: int) -> list[Array]:
        return [jnp.zeros((count, *v.aval.shape), v.aval.dtype) for v in self.jaxpr.outvars]


def _run(fn: Callable[[Scalar], tuple[Result, Scalar]], most_bytes: int, *further: Array) -> Result:
    if jax.default_backend() != "cpu":  # An accelerator wants the whole batch at once.
        return fn(jnp.bool_(False))[0]
    program, (shapes, _) = jax.make_jaxpr(fn, return_shape=True)(jnp.bool_(False))
    if uses_references(program):
        return fn(jnp.bool_(False))[0]  # `custom_vmap` cannot hold a mutable array.
    made = {variable.aval for step in equations(program) for variable in step.outvars}
    largest = max(map(_bytes, made), default=1)
    width = min(_CHUNK_BYTES // largest, _WIDEST) if largest <= most_bytes else 1
    job = _Job(Program.of(program).opened(), width)
    single = custom_vmap(lambda *inputs: job.run(jnp.bool_(False), *inputs)[:-1])
    single.def_vmap(functools.partial(_batched, job))
    inputs = map(jnp.asarray, [*program.consts, *further])
    return jax.tree.unflatten(jax.tree.structure(shapes), single(*inputs))


def _batched(job: _Job, count: int, mapped: Sequence[bool], *inputs: Array) -> tuple[Any, Any]:
    """The rule for one `vmap`. Those around it add their members to the same batch."""
    many = custom_vmap(lambda *inputs: _work_through(job, count, mapped, inputs))

    @many.def_vmap
    def nested(outer: int, outside: list[bool], *inputs: Array) -> tuple[Any, Any]:
        def merged(array: Array, by_outer: bool, by_inner: bool) -> Array:
            if not (by_outer or by_inner):
                return array
            array = jnp.expand_dims(array, [0] * (not by_outer) + [1] * (not by_inner))
            shape = array.shape[2:]
            return jnp.broadcast_to(array, (outer, count, *shape)).reshape(outer * count, *shape)

        either = [a or b for a, b in zip(outside, mapped, strict=True)]
        flat, flags = _batched(job, outer * count, either, *map(merged, inputs, outside, mapped))
        return [result.reshape(outer, count, *result.shape[1:]) for result in flat], flags

    results = many(*inputs)
    return results, [True] * len(results)


@usual_numerics()
def _work_through(job: _Job, count: int, mapped: Sequence[bool], inputs: Any) -> list[Array]:
    if not isinstance(count, int) or not count:
        return job.run_many(False, inputs, mapped, count)[:-1]
    further = [
        array if flag else jnp.broadcast_to(array, (count, *array.shape))
        for array, flag in list(zip(inputs, mapped, strict=True))[len(job.jaxpr.invars) - 1 :]
    ]
    due, *results = further or [None, *job.blanks(count)[:-1]]
    if min(count, job.width) >= _NARROWEST:
        *results, due = _chunk_by_chunk(job, count, mapped, inputs)
    queue, length = (jnp.arange(count), count) if due is None else (jnp.argsort(~due), jnp.sum(due))

    def alone(turn: Scalar, results: list[Array]) -> list[Array]:
        member = slice_at(queue, turn)
        own = [slice_at(a, member) if flag else a for a, flag in zip(inputs, mapped, strict=True)]
        return _put(
            results, member, [array[None] for array in job.run(jnp.bool_(False), *own)[:-1]]
        )

    return _repeat(length, alone, results)


def _chunk_by_chunk(job: _Job, count: int, mapped: Sequence[bool], inputs: Any) -> list[Array]:
    width = math.ceil(count / math.ceil(count / job.width))
    cut = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)

    def chunk(turn: Scalar, results: list[Array]) -> list[Array]:
        first = jnp.minimum(turn * width, count - width)
        own = [cut(a, first, width) if flag else a for a, flag in zip(inputs, mapped, strict=True)]
        return _put(results, first, job.run_many(True, own, mapped, width))

    return _repeat(math.ceil(count / width), chunk, job.blanks(count))


def _repeat(
    turns: Scalar | int, change: Callable[[Scalar, Result], Result], carry: Result
) -> Result:
    first = jnp.int32(0), carry
    return while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, change(*c)), first)[1]


def _put(results: list[Array], first: Scalar, found: list[Array]) -> list[Array]:
    paste = functools.partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
    return [paste(old, new, first, 0) for old, new in zip(results, found, strict=True)]


def _bytes(aval: Any) -> int:
    size = getattr(aval, "size", 0)
    return max(size * aval.dtype.itemsize, 1) if size and isinstance(size, int) else 1
