"""What a solver is: a pure `init` and `step` over a state pytree."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.loops import varying
from nmjax.core.problem import Problem, System
from nmjax.core.solution import Solution, Status
from nmjax.core.trees import as_floats

RUNNING = -1


class Iterate(NamedTuple):
    """What every solver's state tells the driver, in its field `iterate`."""

    point: Array
    residual: Scalar  # The system's own measure, from a fresh evaluation at `point`.
    merit: Scalar
    slack: Scalar
    step_size: Scalar
    evaluations: Scalar
    derivatives: Scalar
    status: Scalar  # RUNNING, or the failure that the solver gives up with.

    @classmethod
    def first(cls, point: Array, residual: Scalar, merit: Scalar, derivatives: int) -> "Iterate":
        zero = jnp.zeros((), point.dtype)
        counts = jnp.int32(1), jnp.int32(derivatives)
        return cls(point, residual, merit, zero, zero, *counts, jnp.int32(RUNNING))


def give_up(*reasons: tuple[Scalar, Status]) -> Scalar:
    """The status of the first reason that holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for holds, failure in reversed(reasons):
        status = jnp.where(holds, jnp.int32(failure), status)
    return status


class SolverState(eqx.Module):
    """The state of a loop that you run yourself with a solver's `init` and `step`."""

    x: PyTree
    """The current point, shaped like `x0`."""
    multipliers: Any
    """The current multipliers of an equilibrium problem."""
    residual: Scalar
    """The measure that `solve` compares with `tol`."""
    merit: Scalar
    """What the solver decreases."""
    stalled: Scalar
    """Whether the solver has given up."""
    _start: Any
    _inner: Any


class Solver(eqx.Module):
    """Base of all solvers."""

    _default_steps: ClassVar[int] = 1000
    # Steps without a better iterate after which the driver calls a stall.
    _patience: ClassVar[int | None] = None

    @abc.abstractmethod
    def _begin(self, system: Any, point: Array) -> Any:
        """The first state: any pytree with an `iterate`. Raises for a system it cannot solve."""

    @abc.abstractmethod
    def _advance(self, system: Any, state: Any) -> Any:
        """The next state. Every loop inside has a cap."""

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _require(self, system: System, kind: type | tuple[type, ...], problems: str) -> None:
        if not isinstance(system, kind):
            raise TypeError(
                f"{self._name} solves {problems} only. Leave `solver` out to get this problem's "
                "default."
            )

    def init(self, problem: Problem, x0: PyTree, args: PyTree = None) -> SolverState:
        """The state at `x0`, which may be an earlier `Solution`."""
        start = split_start(x0)
        problem._check_values(start[0])
        system = problem._system(start[0], args, start[1])
        return _expose(system, start, self._begin(system, system.start))

    def step(self, problem: Problem, state: SolverState, args: PyTree = None) -> SolverState:
        """The state one step on. Pure, and fit for `jit`, `scan` and `vmap`."""
        system = problem._system(state._start[0], args, state._start[1])
        return _expose(system, state._start, self._advance(system, state._inner))


def split_start(x0: PyTree) -> tuple[PyTree, Any]:
    """The starting point, and the multipliers that a warm start brings."""
    if isinstance(x0, Solution):
        return varying(as_floats(x0.x)), x0.multipliers
    return varying(as_floats(x0)), None


def _expose(system: System, start: Any, inner: Any) -> SolverState:
    now = inner.iterate
    x, multipliers = system.unpack(now.point)
    return SolverState(x, multipliers, now.residual, now.merit, now.status != RUNNING, start, inner)


class Chain(Solver):
    """Solvers tried in turn, until one succeeds.

    Each goes on from the best point so far and, if it stalls there, once more from `x0`.
    `max_steps` limits their steps together. `Solution.solver` names the one that finished.

    Args:
        *stages: The solvers, in order.
    """

    stages: tuple[Solver, ...]

    def __init__(self, *stages: Solver) -> None:
        if not stages or not all(isinstance(stage, Solver) for stage in stages):
            raise TypeError(
                f"`solver` takes solver objects, such as nm.TrustRegion(), but got {stages!r}."
            )
        self.stages = tuple(inner for stage in stages for inner in stages_of(stage))

    def _begin(self, system: Any, point: Array) -> Any:
        raise TypeError("A Chain has no steps of its own. Call `init` on one of its `stages`.")

    def _advance(self, system: Any, state: Any) -> Any:
        return self._begin(system, state)


def stages_of(solver: Solver) -> tuple[Solver, ...]:
    return solver.stages if isinstance(solver, Chain) else (solver,)
