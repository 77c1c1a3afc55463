"""The primitives that only move data, in NumPy. Their meaning is that of XLA's operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nmjax.tracing.sparsity.facts import Fact, blurred, either, masked, moved
from nmjax.tracing.sparsity.graph import Graph


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(
        np.expand_dims(array.transpose(np.argsort(broadcast_dimensions)), new), shape
    )


def _reshape(array: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _pad(array: np.ndarray, fill: Any, padding_config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + np.arange(length := array.shape[axis]) * (between + 1)
        total = low + high + length + max(length - 1, 0) * between
        inside, old = (places >= 0) & (places < total), np.moveaxis(array, axis, 0)
        new = np.full((total, *old.shape[1:]), fill, array.dtype)
        new[places[inside]] = old[inside]
        array = np.moveaxis(new, 0, axis)
    return array


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    **dict.fromkeys(
        ("copy", "device_put", "name", "optimization_barrier", "pvary", "stop_gradient"),
        lambda *arrays, **_: list(arrays),
    ),
}


def windows(fact: Fact, sizes: Any, strides: Any, padding: Any, spacing: Any, skips: Any) -> Fact:
    """The sliding windows of an array: its axes count the windows, and as many more follow."""

    def slide(array: np.ndarray) -> np.ndarray:
        config = [(low, high, s - 1) for (low, high), s in zip(padding, spacing, strict=True)]
        spans = [(size - 1) * skip + 1 for size, skip in zip(sizes, skips, strict=True)]
        view = np.lib.stride_tricks.sliding_window_view(_pad(array, 0, config), spans)
        return view[tuple(slice(None, None, step) for step in (*strides, *skips))]

    return moved(slide, [fact])[0]


def _window(starts: Sequence[Fact], sizes: Any, shape: Any) -> tuple[tuple[slice, ...], list[int]]:
    """Where a dynamic slice lies, and the axes along which that is not known."""
    firsts = [
        0 if start.value is None else min(max(int(start.value), 0), whole - size)
        for start, size, whole in zip(starts, sizes, shape, strict=True)
    ]
    unknown = [i for i, start in enumerate(starts) if start.value is None and sizes[i] < shape[i]]
    return tuple(slice(a, a + size) for a, size in zip(firsts, sizes, strict=True)), unknown


def dynamic_slice(graph: Graph, equation: Any, array: Fact, *starts: Fact) -> Fact:
    window, unknown = _window(starts, equation.params["slice_sizes"], array.shape)
    return moved(lambda entries: entries[window], [blurred(graph, array, unknown)])[0]


def dynamic_update_slice(graph: Graph, _: Any, array: Fact, update: Fact, *starts: Fact) -> Fact:
    window, unknown = _window(starts, update.shape, array.shape)
    window = tuple(slice(None) if i in unknown else part for i, part in enumerate(window))
    update = blurred(graph, update, unknown, array.nonzero[window].shape)

    def overwritten(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old = np.array(old)
        old[window] = new
        return old

    (result,) = moved(overwritten, [array, update])
    return either(graph, [array, result], array.shape) if unknown else result


class _Lookup:
    """The entries of an array that a gather reads, or a scatter writes."""

    def __init__(self, shape: Any, indices: Fact, result: Any, numbers: Any, mode: Any) -> None:
        offsets, collapsed, indexed, batching, index_batching = numbers[:5]
        kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batching)]
        sizes = dict.fromkeys(range(len(shape)), 1) | {
            axis: result[place] for axis, place in zip(kept, offsets, strict=True)
        }
        known = indices.value is not None
        self.unknown = [] if known else [axis for axis in indexed if sizes[axis] < shape[axis]]
        table = np.zeros(indices.shape, int) if indices.value is None else indices.value.astype(int)
        table = np.expand_dims(table, tuple(offsets))
        batch = [place for place in range(len(result)) if place not in offsets]
        grid = np.indices(result, sparse=True)

        coordinates = [np.int64(0)] * len(shape)
        for axis, place in zip(kept, offsets, strict=True):
            coordinates[axis] = grid[place]
        for axis, place in zip(batching, index_batching, strict=True):
            coordinates[axis] = grid[batch[place]]
        inside = np.True_
        for column, axis in enumerate(indexed):
            start = np.clip(table[..., column], 0, shape[axis] - sizes[axis])
            coordinates[axis], inside = (
                coordinates[axis] + start,
                inside & (start == table[..., column]),
            )
        places = sum(c * math.prod(shape[axis + 1 :]) for axis, c in enumerate(coordinates))
        self.places = np.broadcast_to(places, result)
        self.inside = np.broadcast_to(inside | (mode.name == "CLIP"), result)
        self.exact = known and bool(self.inside.all())


def gather(graph: Graph, equation: Any, array: Fact, indices: Fact) -> Fact:
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    found = _Lookup(array.shape, indices, equation.outvars[0].aval.shape, numbers, mode)
    (result,) = moved(lambda a: a.ravel()[found.places], [blurred(graph, array, found.unknown)])
    if found.exact or mode.name != "FILL_OR_DROP":
        return result
    result = masked(result, found.inside)
    return result if equation.params["fill_value"] == 0 else result._replace(support=None)


def scatter(graph: Graph, equation: Any, array: Fact, indices: Fact, updates: Fact) -> Fact:
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    found, size = (
        _Lookup(array.shape, indices, updates.shape, numbers, mode),
        math.prod(array.shape),
    )
    # A window that lies partly outside is dropped whole. A broken promise may do anything.
    written = found.inside | (mode.name != "FILL_OR_DROP")

    def hit(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(found.places[chosen], minlength=size).reshape(array.shape) > 0

    sources = None
    if updates.sources is not None:
        sources = graph.collected(found.places, updates.nodes * written, size).reshape(array.shape)
    new = blurred(graph, Fact(array.shape, sources, hit(written & updates.nonzero)), found.unknown)
    applies_a_function = equation.params["update_jaxpr"] is not None
    if equation.primitive.name == "scatter" and applies_a_function:
        return either(graph, [array, new], array.shape)._replace(support=None)
    if equation.primitive.name == "scatter" and indices.value is not None:
        array = masked(array, ~hit(found.inside))
    return either(graph, [array, new], array.shape)


def apply_move(equation: Any, facts: Sequence[Fact]) -> list[Fact]:
    return moved(functools.partial(MOVES[equation.primitive.name], **equation.params), facts)
