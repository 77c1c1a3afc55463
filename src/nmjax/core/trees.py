"""From users' pytrees and functions to flat vectors and pure functions of them."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.alignment import aligned
from nmjax.core.axes import labels_at
from nmjax.core.numerics import usual_numerics
from nmjax.tracing.jaxprs import is_tracer
from nmjax.tracing.traced import Traced, program_of
from nmjax.tracing.vectorising import vectorised


class Layout(eqx.Module):
    """Where each leaf of a pytree lies in one flat vector."""

    treedef: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        leaves, self.treedef = jax.tree.flatten(tree)
        self.shapes = tuple(np.shape(leaf) for leaf in leaves)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def like(self) -> PyTree:
        """A pytree of these shapes that holds no data."""
        return self.treedef.unflatten(np.broadcast_to(0.0, shape) for shape in self.shapes)

    def places(self) -> PyTree:
        """A pytree of these shapes that holds each entry's place in the vector."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        pieces = np.split(np.arange(self.size), ends[:-1])
        return self.treedef.unflatten(map(np.reshape, pieces, self.shapes))

    def locate(self, place: int) -> tuple[Any, tuple[int, ...]]:
        """The path of the leaf that holds an entry of the vector, and the index within it."""
        paths, starts = _paths_and_starts(self.treedef, self.shapes)
        at = bisect.bisect_right(starts, place) - 1
        return paths[at], tuple(map(int, np.unravel_index(place - starts[at], self.shapes[at])))

    def unravel(self, vector: Array) -> PyTree:
        """The pytree in `vector`, whose leading axes, if any, lead every leaf."""
        sizes = [math.prod(shape) for shape in self.shapes]
        pieces = jax.lax.split(vector, sizes, vector.ndim - 1) if len(sizes) > 1 else [vector]
        pairs = zip(pieces, self.shapes, strict=False)
        return self.treedef.unflatten(
            piece.reshape(vector.shape[:-1] + shape) for piece, shape in pairs
        )


@functools.lru_cache(8)  # A table asks for every entry in turn.
def _paths_and_starts(treedef: Any, shapes: Any) -> tuple[list[Any], list[int]]:
    paths = [path for path, _ in jax.tree.leaves_with_path(treedef.unflatten([0] * len(shapes)))]
    return paths, [0, *itertools.accumulate(map(math.prod, shapes))]


def entry_text(path: Any, index: tuple[int, ...]) -> str:
    """How Python code would pick that entry, as in `['price'][2, 0]`."""
    return jax.tree_util.keystr(tuple(path)) + (str([*labels_at(path, index)]) if index else "")


def ravel(tree: PyTree, dtype: Any = None) -> Array:
    """All leaves in one vector."""
    leaves = jax.tree.leaves(tree)
    if leaves and all(isinstance(leaf, np.ndarray) for leaf in leaves):
        return jnp.asarray(np.concatenate([leaf.ravel() for leaf in leaves]), dtype)
    pieces = [jnp.asarray(leaf, dtype).reshape(-1) for leaf in leaves]
    return jax.lax.concatenate(pieces, 0) if pieces else jnp.zeros(0, dtype)


@usual_numerics()
def trace(fn: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Trace `fn` once, into a pytree whose leaves are all the arrays that it closes over."""
    program, outputs = program_of(fn, *examples)
    return Traced(vectorised(program), outputs)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # `lax.select` takes a third of the time to trace.
        alike = (
            isinstance(a, jax.Array) and isinstance(b, jax.Array) and jax.typeof(a) == jax.typeof(b)
        )
        return (jax.lax.select if alike and not jnp.ndim(condition) else jnp.where)(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative flowing through it."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if eqx.is_array(v) else v, tree)


def zeros_like(tree: PyTree) -> PyTree:
    """On the host, so that they outlive a trace."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tree)


def is_traced(tree: PyTree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def as_floats(tree: PyTree, name: str = "x0") -> PyTree:
    """Give every leaf one float type: that of the float arrays among them, or JAX's default."""
    leaves, treedef = jax.tree.flatten(*aligned(tree, name))
    if not leaves:
        raise ValueError(f"`{name}` is {tree!r}, which holds no numbers. Pass a starting point.")
    itemsize = 0
    for leaf in leaves:
        if type(leaf) in (float, int):
            continue
        dtype = getattr(leaf, "dtype", None)
        if dtype is None or dtype.kind not in "fiub" or dtype == np.float16:
            raise TypeError(
                f"`{name}` holds {leaf!r}. Its leaves must be real numbers or arrays of float32, "
                "float64 or integers."
            )
        if dtype.kind == "f" and not getattr(leaf, "weak_type", False):
            itemsize = max(itemsize, dtype.itemsize)
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if itemsize == 4 else np.float64)

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return np.asarray(leaf, dtype)
        # A weak type would be a different signature, and so a second compilation.
        exact = leaf.dtype == dtype and not leaf.weak_type
        return leaf if exact else jax.lax.convert_element_type(leaf, dtype)

    return jax.tree.unflatten(treedef, map(convert, leaves))


def slice_at(array: Array, index: Array, axis: int = 0) -> Array:
    """`array.take(index, axis)` for an index that is in range, which compiles to less."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
