"""What `vmap` does to a solve on the CPU, so that a batch costs what its members need.

Plain `vmap` takes every member through the slowest one's steps, and through arrays that have long
left the cache. Here the members wait in a queue, and go through in chunks. Nothing that passes
through these functions may carry a derivative.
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
_NARROWEST, _WIDEST = 8, 256  # A narrower chunk is slower than its members one by one.
_LEAST_LANES = 32  # Of a chunk of tiny problems, from which its members go along the last axis.
_STRAGGLERS = 8  # One member in so many may be put off.
_RARE = 64  # Work that few members need has a place in its chunk for one in so many.


def in_chunks(fn: Callable[[], Result]) -> Result:
    """`fn()`."""
    return retiring(lambda _: (fn(), jnp.bool_(False)))


def retiring(fn: Callable[[Scalar], tuple[Result, Scalar]]) -> Result:
    """The result of `fn(few)`, which also says whether `unless_few` cut its loop short.

    A member that was cut short begins again, among others that are slow.
    """
    return _run(fn, [])


def where_needed(needed: Scalar, change: Callable[[Result], Result], carry: Result) -> Result:
    """`apply_if`, in which the members that need no change take no part."""

    def job(_: Scalar) -> tuple[Result, Scalar]:
        return apply_if(needed, change, carry), jnp.bool_(False)

    return _run(job, [needed, *jax.tree.leaves(carry)])


@custom_vmap
def unless_few(going: Scalar, few: Scalar) -> Scalar:
    """`going`, but in a chunk only while more than `few` members are."""
    return going


@unless_few.def_vmap
def _(count: int, mapped: list[bool], going: Array, few: Array) -> tuple[Array, bool]:
    return going & (jnp.sum(going, dtype=few.dtype) > few), True


class _Job(NamedTuple):
    """A traced function. Its inputs are what it closes over, and then any others."""

    jaxpr: Any
    rare: bool  # If so, the others are whether a member needs it, and its results if not.

    def run(self, few: Scalar, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, inputs[: len(self.jaxpr.constvars)], few)

    def run_many(
        self, few: Scalar, inputs: Sequence[Array], mapped: Sequence[bool], count: int
    ) -> list[Array]:
        small = isinstance(count, int) and count >= _LEAST_LANES and self.width >= _WIDEST // 2
        if small and jax.sharding.get_abstract_mesh().empty:
            known = len(self.jaxpr.constvars)
            return in_lanes(self.jaxpr, [*inputs[:known], few], [*mapped[:known], False], count)
        axes = [0 if flag else None for flag in mapped]
        return jax.vmap(self.run, (None, *axes), axis_size=count)(few, *inputs)

    @property
    def width(self) -> int:
        width = _CHUNK_BYTES // max(_bytes(self.jaxpr), default=1)
        return 1 if width < _NARROWEST else min(width, _WIDEST)


def _run(fn: Callable[[Scalar], tuple[Result, Scalar]], optional: list[Array]) -> Result:
    if jax.default_backend() != "cpu":  # An accelerator wants the whole batch at once.
        return fn(jnp.int32(0))[0]
    program, (shapes, _) = jax.make_jaxpr(fn, return_shape=True)(jnp.int32(0))
    job = _Job(program.jaxpr, rare=bool(optional))
    single = custom_vmap(lambda *inputs: job.run(jnp.int32(0), *inputs)[:-1])
    single.def_vmap(functools.partial(_batched, job))
    inputs = map(jnp.asarray, [*program.consts, *optional])
    return jax.tree.unflatten(jax.tree.structure(shapes), single(*inputs))


def _batched(job: _Job, count: int, mapped: Sequence[bool], *inputs: Array) -> tuple[Any, Any]:
    """The rule for one `vmap`. Those around it add their members to the same queue."""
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
    known = len(job.jaxpr.constvars)
    width = 1 if job.rare else job.width
    if not isinstance(count, int) or not count or 1 < count <= width:
        return job.run_many(jnp.int32(0), inputs, mapped, count)[:-1]

    if not job.rare:
        width = math.ceil(count / math.ceil(count / width))
        queue, waiting = jnp.arange(count, dtype=jnp.int32), jnp.int32(count)
        results = [jnp.zeros((count, *v.aval.shape), v.aval.dtype) for v in job.jaxpr.outvars[:-1]]
    else:
        width = min(job.width, count // _RARE)
        width = width if width >= _NARROWEST else 1
        needed, *results = (
            array if flag else jnp.broadcast_to(array, (count, *array.shape))
            for array, flag in zip(inputs[known:], mapped[known:], strict=True)
        )
        queue, waiting = _joined(jnp.zeros(count, jnp.int32), 0, jnp.arange(count), needed)

    def alone(state: _Queue) -> _Queue:
        member = state.members[state.head]
        found = job.run(jnp.int32(0), *_picked(inputs, mapped, member))
        results = [_put(old, member, new) for old, new in zip(state.results, found, strict=False)]
        return state._replace(head=state.head + 1, results=results)

    def chunk(state: _Queue) -> _Queue:
        slots, left = jnp.arange(width, dtype=jnp.int32), state.tail - state.head
        members = state.members[(state.head + jnp.minimum(slots, left - 1)) % count]
        few = jnp.where(left > width, jnp.int32(width // _STRAGGLERS), 0)
        *found, unfinished = job.run_many(few, _picked(inputs, mapped, members), mapped, width)
        queue, tail = _joined(state.members, state.tail, members, unfinished)
        results = [_put(old, members, new) for old, new in zip(state.results, found, strict=True)]
        return _Queue(queue, state.head + width, tail, results)

    first = _Queue(queue, jnp.int32(0), waiting, results)
    return while_loop(lambda q: q.head < q.tail, alone if width == 1 else chunk, first).results


class _Queue(NamedTuple):
    members: Array  # A ring, whose places are counted modulo its length.
    head: Scalar
    tail: Scalar
    results: list[Array]


def _joined(ring: Array, tail: Scalar | int, members: Array, chosen: Array) -> tuple[Array, Scalar]:
    """The ring and its tail, once the chosen members have been added."""
    ends = tail + jnp.cumsum(chosen, dtype=jnp.int32)
    places = jnp.where(chosen, (ends - 1) % ring.size, ring.size)
    return ring.at[places].set(members.astype(ring.dtype), mode="drop"), ends[-1]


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
