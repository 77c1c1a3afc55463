"""The frame of the last resorts: a search on the Fischer-Burmeister merit, from several starts."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.core.trees import select
from nmjax.kkt.scaling import Local, Scaled
from nmjax.kkt.system import KKT_PROBLEMS, KKTSystem
from nmjax.linear.matrix import Linearization
from nmjax.linear.probing import noise
from nmjax.rules import Progress, Rule
from nmjax.rules.base import check_rule


class Restart(NamedTuple):
    """A start, by how its distance to the bounds compares with that of `x0`."""

    factor: float
    spread: float = 0.0  # Of a random factor on each entry, in powers of e.
    bold: bool = False  # Whether the first step goes unchecked.


class SearchSettings(NamedTuple):
    """What a search is given."""

    damping: Scalar
    slack: Scalar  # The rule's.
    bold: Scalar
    budget: Scalar


class Search(NamedTuple):
    """Where a search ended. After a failure that is where it began."""

    point: Array
    merit: Scalar
    decrease: Scalar
    size: Scalar
    damping: Scalar
    trials: Scalar
    work: Scalar  # In Newton steps.


class _Attempt(NamedTuple):
    number: Scalar  # 0 is the one from the point that the stage was given.
    steps: Scalar
    idle: Scalar
    milestone: Scalar
    damping: Scalar
    memory: PyTree


class _State(NamedTuple):
    iterate: Iterate
    raw: Linearization
    given: Array
    attempt: _Attempt
    over: Scalar  # Whether the next step begins another attempt.
    budget: Scalar  # The work that is left.


class Restarting(Solver):
    """A method that begins afresh whenever it is stuck, or ends at a saddle."""

    rule: eqx.AbstractVar[Rule]
    budget: float = eqx.field(default=np.inf, kw_only=True)

    _restarts: ClassVar[tuple[Restart, ...]]
    _first_damping: ClassVar[float]
    _attempt_steps: ClassVar[int]
    _patience: ClassVar[int]  # Steps without a tenth off the merit.
    restarts_itself: ClassVar[bool] = True
    last_resort: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_rule(self.rule)

    @abc.abstractmethod
    def _search(self, system: KKTSystem, here: Local, settings: SearchSettings) -> Search:
        """One step, in the system's own units."""

    def begin(self, system: Any, point: Array) -> _State:
        self._require(system, KKTSystem, KKT_PROBLEMS)
        if not system.algebra.formed or not system.algebra.solver._general:
            raise ValueError(
                f"{self.name} needs a linear solver that factors any matrix, which "
                f"{system.algebra.solver.name} does not. Use nm.InteriorPoint(), or pass "
                "another `linear_solver`."
            )
        residual = system.residual(first := system.raw_at(system.start))
        iterate = first_iterate(system.start, residual, residual, derivatives=0)
        fresh = jnp.all(point == system.start)
        # The saddle that an earlier stage stopped at must not stop this one.
        iterate = iterate._replace(saddle=jnp.bool_(bool(system.function.costs)))
        number = jnp.where(fresh, 1, -1).astype(jnp.int32)
        budget = jnp.full_like(residual, self.budget)
        return _State(iterate, first, point, self._attempt(number, residual), ~fresh, budget)

    def _attempt(self, number: Scalar, like: Scalar) -> _Attempt:
        zero, one = jnp.zeros_like(number), jnp.ones_like(like)
        damping = self._first_damping * one
        return _Attempt(number, zero, zero, jnp.inf * one, damping, self.rule.init(one))

    def advance(self, system: KKTSystem, state: _State) -> _State:
        scaled, old, attempt = system.scaled, state.iterate, state.attempt
        table = jnp.asarray(np.array([Restart(1), *self._restarts], old.point.dtype))
        factor, spread, _ = table[attempt.number + 1]
        restart = _restart(scaled, system.start, factor, spread, attempt.number + 1)
        restart = jnp.where(attempt.number < 0, state.given, restart)
        bold = (table[attempt.number, 2] > 0) & (attempt.steps == 0)
        slack, zero = self.rule.slack(attempt.memory), jnp.zeros_like(old.merit)
        settings = SearchSettings(attempt.damping, slack, bold, state.budget)
        found = apply_if(
            ~state.over,
            lambda _: self._search(system, scaled.of(state.raw), settings),
            Search(restart, old.merit, zero, zero, zero, jnp.int32(0), zero),
        )

        trial = system.raw_at(found.point)
        residual = system.residual(trial)
        defined = residual < jnp.inf
        saddle = system.is_saddle_at(trial, residual)
        progress = found.merit < 0.9 * attempt.milestone
        vain = jnp.abs(found.decrease) < 1e-3 * found.merit
        memory = self.rule.update(attempt.memory, Progress(found.decrease, found.size))
        going_on = _Attempt(
            attempt.number,
            attempt.steps + 1,
            jnp.where(progress, 0, attempt.idle + 1 + vain + (found.size == 0)),
            jnp.where(progress, found.merit, attempt.milestone),
            found.damping,
            select((found.size > 0) & ~bold, memory, attempt.memory),
        )
        attempt = select(state.over, self._attempt(attempt.number + 1, residual), going_on)
        over = (attempt.idle >= self._patience) | (attempt.steps >= self._attempt_steps)
        over |= ~defined | saddle
        budget = state.budget - found.work
        spent = (over & (attempt.number >= len(self._restarts))) | (budget <= 0)
        iterate = Iterate(
            point=jnp.where(defined, found.point, old.point),
            residual=jnp.where(defined, residual, old.residual),
            merit=found.merit,
            slack=jnp.where(state.over, 0, slack),
            step_size=found.size,
            evaluations=old.evaluations + found.trials + 1,
            derivatives=old.derivatives + 1,
            status=give_up((spent, Status.STALLED)),
            saddle=jnp.where(defined, saddle, old.saddle),
        )
        return _State(iterate, trial, state.given, attempt, over, budget)

    def at_saddle(self, system: Any, state: _State) -> Scalar:
        return jnp.asarray(state.iterate.saddle)


def _restart(system: Scaled, start: Array, factor: Scalar, spread: Scalar, seed: Scalar) -> Array:
    base = jnp.where(system.upper < jnp.inf, system.upper, 0)
    base = jnp.where(system.lower > -jnp.inf, system.lower, base)
    offset, random = start - base, noise(seed, start)
    # An entry that starts at its bound has no distance to stretch, so it is given one.
    direction = jnp.where(base == system.lower, 1, jnp.where(base == system.upper, -1, random))
    offset = jnp.where((spread > 0) & (jnp.abs(offset) < 0.1), direction, offset)
    return system.project(base + offset * factor * jnp.exp(spread * random))
