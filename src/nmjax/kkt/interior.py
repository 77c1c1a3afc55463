"""The nonmonotone interior method, with active-set Newton steps to start and to finish.

Whichever kind a step is, it is one factorisation and one evaluation, chosen by `where`. So the
user's functions are compiled once, and the problems of a batch never wait for another's branch.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.scale import default_tolerance, largest
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.core.trees import select
from nmjax.kkt.barrier import Barrier, Direction
from nmjax.kkt.system import KKTSystem, inset
from nmjax.linear.jacobian import Linearization, finite, refuse_dense
from nmjax.rules import MaxOfRecent, Progress, Rule
from nmjax.rules.base import check_rule

# These are empirical, from published and generated problems together.
_FIRST_LIVES = 5  # Active-set steps that may miss the contraction, from the start
_LATER_LIVES = 2  # and from the path.
_CONTRACTION = 0.7
_RETRY = 0.01  # Active-set steps are tried again whenever mu has fallen by this factor.
_CENTRING = 1e-4, 0.1  # The range of the products' target, over their mean.
_TO_BOUNDARY = 0.995
_REACH = 10.0  # The longest interior step, over the size of x.
_SINGULAR = 1e7  # An active-set step longer than this, over the size of the point, is noise.
_ARMIJO = 1e-4
_PATIENCE = 20  # Interior steps without a tenth off the merit.
_FAR = 1e4  # A stall this many times further out than the start is a divergence.


class _Path(NamedTuple):
    """The interior iterate, which waits while active-set steps are tried."""

    point: Array
    duals: Array
    merit: Scalar  # Infinite until the first visit.
    memory: PyTree
    damping: Scalar
    milestone: Scalar
    idle: Scalar


class _Excursion(NamedTuple):
    lives: Scalar
    record: Scalar  # The least norm of the natural residual on this excursion.
    retry_below: Scalar


class _Move(NamedTuple):
    """A trial point. If it is none of the three kinds, it returns to the waiting path."""

    point: Array
    duals: Array
    size: Scalar
    exploring: Scalar  # An active-set step.
    walking: Scalar  # An interior step.
    entering: Scalar  # A jump to the path's first point.


class _State(NamedTuple):
    iterate: Iterate
    here: Linearization
    path: _Path
    excursion: _Excursion
    on_path: Scalar
    seen_feasible: Scalar


class InteriorPoint(Solver):
    """A nonmonotone interior method for games, QVIs and complementarity problems.

    It begins with active-set Newton steps, which settle warm starts and most linear-quadratic
    games at once. When they stop contracting it follows the central path, with predictor-corrector
    steps and a nonmonotone search on the norm of the Hadamard form, and it tries active-set steps
    again on the way, so that it ends exactly on the active constraints.

    After Dreves, Facchinei, Kanzow and Sagratella (2011), SIAM J. Optim. 21, 1082-1108, and
    Mehrotra (1992), SIAM J. Optim. 2, 575-601.

    Args:
        rule: The nonmonotone rule.
        matrix_free: Whether to take Krylov steps and never form the Jacobian. An
            `AggregativeGame` has a direct solve of its own either way.
    """

    rule: Rule = MaxOfRecent(10)
    matrix_free: bool = eqx.field(static=True, default=False, kw_only=True)

    default_steps: ClassVar[int] = 200

    def __check_init__(self) -> None:
        check_rule(self.rule)

    def begin(self, system: Any, point: Array) -> _State:
        self._require(system, KKTSystem, "games, QVIs and complementarity problems")
        if not (self.matrix_free or system.function.structured):
            refuse_dense(point.size, "InteriorPoint")
        here = system.linearize(point, system.function.dense and not self.matrix_free)
        norm = _natural_norm(system, here)
        one, infinity = jnp.ones_like(norm), jnp.full_like(norm, jnp.inf)
        inside = inset(point, system.lower, system.upper, 1.0)
        duals = jnp.zeros((2, point.size), point.dtype)
        return _State(
            first_iterate(point, system.residual(here), norm, derivatives=1),
            here,
            _Path(inside, duals, infinity, self.rule.init(norm), one, infinity, jnp.int32(0)),
            _Excursion(jnp.int32(_FIRST_LIVES), norm, infinity),
            on_path=jnp.bool_(False),
            seen_feasible=jnp.bool_(False),
        )

    def advance(self, system: KKTSystem, state: _State) -> _State:
        here, old = state.here, state.iterate
        move = _propose(system, state)
        there = system.linearize(move.point, dense=here.matrix is not None)
        residual, norm = system.residual(there), _natural_norm(system, there)
        defined = residual < jnp.inf

        slack = self.rule.slack(state.path.memory)
        path, stepped, mu = self._follow(system, state.path, move, there, defined, slack)
        moved = defined & (stepped | ~move.walking)
        explored = move.exploring & defined
        visited = path.merit < jnp.inf

        last = state.excursion
        retry = stepped & (mu < last.retry_below)
        lives = last.lives - (norm > _CONTRACTION * last.record)
        excursion = _Excursion(
            lives=jnp.where(explored, lives, jnp.where(retry, _LATER_LIVES, 0)),
            record=jnp.where(move.exploring, jnp.minimum(norm, last.record), norm),
            retry_below=jnp.where(retry | move.entering, _RETRY * mu, last.retry_below),
        )
        seen_feasible = state.seen_feasible | _is_feasible(system, there)
        iterate = Iterate(
            point=jnp.where(moved, there.point, here.point),
            residual=jnp.where(moved, residual, old.residual),
            merit=jnp.where(explored, norm, jnp.where(visited, path.merit, old.merit)),
            slack=jnp.where(move.walking, slack, 0),
            step_size=jnp.where(move.walking, move.size, 1) * moved,
            evaluations=old.evaluations + 1,
            derivatives=old.derivatives + 1,
            status=_diagnose(system, path, seen_feasible),
        )
        on_path = ~move.exploring & visited
        return _State(iterate, select(moved, there, here), path, excursion, on_path, seen_feasible)

    def _follow(
        self,
        system: KKTSystem,
        path: _Path,
        move: _Move,
        there: Linearization,
        defined: Scalar,
        slack: Scalar,
    ) -> tuple[_Path, Scalar, Scalar]:
        """The path after a move, whether an interior step was accepted, and the mean product."""
        barrier = Barrier(system)
        gaps = barrier.gaps(there.point)
        duals = jnp.where(move.entering, barrier.first_duals(gaps, there.value), move.duals)
        merit = barrier.merit(gaps, duals, there.value)
        decrease = path.merit - merit
        stepped = move.walking & defined & (decrease + slack >= _ARMIJO * move.size * path.merit)
        arrived = stepped | (move.entering & defined)
        memory = self.rule.update(path.memory, Progress(decrease, move.size, merit))
        # Where the functions are undefined at the path's first point, it retreats to the start.
        waiting = jnp.where(move.entering, (path.point + 3 * system.start) / 4, path.point)
        progress = arrived & (merit < 0.9 * path.milestone)
        path = _Path(
            point=jnp.where(arrived, there.point, waiting),
            duals=jnp.where(arrived, duals, path.duals),
            merit=jnp.where(arrived, merit, path.merit),
            memory=select(stepped, memory, path.memory),
            damping=jnp.where(move.walking & ~stepped, path.damping / 2, 1),
            milestone=jnp.where(progress, merit, path.milestone),
            idle=jnp.where(progress, 0, path.idle + ~move.exploring),
        )
        return path, stepped, barrier.mean_product(gaps, duals)


def _propose(system: KKTSystem, state: _State) -> _Move:
    point, path, n = state.here.point, state.path, system.function.x.size
    exploring = state.excursion.lives > 0
    target, direction = _newton(system, state.here, path, exploring)
    walking = ~exploring & state.on_path
    exploring &= largest(direction.point) < _SINGULAR * (1 + largest(point))

    reach = _REACH * (1 + largest(point[:n])) / largest(direction.point[:n])
    size = path.damping * jnp.minimum(jnp.minimum(1, reach), _TO_BOUNDARY / direction.rate)
    ahead = point + finite(size * direction.point)
    trial = jnp.where(exploring, target, jnp.where(walking, ahead, path.point))
    return _Move(
        point=jnp.clip(trial, system.lower, system.upper),
        duals=path.duals + size * direction.duals,
        size=size,
        exploring=exploring,
        walking=walking,
        entering=~exploring & (path.merit == jnp.inf),
    )


def _newton(
    system: KKTSystem, here: Linearization, path: _Path, exploring: Scalar
) -> tuple[Array, Direction]:
    """The end of the active-set step if `exploring`, and otherwise the interior direction."""
    barrier = Barrier(system)
    gaps, duals = barrier.gaps(here.point), path.duals
    at_lower, at_upper = system.sides(here.point, here.value)
    held = barrier.fixed | (exploring & (at_lower | at_upper))
    bound = jnp.where(at_lower, system.lower, system.upper)
    stiffness = jnp.where(exploring, 0, duals[0] / gaps[0] + duals[1] / gaps[1])
    solve = system.function.factor(system, here, held, stiffness)

    def aim(targets: Array) -> Direction:
        rhs = jnp.where(held, bound - here.point, barrier.force(targets / gaps) - here.value)
        return barrier.direction(solve(rhs), gaps, duals, targets)

    predictor = aim(jnp.zeros_like(duals))
    mu = barrier.mean_product(gaps, duals)
    # The products' second-order term counts as far as the predictor could go. A rejected step is
    # retried without it, since only the plain direction is sure to descend.
    trust = jnp.where(path.damping == 1, 1 / jnp.maximum(predictor.rate, 1), 0)
    targets = (
        jnp.clip(mu, *_CENTRING) * mu - trust * barrier.sign * predictor.point * predictor.duals
    )
    direction = aim(jnp.where(barrier.present & ~exploring, targets, 0))
    return jnp.where(held, bound, here.point + direction.point), direction


def _diagnose(system: KKTSystem, path: _Path, seen_feasible: Scalar) -> Scalar:
    n = system.function.x.size
    stuck = path.idle >= _PATIENCE
    far = largest(path.point[:n]) > _FAR * (1 + largest(system.start[:n]))
    return give_up(
        (stuck & ~seen_feasible, Status.INFEASIBLE),
        (stuck & far, Status.UNBOUNDED),
        (stuck, Status.STALLED),
    )


def _is_feasible(system: KKTSystem, here: Linearization) -> Scalar:
    n, m, _ = system.function.sizes
    index = np.arange(here.value.size)
    violation = jnp.where(index < n + m, -here.value, jnp.abs(here.value))
    return jnp.all((index < n) | (violation <= default_tolerance(violation.dtype) ** 0.75))


def _natural_norm(system: KKTSystem, here: Linearization) -> Scalar:
    return jnp.linalg.norm(system.natural(here.point, here.value))
