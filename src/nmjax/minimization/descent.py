"""The step that all whole-vector methods share: a direction, a search, and a lesson from it."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.scale import largest, usable
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.minimization.line_search import LineSearch, Step, check_search
from nmjax.minimization.objective import Evaluation, Objective, decrease_between
from nmjax.rules.base import Progress, Rule, check_rule

# Steps without a new record after which a run has stalled; a long run gets more.
_PATIENCE = 100
# Such steps after which rounding may be what keeps the gradient from falling.
_IDLE = 5
# The gradient step grows by this factor after a step that met no positive curvature.
_GROWTH = 10


class Direction(NamedTuple):
    vector: Array
    slope: Scalar
    largest: Scalar | float = jnp.inf  # The largest step size to try.
    products: Scalar | int = 0  # With the Hessian, spent on finding it.


class Secant(NamedTuple):
    """A step and the change of the gradient along it."""

    step: Array
    change: Array
    curvature: Scalar  # Their inner product, or 0 unless that is safely positive.


class Records(NamedTuple):
    """The least value and residual so far. A run that breaks neither for long has stalled."""

    value: Scalar
    residual: Scalar
    step: Scalar  # When either was last broken.

    def update(self, value: Scalar, residual: Scalar, step: Scalar) -> "Records":
        lower = value < self.value - 16 * jnp.finfo(value.dtype).eps * jnp.abs(self.value)
        closer = residual < 0.9 * self.residual
        return Records(
            jnp.where(lower, value, self.value),
            jnp.where(closer, residual, self.residual),
            jnp.where(lower | closer, step, self.step),
        )

    def stuck(self, step: Scalar) -> Scalar:
        return step - self.step >= _IDLE

    def stalled(self, step: Scalar) -> Scalar:
        return step - self.step > _PATIENCE + self.step // 2


class _State(NamedTuple):
    iterate: Iterate
    gradient: Array
    gradient_step: Scalar  # An inverse curvature: the step size that suits the gradient.
    model: PyTree
    memory: PyTree
    restarted: Scalar
    steps: Scalar
    records: Records


class Descent(Solver):
    """Base of the line-search methods for `Minimization`."""

    rule: eqx.AbstractVar[Rule]
    search: eqx.AbstractVar[LineSearch]
    default_steps: ClassVar[int] = 10_000

    def __check_init__(self) -> None:
        check_rule(self.rule)
        check_search(self.search)

    @abc.abstractmethod
    def _direction(
        self, system: Objective, at: Evaluation, gradient_step: Scalar, model: PyTree, use: Scalar
    ) -> Direction:
        """A descent direction. Unless `use` holds, the model of the curvature is ignored."""

    def _blank_model(self, system: Objective) -> PyTree:
        """What the method knows of the curvature at first. Raises for a set it cannot honour."""
        return None

    def _learn(self, model: PyTree, secant: Secant, keep: Scalar) -> PyTree:
        """The model after a step. Unless `keep` holds, it forgets the earlier ones."""
        return model

    def _gradient_step(self, secant: Secant) -> Scalar:
        return secant.curvature / inner(secant.change, secant.change)

    def begin(self, system: Objective, point: Array) -> _State:
        self._require(system, Objective, "minimisation problems")
        at = system.evaluate(point)
        residual = system.plain_residual(at)
        zero = jnp.int32(0)
        # The survey of the start took a second evaluation.
        iterate = first_iterate(point, residual, at.value, 2)._replace(evaluations=zero + 2)
        gradient = system.free_gradient(at)
        return _State(
            iterate,
            at.gradient,
            1 / usable(jnp.linalg.norm(gradient), system.size),
            self._blank_model(system),
            self.rule.init(at.value),
            jnp.bool_(False),
            zero,
            Records(at.value, residual, zero),
        )

    def advance(self, system: Objective, state: _State) -> _State:
        now = state.iterate
        at = Evaluation(now.point, now.merit, state.gradient)
        trusted = ~state.restarted
        direction = self._direction(system, at, state.gradient_step, state.model, trusted)
        slack = self.rule.slack(state.memory).astype(at.value.dtype)
        step = self._search(system, at, direction, slack)
        new: Evaluation = step.aux

        secant = _secant(system, at, new)
        distance = largest(secant.step)
        moved = distance > 0
        longer = jnp.where(moved, _GROWTH * jnp.minimum(step.size, 1), 1) * state.gradient_step
        gradient_step = jnp.where(secant.curvature > 0, self._gradient_step(secant), longer)
        gradient_step = usable(gradient_step, state.gradient_step)

        lipschitz = largest(secant.change) / usable(distance)
        steps, plain = state.steps + 1, system.plain_residual(new)
        records = state.records.update(new.value, plain, steps)
        residual = system.residual(
            new, jnp.where(moved, lipschitz, jnp.inf), ~moved | records.stuck(steps)
        )
        progress = Progress(step.decrease, step.size, plain, lipschitz)
        # A failed search is tried once more, along the gradient.
        stalled = (~moved & state.restarted) | records.stalled(steps)
        iterate = Iterate(
            new.point,
            residual,
            new.value,
            slack,
            step.size,
            now.evaluations + step.trials,
            now.derivatives + step.trials + direction.products,
            give_up((system.unbounded(new), Status.UNBOUNDED), (stalled, Status.STALLED)),
        )
        model = self._learn(state.model, secant, trusted)
        memory = self.rule.update(state.memory, progress)
        return _State(iterate, new.gradient, gradient_step, model, memory, ~moved, steps, records)

    def _search(
        self, system: Objective, at: Evaluation, direction: Direction, slack: Scalar
    ) -> Step:
        """Search along the direction, bent by the projection where it leaves a box."""
        vector = direction.vector

        def trial(size: Scalar) -> tuple[Scalar, Evaluation]:
            new = system.evaluate(system.project(at.point + size * vector))
            linear = size * direction.slope if system.curved else None
            return decrease_between(at, new, linear, jnp.abs(system.first.value)), new

        def slope_at(new: Evaluation) -> Scalar:
            if system.curved:
                return direction.slope + inner(new.gradient - at.gradient, vector)
            return inner(new.gradient, system.unblocked(new.point, vector))

        return self.search._run(
            trial,
            at,
            slope=direction.slope,
            squared_norm=system.unit * inner(vector, vector),
            slack=slack,
            largest=direction.largest,
            slope_at=slope_at,
        )


def inner(a: Array, b: Array) -> Scalar:
    # Unlike a dot, a sum fuses with the operations around it.
    return jnp.sum(a * b)


def _secant(system: Objective, old: Evaluation, new: Evaluation) -> Secant:
    step, change = new.point - old.point, new.gradient - old.gradient
    if system.bounds is not None:
        # What a variable at rest on its bound feels says nothing of the others' curvature.
        lower, upper = system.bounds
        change = jnp.where((step == 0) & ((new.point <= lower) | (new.point >= upper)), 0, change)
    products = step * change
    curvature = jnp.sum(products)
    safe = curvature > jnp.finfo(step.dtype).eps * jnp.sum(jnp.abs(products))
    return Secant(step, change, jnp.where(safe, curvature, 0))
