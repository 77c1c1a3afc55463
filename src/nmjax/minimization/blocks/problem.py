"""`BlockMinimization`, as users declare it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

from nmjax.core.binding import Binder, replaced
from nmjax.core.labelled import is_labelled
from nmjax.core.problem import Problem, check_callable
from nmjax.core.trees import Layout, is_traced
from nmjax.minimization.blocks.product import Group
from nmjax.minimization.blocks.stacks import Stack, stack_alike
from nmjax.minimization.blocks.system import BlockObjective
from nmjax.minimization.blocks.terms import Terms
from nmjax.sets import Box, ConvexSet
from nmjax.sets.base import check_set, with_floats


class _Alike(NamedTuple):
    """Blocks that make one group."""

    sets: Stack
    layout: Layout
    offsets: np.ndarray
    labels: Sequence[Any]


class BlockMinimization(Problem):
    """Minimise a smooth function of several blocks of variables, each in a set of its own.

    `x0` holds one array for each block, in a list, a tuple or a dict. For many equal blocks it
    can be one array, with a block in each row. The residual is that of `Minimization`.

    Args:
        fn: The objective, `fn(x, args)`, which returns a scalar. For a partially separable
            objective, a `Terms` or a list of them.
        blocks: One set for each block, in a list, a tuple or a dict; `None` leaves a block free.
            Or a single set, which every block has. Where the blocks are rows, the parameters of a
            built-in set may have a leading axis over them.
    """

    fn: Callable[[PyTree, PyTree], Scalar] | tuple[Terms, ...]
    # Sets are stacked before `jit` sees them, or each of their numbers would be an argument.
    _sets: ConvexSet | tuple[Stack, ...]
    _positions: tuple[tuple[int, ...], ...] = eqx.field(static=True, repr=False)
    _keys: tuple[Any, ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self, fn: Callable[[PyTree, PyTree], Scalar] | Terms | Sequence[Terms], blocks: Any
    ) -> None:
        parts: Any = fn if isinstance(fn, list | tuple) else [fn]
        separable = bool(parts) and all(isinstance(part, Terms) for part in parts)
        if not separable:
            check_callable(fn, "The objective", "(x, args), or nm.Terms, or a list of nm.Terms")
        self.fn = tuple(parts) if separable else parts[0]
        self._keys = tuple(sorted(blocks)) if isinstance(blocks, dict) else None
        if not isinstance(blocks, list | tuple | dict):
            check_set(blocks, "`blocks`, unless it is a list, a tuple or a dict,")
            self._sets, self._positions = _or_free(blocks), ()
            return
        labels = self._keys or range(len(blocks))
        for label in labels:
            check_set(blocks[label], f"Block {label!r}")
        self._sets, self._positions = stack_alike([_or_free(blocks[label]) for label in labels])

    @property
    def _carries_over(self) -> bool:
        return False

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> BlockObjective:
        groups = tuple(
            Group(alike.sets, alike.layout, alike.offsets, f"block {alike.labels[0]!r}")
            for alike in self._sort(x0, jnp)
        )
        return BlockObjective(self.fn, groups, x0, args, linear_solver)

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        problem = replaced(self, _sets=with_floats(self._sets))
        if not isinstance(self.fn, tuple):
            return bind.fields(problem, ("fn",), x0)
        return replaced(problem, fn=tuple(part._bound(x0, bind) for part in self.fn))

    def check_values(self, x0: PyTree) -> None:
        if is_traced(self._sets):
            return
        on_host = jax.tree.map(lambda v: np.asarray(v) if eqx.is_array(v) else v, self._sets)
        dtype = jax.tree.leaves(x0)[0].dtype
        for sets, layout, _, labels in eqx.tree_at(lambda p: p._sets, self, on_host)._sort(x0, np):
            block = layout.treedef.unflatten(np.empty(shape, dtype) for shape in layout.shapes)
            suspects: Any = range(len(labels) if jax.tree.leaves(sets.varying) else 1)
            if isinstance(self._sets, ConvexSet) and len(suspects) > 1:
                suspects = sets.varying._tightest_rows()
            for index in suspects:
                sets.member(index)._check_values(block, f"block {labels[index]!r}")

    def _sort(self, x0: PyTree, xp: Any) -> Iterator[_Alike]:
        """Pair the blocks of `x0` with their sets, and gather those that are alike."""
        x0 = x0.values if is_labelled(x0) else x0
        rows = eqx.is_array(x0)
        if rows and (x0.ndim == 0 or x0.size == 0):
            raise ValueError(f"`x0` has shape {x0.shape}. Pass one array, or row, for each block.")
        labels, layouts = _rows(x0) if rows else _entries(x0)
        if isinstance(self._sets, ConvexSet):
            if rows:
                self._check_rows(x0)
                offsets = np.arange(len(x0)) * layouts[0].size
                yield _Alike(Stack.for_rows(self._sets, x0, xp), layouts[0], offsets, labels)
                return
            stacks: Any = [(Stack.repeating(self._sets), range(len(labels)))]
        else:
            self._check_labels(labels, isinstance(x0, dict))
            stacks = zip(self._sets, self._positions, strict=True)
        starts = np.cumsum([0, *(layout.size for layout in layouts)])
        for stack, positions in stacks:
            by_shape = defaultdict(list)
            for member, position in enumerate(positions):
                if layouts[position].size == 0:
                    raise ValueError(f"Block {labels[position]!r} of `x0` holds no variables.")
                by_shape[layouts[position].treedef, layouts[position].shapes].append(member)
            for members in by_shape.values():
                chosen = np.take(positions, members)
                sets = stack.take(np.array(members)) if len(by_shape) > 1 else stack
                yield _Alike(sets, layouts[chosen[0]], starts[chosen], [labels[i] for i in chosen])

    def _check_rows(self, x0: Any) -> None:
        if x0.ndim == 1 and not isinstance(self._sets, Box):
            raise ValueError(
                f"With a single set, each row of `x0` is a block, but `x0` has shape {x0.shape}. "
                "For one block, pass `blocks=[the_set]` and `[x0]`."
            )

    def _check_labels(self, labels: Sequence[Any], named: bool) -> None:
        count = sum(map(len, self._positions))
        wanted = f"{count} sets" if self._keys is None else f"the keys {list(self._keys)}"
        seen = f"the keys {list(labels)}" if named else f"{len(labels)} blocks"
        if len(labels) != count or self._keys != (tuple(labels) if named else None):
            raise ValueError(
                f"`blocks` has {wanted}, but `x0` has {seen}. Pass one array for each block, in "
                "the same kind of container."
            )


def _or_free(feasible: ConvexSet | None) -> ConvexSet:
    return Box() if feasible is None else feasible


def _rows(x0: Any) -> tuple[Sequence[Any], list[Layout]]:
    return range(len(x0)), [Layout(np.empty(x0.shape[1:]))] * len(x0)


def _entries(x0: PyTree) -> tuple[Sequence[Any], list[Layout]]:
    entries = jax.tree.leaves_with_path(x0, is_leaf=lambda node: node is not x0)
    labels = [path[0].key for path, _ in entries] if isinstance(x0, dict) else range(len(entries))
    return labels, [Layout(entry) for _, entry in entries]
