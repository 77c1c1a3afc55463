"""The nonmonotone interior method, with active-set Newton steps to start and to finish.

Whichever kind a step is, it is one factorisation and one evaluation, chosen by `where`. So the
user's functions are compiled once, and the problems of a batch never wait for another's branch.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.jacobian import Linearization, finite, refuse_dense
from nmjax.core.scale import default_tolerance
from nmjax.core.solution import Status
from nmjax.core.solver import Iterate, Solver, give_up
from nmjax.core.trees import select
from nmjax.equilibria.barrier import Barrier, Direction
from nmjax.equilibria.kkt import KKTSystem, inset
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
_FAR = 1e4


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

    _default_steps: ClassVar[int] = 200

    def __check_init__(self) -> None:
        check_rule(self.rule)

    def _begin(self, system: Any, point: Array) -> _State:
        self._require(system, KKTSystem, "games, QVIs and complementarity problems")
        if not (self.matrix_free or system.function.structured):
            refuse_dense(point.size, "InteriorPoint")
        here = system.linearize(point, system.function.dense and not self.matrix_free)
        norm = _natural_norm(system, here)
        one, infinity = jnp.ones_like(norm), jnp.full_like(norm, jnp.inf)
        inside = inset(point, system.lower, system.upper, 1.0)
        duals = jnp.zeros((2, point.size), point.dtype)
        return _State(
            Iterate.first(point, system.residual(here), norm, derivatives=1),
            here,
            _Path(inside, duals, infinity, self.rule.init(norm), one, infinity, jnp.int32(0)),
            _Excursion(jnp.int32(_FIRST_LIVES), norm, infinity),
            on_path=jnp.bool_(False),
            seen_feasible=jnp.bool_(False),
        )

    def _advance(self, system: KKTSystem, state: _State) -> _State:
        here, path, excursion, old = state.here, state.path, state.excursion, state.iterate
        barrier = Barrier(system)
        exploring = excursion.lives > 0
        target, direction = _newton(system, barrier, here, path, exploring)

        n = system.function.x.size
        reach = _REACH * (1 + _largest(here.point[:n])) / _largest(direction.point[:n])
        size = path.damping * jnp.minimum(jnp.minimum(1, reach), _TO_BOUNDARY / direction.rate)
        walking = ~exploring & state.on_path
        exploring &= _largest(direction.point) < _SINGULAR * (1 + _largest(here.point))
        ahead = here.point + finite(size * direction.point)
        trial = jnp.where(exploring, target, jnp.where(walking, ahead, path.point))
        there = system.linearize(
            jnp.clip(trial, system.lower, system.upper), here.matrix is not None
        )
        residual, norm = system.residual(there), _natural_norm(system, there)
        defined = residual < jnp.inf

        entering = ~exploring & (path.merit == jnp.inf)
        gaps = barrier.gaps(there.point)
        duals = jnp.where(
            entering, barrier.first_duals(gaps, there.value), path.duals + size * direction.duals
        )
        merit, mu = barrier.merit(gaps, duals, there.value), barrier.mean_product(gaps, duals)
        slack, decrease = self.rule.slack(path.memory), path.merit - merit
        stepped = walking & (decrease + slack >= _ARMIJO * size * path.merit)
        arrived = defined & (stepped | entering)
        moved = defined & (stepped | ~walking)

        # Where the functions are undefined at the path's first point, it retreats to the start.
        retreat = (path.point + 3 * system.start) / 4
        progress = arrived & (merit < 0.9 * path.milestone)
        path = _Path(
            jnp.where(arrived, there.point, jnp.where(entering, retreat, path.point)),
            *select(arrived, (duals, merit), (path.duals, path.merit)),
            select(
                stepped, self.rule.update(path.memory, Progress(decrease, size, norm)), path.memory
            ),
            jnp.where(walking & ~stepped, path.damping / 2, 1),
            jnp.where(progress, merit, path.milestone),
            jnp.where(progress, 0, path.idle + ~exploring),
        )
        retry = stepped & (mu < excursion.retry_below)
        lives = excursion.lives - (norm > _CONTRACTION * excursion.record)
        excursion = _Excursion(
            jnp.where(exploring & defined, lives, jnp.where(retry, _LATER_LIVES, 0)),
            jnp.where(exploring, jnp.minimum(norm, excursion.record), norm),
            jnp.where(retry | entering, _RETRY * mu, excursion.retry_below),
        )

        seen_feasible = state.seen_feasible | _is_feasible(system, there)
        stuck = path.idle >= _PATIENCE
        far = _largest(path.point[:n]) > _FAR * (1 + _largest(system.start[:n]))
        iterate = Iterate(
            *select(moved, (there.point, residual), (here.point, old.residual)),
            jnp.where(
                exploring & defined, norm, jnp.where(path.merit < jnp.inf, path.merit, old.merit)
            ),
            jnp.where(walking, slack, 0),
            jnp.where(walking, size, 1) * moved,
            old.evaluations + 1,
            old.derivatives + 1,
            give_up(
                (stuck & ~seen_feasible, Status.INFEASIBLE),
                (stuck & far, Status.UNBOUNDED),
                (stuck, Status.STALLED),
            ),
        )
        on_path = ~exploring & (path.merit < jnp.inf)
        return _State(iterate, select(moved, there, here), path, excursion, on_path, seen_feasible)


def _newton(
    system: KKTSystem, barrier: Barrier, here: Linearization, path: _Path, exploring: Scalar
) -> tuple[Array, Direction]:
    """The end of the active-set step if `exploring`, and otherwise the interior direction."""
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


def _is_feasible(system: KKTSystem, here: Linearization) -> Scalar:
    n, m, _ = system.function.sizes
    index = np.arange(here.value.size)
    violation = jnp.where(index < n + m, -here.value, jnp.abs(here.value))
    return jnp.all((index < n) | (violation <= default_tolerance(violation.dtype) ** 0.75))


def _natural_norm(system: KKTSystem, here: Linearization) -> Scalar:
    return jnp.linalg.norm(system.natural(here.point, here.value))


def _largest(vector: Array) -> Scalar:
    return jnp.max(jnp.abs(vector))
