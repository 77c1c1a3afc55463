"""Calls that do the same to different arrays, as one call under `vmap`."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax.tracing.jaxprs import Program, bind, is_tracer, walk
from nmjax.tracing.lifting import Lifted
from nmjax.tracing.traced import program_of


def together(calls: Sequence[Callable[[], PyTree]]) -> list[PyTree]:
    """What each returns. Those that differ only in their arrays and floats are compiled once."""
    if len(calls) == 1:
        return [calls[0]()]
    groups: dict[Hashable, dict[int, Lifted]] = defaultdict(dict)
    for place, call in enumerate(calls):
        program, outputs = program_of(call)
        if any(equation.effects for equation in program.eqns):
            groups[place][place] = Lifted(program, outputs, (), "")
        else:
            lifted = Lifted(_pruned(program), outputs, (), "f")
            groups[jax.tree.structure(lifted)][place] = lifted
    results: dict[int, PyTree] = {}
    for group in groups.values():
        results.update(zip(group, _as_one([*group.values()]), strict=True))
    return [results[place] for place in range(len(calls))]


def _pruned(program: Program) -> Program:
    """Without what it does not need, so that its arrays come in the order in which it uses them."""
    return program_of(lambda: walk(program, [], bind, lambda value, _: value, prune=True))[0]


def _as_one(group: list[Lifted]) -> list[PyTree]:
    if len(group) == 1:
        return [group[0]()]
    treedef: Any = jax.tree.structure(group[0])
    columns = list(zip(*map(jax.tree.leaves, group), strict=True))
    axes = [None if all(_same(own[0], other) for other in own) else 0 for own in columns]
    pairs = zip(columns, axes, strict=True)
    leaves = [own[0] if axis is None else _stacked(own) for own, axis in pairs]
    call = jax.vmap(lambda leaves: treedef.unflatten(leaves)(), (axes,), axis_size=len(group))
    rows, treedef = jax.tree.flatten(call(leaves))
    rows = [jnp.unstack(leaf) for leaf in rows]
    return [treedef.unflatten(own[place] for own in rows) for place in range(len(group))]


def _same(a: Any, b: Any) -> bool:
    return a is b or (not is_tracer(a) and not is_tracer(b) and np.array_equal(a, b))


def _stacked(arrays: Sequence[Any]) -> Any:
    return (jnp if any(map(is_tracer, arrays)) else np).stack(arrays)
