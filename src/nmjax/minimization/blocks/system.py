"""A block minimisation on one flat vector, with the plan of a sweep over its blocks."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.solver import Solver
from nmjax.core.trees import Layout, ravel
from nmjax.minimization.blocks.product import Group, Product
from nmjax.minimization.blocks.terms import BoundTerms, Incidence, Terms, constant
from nmjax.minimization.objective import Objective


class Run(eqx.Module):
    """Blocks of one group that one compiled loop visits."""

    group: int = eqx.field(static=True)
    members: Array  # Their positions in the group.
    offsets: Array
    touching: tuple[Array, ...]  # For each `Terms`, a row of term numbers for each member.


class BlockObjective(Objective):
    groups: tuple[Group, ...]
    runs: tuple[Run, ...]
    terms: tuple[BoundTerms, ...]  # Empty unless the objective is partially separable.
    blocks: Layout
    solver: Solver

    def __init__(
        self,
        fn: Callable[..., Any] | tuple[Terms, ...],
        groups: tuple[Group, ...],
        x0: PyTree,
        args: PyTree,
        solver: Solver,
    ) -> None:
        point, blocks = ravel(x0), Layout(x0)
        declared = fn if isinstance(fn, tuple) else ()
        terms = tuple(part._bind(point, args) for part in declared)

        def flat(point: Array, args: PyTree) -> Any:
            if isinstance(fn, tuple):
                return sum(part.total(point) for part in terms)
            return fn(_unravel(blocks, point), args)

        super().__init__(flat, Product(groups).simplified(point), point, args)
        self.groups, self.terms, self.blocks, self.solver = groups, terms, blocks, solver
        self.runs = tuple(_plan(groups, declared))

    def default_solver(self) -> Solver:
        return self.solver

    def unpack(self, point: Array) -> tuple[PyTree, None]:
        return self.blocks.unravel(point), None

    @property
    def first_step(self) -> Scalar:
        """A gradient step that suits the sizes of the start and of the gradient around it."""
        return jnp.max(jnp.abs(self.start), initial=1) / self.size


def _unravel(layout: Layout, point: Array) -> PyTree:
    if len(set(layout.shapes)) > 1 or len(layout.shapes) == 1:
        return layout.unravel(point)
    # Cut as rows, equal blocks cost nothing if the user stacks them: the compiler cancels the two.
    return layout.treedef.unflatten(jnp.unstack(point.reshape(-1, *layout.shapes[0])))


def _plan(groups: tuple[Group, ...], declared: tuple[Terms, ...]) -> Iterator[Run]:
    starts = np.sort(np.concatenate([group.offsets for group in groups]))
    incidences = [Incidence(part, starts) for part in declared]
    for index, group in enumerate(groups):
        blocks = np.searchsorted(starts, group.offsets)
        work = sum((incidence.counts[blocks] for incidence in incidences), np.ones(len(group)))
        # Rows are padded to the longest, so blocks that many terms touch get loops of their own.
        classes = np.ceil(np.log2(np.maximum(work / (2 * work.mean()), 1)) / 3)
        for crowding in np.unique(classes):
            members = np.flatnonzero(classes == crowding).astype(np.int32)
            tables = tuple(incidence.table(blocks[members]) for incidence in incidences)
            yield Run(index, *jax.tree.map(constant, (members, group.offsets[members], tables)))
