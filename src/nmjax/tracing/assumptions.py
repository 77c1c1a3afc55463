"""What a program's construction assumes of numbers that are its inputs.

A convex Hessian or a sparse matrix makes for a smaller program. That program then serves all later
numbers that pass the same checks.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from nmjax.tracing.structure import as_key, structure
from nmjax.tracing.traced import program_of

Check = Callable[[Sequence[Any]], bool]


class Assumptions:
    """Those of one program."""

    def __init__(self, final: bool) -> None:
        self.final = final  # Whether no derivative of it can be traced later, and assume more.
        self.checks: list[Check] = []
        self.rechecked: set[Hashable] = set()

    def hold(self, values: Sequence[Any]) -> bool:
        return all(check(values) for check in self.checks)

    @contextlib.contextmanager
    def about(self, tracers: Sequence[Any], values: Sequence[Any]) -> Iterator[None]:
        """While the program is traced, with these tracers in place of these values."""
        token = _current.set((self, {id(t): at for at, t in enumerate(tracers)}, values))
        try:
            yield
        finally:
            _current.reset(token)


_NONE: Any = Assumptions(final=True), {}, ()
_current: contextvars.ContextVar[Any] = contextvars.ContextVar("assumptions", default=_NONE)


class Known:
    """The values behind a pytree's traced leaves, with `None` for each that may not be used."""

    def __init__(self, tree: PyTree) -> None:
        self._assumptions, places, values = _current.get()
        self._places = [places.get(id(leaf)) for leaf in jax.tree.leaves(tree)]
        self.values, self.final = _picked(self._places, values), self._assumptions.final

    def require(self, check: Check) -> None:
        """The program serves only the `values` that pass."""
        if any(value is not None for value in self.values):
            places = self._places
            self._assumptions.checks.append(lambda values: check(_picked(places, values)))


def _picked(places: Sequence[int | None], values: Sequence[Any]) -> list[Any]:
    return [None if place is None else values[place] for place in places]


def rechecked(fn: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`fn(*inputs)`, for a user's code that runs only while a program is traced.

    The program serves only for as long as `fn` traces to the same, numbers included.
    """
    if (current := _current.get()) is not _NONE:
        types = jax.tree.map(_type_of, inputs)
        if (key := (as_key(fn), as_key(_flat(types)))) not in current[0].rechecked:
            first = _traced(fn, types)
            current[0].rechecked.add(key)
            current[0].checks.append(lambda _: _traced(fn, types) == first)
    return fn(*inputs)


def _type_of(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf


def _flat(tree: PyTree) -> tuple[Any, ...]:
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, *leaves


def _traced(fn: Callable[..., PyTree], types: PyTree) -> Hashable:
    arrays, rest = eqx.partition(types, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    return structure(program_of(lambda arrays: fn(*eqx.combine(arrays, rest)), arrays)[0])
