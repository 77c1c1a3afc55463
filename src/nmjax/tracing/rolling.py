"""Turning the operations that a long Python loop repeats into operations on arrays.

A solve compiles a function's first and second derivatives in several places. For thousands of
scalar operations, that takes XLA many minutes and gigabytes.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

_LONG = 1000  # Operations, in a program that is worth rolling.
_LEAST_BATCH = 8
_SHORT = 64  # Entries, of an array that is worth stacking.


class _Row(NamedTuple):
    batch: int
    place: int


def is_long(jaxpr: Any) -> bool:
    return (
        len(jaxpr.eqns) >= _LONG
        and not any(equation.effects for equation in jaxpr.eqns)
        and not any(equation.primitive.name.startswith("custom_") for equation in jaxpr.eqns)
    )


def rolled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` of arrays. Like operations that are equally far from its inputs run as one."""

    def call(*inputs: Any) -> Any:
        program, shapes = jax.make_jaxpr(fn, return_shape=True)(*inputs)
        jaxpr, given = program.jaxpr, [*program.consts, *jax.tree.leaves(inputs)]
        values = _Values(dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True)))
        for group in _groups(jaxpr.eqns):
            for batch in [group] if len(group) >= _LEAST_BATCH else zip(group):
                values.run(batch)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(values.single, jaxpr.outvars))

    return call


def _groups(equations: Sequence[Any]) -> list[list[Any]]:
    """In an order in which they can run."""
    depths: dict[Any, int] = {}
    groups: dict[tuple[int, Hashable], list[Any]] = defaultdict(list)
    for equation in equations:
        sources = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        depth = 1 + max((depths.get(source, 0) for source in sources), default=0)
        depths.update(dict.fromkeys(equation.outvars, depth))
        groups[depth, _kind(equation)].append(equation)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _kind(equation: Any) -> Hashable:
    types = tuple(atom.aval for atom in (*equation.invars, *equation.outvars))
    kind = equation.primitive, tuple(equation.params.items()), types
    plain = len(equation.outvars) == 1 and not any(jaxprs_in_params(equation.params))
    try:
        hash(kind)
    except TypeError:
        return id(equation)
    return kind if plain and all(aval.size <= _SHORT for aval in types) else id(equation)


class _Values:
    def __init__(self, known: dict[Any, Any]) -> None:
        self.known = known
        self.batches: list[Array] = []
        self.rows: dict[int, Sequence[Array]] = {}

    def run(self, equations: Sequence[Any]) -> None:
        first = equations[0]

        def apply(*operands: Any) -> Any:
            return first.primitive.bind(*operands, **first.params)

        if len(equations) == 1:
            results = apply(*map(self.single, first.invars))
            results = results if first.primitive.multiple_results else [results]
            self.known.update(zip(first.outvars, results, strict=True))
            return
        columns = zip(*(equation.invars for equation in equations), strict=True)
        operands = [*map(self._column, columns)]
        for index, equation in enumerate(equations):
            self.known[equation.outvars[0]] = _Row(len(self.batches), index)
        self.batches.append(jax.vmap(apply, axis_size=len(equations))(*operands))

    def single(self, atom: Any) -> Any:
        if isinstance(atom, Literal):
            return np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        if not isinstance(value := self.known[atom], _Row):
            return value
        if value.batch not in self.rows:
            self.rows[value.batch] = jnp.unstack(self.batches[value.batch])
        return self.rows[value.batch][value.place]

    def _column(self, atoms: Sequence[Any]) -> Any:
        """The values of some atoms, stacked."""
        if all(isinstance(atom, Literal) for atom in atoms):
            return np.stack([*map(self.single, atoms)])
        pieces, places, size = [], [], 0
        starts: dict[Hashable, int] = {}
        for atom in atoms:
            value = None if isinstance(atom, Literal) else self.known[atom]
            row = value if isinstance(value, _Row) else None
            if (source := ("batch", row.batch) if row else id(atom)) not in starts:
                pieces.append(self.batches[row.batch] if row else self.single(atom)[None])
                starts[source], size = size, size + len(pieces[-1])
            places.append(starts[source] + (row.place if row else 0))
        pool = jnp.concatenate(pieces)
        if size == 1:
            return jnp.broadcast_to(pool, (len(atoms), *pool.shape[1:]))
        if places == list(range(size)):
            return pool
        return pool.at[np.array(places)].get(mode="promise_in_bounds", wrap_negative_indices=False)
