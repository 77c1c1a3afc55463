"""The objective as one block sees it, with the other blocks held still."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.minimization.blocks.system import BlockObjective, Run
from nmjax.minimization.evaluation import Evaluation, evaluate


class View(abc.ABC):
    """Its evaluations cover either the whole problem or this block only.

    A sweep passes a trail from block to block: `open` makes it, each view is built from it and
    hands it on with `leave`, and `close` reads the result.
    """

    cost: int  # Evaluations made on entering.
    point: Array
    first: Evaluation

    def __init__(self, system: BlockObjective, run: Run, index: Scalar) -> None:
        self.system, self.offset, self.size = system, run.offsets[index], run.size

    @staticmethod
    @abc.abstractmethod
    def open(whole: Evaluation, run: Run) -> Any: ...

    @abc.abstractmethod
    def leave(self, at: Evaluation) -> Any: ...

    @staticmethod
    @abc.abstractmethod
    def close(whole: Evaluation, trail: Any) -> Evaluation: ...

    @abc.abstractmethod
    def fn(self, block: Array) -> Scalar:
        """The objective, less any part that this block cannot change."""

    @abc.abstractmethod
    def evaluate(self, block: Array) -> Evaluation:
        """The evaluation with this block moved."""

    @abc.abstractmethod
    def local(self, at: Evaluation) -> Evaluation:
        """This block's part of one of the view's evaluations."""

    def curvature(self, block: Array, direction: Array) -> Scalar:
        """The second derivative along `direction`; NaN if the objective has none."""
        if self.system.hessian_mode is None:
            return jnp.full((), jnp.nan, block.dtype)
        if self.system.hessian_mode == "reverse":
            (change,) = jax.vjp(jax.grad(self.fn), block)[1](direction)
        else:
            _, change = jax.jvp(jax.grad(self.fn), (block,), (direction,))
        return jnp.sum(jnp.where(direction == 0, 0, change * direction))

    def _cut(self, vector: Array) -> Array:
        return jax.lax.dynamic_slice(vector, (self.offset,), (self.size,))


class WholeView(View):
    """A trial evaluates everything, and so brings the next block's gradient along."""

    cost = 0

    def __init__(self, system: BlockObjective, run: Run, index: Scalar, trail: Evaluation) -> None:
        super().__init__(system, run, index)
        self.point, self.first = trail.point, trail

    @staticmethod
    def open(whole: Evaluation, run: Run) -> Evaluation:
        return whole

    def leave(self, at: Evaluation) -> Evaluation:
        return at

    @staticmethod
    def close(whole: Evaluation, trail: Evaluation) -> Evaluation:
        return trail

    def fn(self, block: Array) -> Scalar:
        return self.system.fn(_Edit(self.point, self.offset, block).applied())

    def evaluate(self, block: Array) -> Evaluation:
        return self.system.evaluate(_Edit(self.point, self.offset, block).applied())

    def local(self, at: Evaluation) -> Evaluation:
        return Evaluation(self._cut(at.point), at.value, self._cut(at.gradient))


class _Edit(NamedTuple):
    point: Array
    offset: Scalar
    block: Array

    def applied(self) -> Array:
        return jax.lax.dynamic_update_slice(self.point, self.block, (self.offset,))


class TermsView(View):
    """Only the terms that touch the block are evaluated.

    A block's result is written on entering the next. The write then precedes every read of that
    turn, and is made in place; on leaving, the compiler would copy the whole point for it.
    """

    cost = 1

    def __init__(self, system: BlockObjective, run: Run, index: Scalar, trail: _Edit) -> None:
        super().__init__(system, run, index)
        self.point = trail.applied()
        self.sums = [
            terms.around(self.point, self.offset, rows[index])
            for terms, rows in zip(system.terms, run.touching, strict=True)
            if rows.size
        ]
        self.bounds = jax.tree.map(self._cut, system.bounds)
        self.first = self.evaluate(self._cut(self.point))

    @staticmethod
    def open(whole: Evaluation, run: Run) -> _Edit:
        return _Edit(whole.point, jnp.int32(0), whole.point[: run.size])

    def leave(self, at: Evaluation) -> _Edit:
        return _Edit(self.point, self.offset, at.point)

    @staticmethod
    def close(whole: Evaluation, trail: _Edit) -> Evaluation:
        """Only the point is up to date."""
        return whole._replace(point=trail.applied())

    def fn(self, block: Array) -> Scalar:
        return sum((part(block) for part in self.sums), jnp.zeros((), block.dtype))

    def evaluate(self, block: Array) -> Evaluation:
        return evaluate(self.fn, self.bounds, block)

    def local(self, at: Evaluation) -> Evaluation:
        return at
