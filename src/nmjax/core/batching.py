"""What `vmap` does to a solve on the CPU, so that a batch costs what its members need.

Plain `vmap` takes every member through the slowest one's steps, and through arrays that have long
left the cache. Here the members go through in chunks, and the slow or failing ones alone. Nothing
that passes through these functions may carry a derivative.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Scalar

from nmjax.core.lanes import in_lanes
from nmjax.core.loops import apply_if, while_loop

Result = TypeVar("Result")

_CHUNK_BYTES = 2**18  # Of a chunk's largest array.
_NARROWEST, _WIDEST = 32, 256  # A narrower chunk gains too little to be worth compiling.
_GAIN = 8  # A step alone costs about as much as so many members' steps in a chunk.
_MOST_IDLE = 3  # Steps that a chunk's members may wait, for each that they take.


def in_chunks(fn: Callable[[], Result]) -> Result:
    """`fn()`."""
    return _run(lambda _: (fn(), jnp.bool_(False)))


def retiring(fn: Callable[[Scalar], tuple[Result, Scalar]]) -> Result:
    """The result of `fn(in_chunk)`, which also says whether `unless_straggling` cut its loop short.

    A member that was cut short begins again, alone.
    """
    return _run(fn, has_stragglers=True)


def where_needed(needed: Scalar, change: Callable[[Result], Result], carry: Result) -> Result:
    """`apply_if`, in which the members that need no change take no part."""

    def job(_: Scalar) -> tuple[Result, Scalar]:
        return apply_if(needed, change, carry), jnp.bool_(False)

    return _run(job, [needed, *jax.tree.leaves(carry)])


@custom_vmap
def unless_straggling(going: Scalar, steps: Scalar, in_chunk: Scalar) -> Scalar:
    """`going`, but in a chunk only while its last members are worth waiting for."""
    return going


@unless_straggling.def_vmap
def _(count: int, _: list[bool], going: Array, steps: Array, in_chunk: Array) -> tuple[Array, bool]:
    going, steps = (jnp.broadcast_to(array, (count,)) for array in (going, steps))
    now, used = jnp.max(steps, initial=0), jnp.sum(steps)
    idle, lost = count * now - used, jnp.sum(going) * now  # Stragglers lose their steps.
    wasteful = (idle > _GAIN * lost) | (idle > _MOST_IDLE * used)
    return going & ~(in_chunk & wasteful), True


class _Job(NamedTuple):
    """A traced function. Its inputs are what it closes over, and then any others."""

    jaxpr: Any
    rare: bool  # If so, the others are whether a member needs it, and its results if not.
    has_stragglers: bool  # Whether it may be cut short.

    def run(self, in_chunk: Scalar, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, inputs[: len(self.jaxpr.constvars)], in_chunk)

    def run_many(
        self, in_chunk: Scalar, inputs: Sequence[Array], mapped: Sequence[bool], count: int
    ) -> list[Array]:
        tiny = isinstance(count, int) and count > 0 and self.width >= _WIDEST // 2
        if tiny and jax.sharding.get_abstract_mesh().empty:
            known = len(self.jaxpr.constvars)
            arguments, flags = [*inputs[:known], in_chunk], [*mapped[:known], False]
            return in_lanes(self.jaxpr, arguments, flags, count)
        axes = [0 if flag else None for flag in mapped]
        return jax.vmap(self.run, (None, *axes), axis_size=count)(in_chunk, *inputs)

    def blanks(self, count: int) -> list[Array]:
        return [jnp.zeros((count, *v.aval.shape), v.aval.dtype) for v in self.jaxpr.outvars]

    @property
    def width(self) -> int:
        return min(_CHUNK_BYTES // max(_bytes(self.jaxpr), default=1), _WIDEST)


def _run(
    fn: Callable[[Scalar], tuple[Result, Scalar]],
    optional: Sequence[Array] = (),
    has_stragglers: bool = False,
) -> Result:
    if jax.default_backend() != "cpu":  # An accelerator wants the whole batch at once.
        return fn(jnp.bool_(False))[0]
    program, (shapes, _) = jax.make_jaxpr(fn, return_shape=True)(jnp.bool_(False))
    job = _Job(program.jaxpr, bool(optional), has_stragglers)
    single = custom_vmap(lambda *inputs: job.run(jnp.bool_(False), *inputs)[:-1])
    single.def_vmap(functools.partial(_batched, job))
    inputs = map(jnp.asarray, [*program.consts, *optional])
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


def _work_through(job: _Job, count: int, mapped: Sequence[bool], inputs: Any) -> list[Array]:
    if not isinstance(count, int) or not count:
        return job.run_many(jnp.bool_(False), inputs, mapped, count)[:-1]
    if job.rare:
        known = len(job.jaxpr.constvars)
        due, *results = (
            array if flag else jnp.broadcast_to(array, (count, *array.shape))
            for array, flag in zip(inputs[known:], mapped[known:], strict=True)
        )
    elif min(count, job.width) < _NARROWEST:
        results, due = job.blanks(count)[:-1], jnp.ones(count, bool)
    else:
        *results, due = _chunk_by_chunk(job, count, mapped, inputs)
        if not job.has_stragglers:
            return results
    return _one_by_one(job, mapped, inputs, due, results)


def _chunk_by_chunk(job: _Job, count: int, mapped: Sequence[bool], inputs: Any) -> list[Array]:
    width = math.ceil(count / math.ceil(count / job.width))
    if width == count:
        return job.run_many(jnp.bool_(True), inputs, mapped, count)

    def chunk(carry: tuple[Scalar, list[Array]]) -> tuple[Scalar, list[Array]]:
        first, results = carry
        members = jnp.minimum(first, count - width) + jnp.arange(width, dtype=jnp.int32)
        found = job.run_many(jnp.bool_(True), _picked(inputs, mapped, members), mapped, width)
        return first + width, [_put(a, members, b) for a, b in zip(results, found, strict=True)]

    return while_loop(lambda carry: carry[0] < count, chunk, (jnp.int32(0), job.blanks(count)))[1]


def _one_by_one(
    job: _Job, mapped: Sequence[bool], inputs: Any, due: Array, results: list[Array]
) -> list[Array]:
    """The results, with those of the members that are due replaced."""
    queue, length = jnp.argsort(~due), jnp.sum(due, dtype=jnp.int32)

    def alone(carry: tuple[Scalar, list[Array]]) -> tuple[Scalar, list[Array]]:
        place, results = carry
        member = queue[place]
        found = job.run(jnp.bool_(False), *_picked(inputs, mapped, member))[:-1]
        return place + 1, [_put(a, member, b) for a, b in zip(results, found, strict=True)]

    return while_loop(lambda carry: carry[0] < length, alone, (jnp.int32(0), results))[1]


def _picked(inputs: Sequence[Array], mapped: Sequence[bool], members: Array) -> list[Array]:
    return [
        array.at[members].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if flag
        else array
        for array, flag in zip(inputs, mapped, strict=True)
    ]


def _put(array: Array, members: Array, values: Array) -> Array:
    if not members.ndim:
        return jax.lax.dynamic_update_index_in_dim(
            array, values, members, 0, allow_negative_indices=False
        )
    return array.at[members].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _bytes(jaxpr: Any) -> Iterator[int]:
    """Of every array that a program makes."""
    for equation in jaxpr.eqns:
        for aval in (variable.aval for variable in equation.outvars):
            size = getattr(aval, "size", 0)
            yield max(size * aval.dtype.itemsize, 1) if size and isinstance(size, int) else 1
        for inner in jaxprs_in_params(equation.params):
            yield from _bytes(inner)
