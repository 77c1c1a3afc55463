"""The objective as one block sees it, with the other blocks held still.

A sweep carries an `Evaluation` of the whole problem from block to block.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.minimization.blocks.system import BlockObjective, Run
from nmjax.minimization.objective import Evaluation, evaluate


class View(abc.ABC):
    """Its evaluations cover either the whole problem or this block only."""

    cost: int  # Evaluations made on entering.
    first: Evaluation

    def __init__(self, system: BlockObjective, run: Run, index: Scalar, whole: Evaluation) -> None:
        self.system, self.whole = system, whole
        self.offset, self.size = run.offsets[index], system.groups[run.group].layout.size

    @abc.abstractmethod
    def fn(self, block: Array) -> Scalar:
        """The objective, less any part that this block cannot change."""

    @abc.abstractmethod
    def evaluate(self, block: Array) -> Evaluation:
        """The evaluation with this block moved."""

    @abc.abstractmethod
    def local(self, at: Evaluation) -> Evaluation:
        """This block's part of one of the view's evaluations."""

    @abc.abstractmethod
    def leave(self, at: Evaluation) -> Evaluation:
        """What the sweep carries to the next block."""

    def curvature(self, block: Array, direction: Array) -> Scalar:
        """The second derivative along `direction`."""
        _, change = jax.jvp(jax.grad(self.fn), (block,), (direction,))
        return jnp.sum(jnp.where(direction == 0, 0, change * direction))

    def _cut(self, vector: Array) -> Array:
        return jax.lax.dynamic_slice(vector, (self.offset,), (self.size,))

    def _paste(self, block: Array) -> Array:
        return jax.lax.dynamic_update_slice(self.whole.point, block, (self.offset,))


class WholeView(View):
    """A trial evaluates everything, and so brings the next block's gradient along."""

    cost = 0

    def __init__(self, system: BlockObjective, run: Run, index: Scalar, whole: Evaluation) -> None:
        super().__init__(system, run, index, whole)
        self.first = whole

    def fn(self, block: Array) -> Scalar:
        return self.system.fn(self._paste(block))

    def evaluate(self, block: Array) -> Evaluation:
        return self.system.evaluate(self._paste(block))

    def local(self, at: Evaluation) -> Evaluation:
        return Evaluation(self._cut(at.point), at.value, self._cut(at.gradient))

    def leave(self, at: Evaluation) -> Evaluation:
        return at


class TermsView(View):
    """Only the terms that touch the block are evaluated, and only the carried point is kept up."""

    cost = 1

    def __init__(self, system: BlockObjective, run: Run, index: Scalar, whole: Evaluation) -> None:
        super().__init__(system, run, index, whole)
        self.sums: list[Callable[[Array], Scalar]] = [
            terms.around(whole.point, self.offset, rows[index])
            for terms, rows in zip(system.terms, run.touching, strict=True)
            if rows.size
        ]
        self.bounds = jax.tree.map(self._cut, system.bounds)
        self.first = self.evaluate(self._cut(whole.point))

    def fn(self, block: Array) -> Scalar:
        return sum((part(block) for part in self.sums), jnp.zeros((), block.dtype))

    def evaluate(self, block: Array) -> Evaluation:
        return evaluate(self.fn, self.bounds, block)

    def local(self, at: Evaluation) -> Evaluation:
        return at

    def leave(self, at: Evaluation) -> Evaluation:
        # Fused with a read of the old block, the write would copy the whole point.
        return self.whole._replace(point=self._paste(jax.lax.optimization_barrier(at.point)))
