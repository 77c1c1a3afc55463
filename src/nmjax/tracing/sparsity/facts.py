"""What is known of an array while a program is traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nmjax.tracing.jaxprs import is_tracer
from nmjax.tracing.sparsity.graph import Graph


class Fact(NamedTuple):
    """Whatever it says holds for every point and all `args`."""

    shape: tuple[int, ...]
    sources: np.ndarray | None = None  # Each entry's node; None if no entry depends on the inputs.
    support: np.ndarray | None = None  # Where it may be nonzero; None for everywhere.
    value: np.ndarray | None = None  # If it is an exact constant.

    @classmethod
    def of(cls, constant: Any) -> "Fact":
        """A closed-over value. One that is traced may change, so nothing is known of it."""
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.extended)
        if is_tracer(constant) or isinstance(constant, jax.Ref) or is_key:
            return cls(np.shape(constant))
        value = np.asarray(constant)
        return cls(value.shape, None, np.asarray(value != 0), value)

    @property
    def nodes(self) -> np.ndarray:
        return np.broadcast_to(np.int32(0) if self.sources is None else self.sources, self.shape)

    @property
    def nonzero(self) -> np.ndarray:
        return np.broadcast_to(True if self.support is None else self.support, self.shape)


def moved(move: Callable[..., Any], facts: Sequence[Fact]) -> list[Fact]:
    """The facts after `move`, which only rearranges the entries of arrays, and may add zeros."""

    def outputs(arrays: Any) -> list[np.ndarray]:
        result = move(*arrays)
        return [*map(np.asarray, result if isinstance(result, list) else [result])]

    supports = outputs(fact.nonzero for fact in facts)
    sources: list[Any] = [None] * len(supports)
    values = sources
    if any(fact.sources is not None for fact in facts):
        sources = outputs(fact.nodes for fact in facts)
    if all(fact.value is not None for fact in facts):
        values = outputs(fact.value for fact in facts)
    return [
        Fact(support.shape, nodes, None if support.all() else support, value)
        for nodes, support, value in zip(sources, supports, values, strict=True)
    ]


def either(graph: Graph, facts: Sequence[Fact], shape: tuple[int, ...]) -> Fact:
    """An array each of whose entries is made of those of `facts`, and is zero if they all are."""
    sources = [fact.sources for fact in facts if fact.sources is not None]
    support = None
    if all(fact.support is not None for fact in facts):
        support = np.broadcast_to(
            functools.reduce(np.logical_or, (f.nonzero for f in facts)), shape
        )
    nodes = np.broadcast_to(functools.reduce(graph.union, sources), shape) if sources else None
    return Fact(shape, nodes, support)


def masked(fact: Fact, mask: np.ndarray | None) -> Fact:
    """The array with zeros where `mask` is false."""
    if mask is None:
        return fact
    support = np.asarray(fact.nonzero & mask)
    return Fact(support.shape, None if fact.sources is None else fact.sources * support, support)


def blurred(graph: Graph, fact: Fact, axes: Sequence[int], shape: Any = None) -> Fact:
    """An array whose entries may be made of any that differ from them only along `axes`."""
    if not len(axes):
        return fact
    shape = fact.shape if shape is None else tuple(shape)
    sources = None if fact.sources is None else graph.merged(fact.nodes, axes)
    support = None if fact.support is None else fact.nonzero.any(tuple(axes), keepdims=True)
    return Fact(
        shape, *(None if a is None else np.broadcast_to(a, shape) for a in (sources, support))
    )
