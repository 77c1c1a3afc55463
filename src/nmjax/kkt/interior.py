"""The nonmonotone interior method, with active-set Newton steps to start and to finish.

Whichever kind a step is, it is one factorisation and one evaluation, chosen by `where`. So the
user's functions are compiled once, and the problems of a batch never wait for another's branch.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import largest, safe_divisor
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.core.trees import select
from nmjax.kkt.barrier import Aim, Barrier, Direction, NewtonSystem, hoped_length, pull_into_line
from nmjax.kkt.evidence import RUNAWAY
from nmjax.kkt.excursion import Excursion, is_sound
from nmjax.kkt.players import Players
from nmjax.kkt.saddles import is_saddle_below
from nmjax.kkt.scaled import Local, Scaled, Scaling, inset
from nmjax.kkt.system import KKT_PROBLEMS, KKTSystem
from nmjax.linear.algebra import MATRIX_FREE
from nmjax.linear.matrix import Linearization
from nmjax.linear.probing import finite
from nmjax.linear.solver import LinearSolver, Structured
from nmjax.rules import MaxOfRecent, Progress, Rule
from nmjax.rules.base import check_rule

# These are empirical, from published and generated problems together.
_FIRST_LIVES = 5  # Active-set steps that may miss the contraction, from the start.
_CENTRING = 1e-4, 0.9  # The range of the products' target, over their mean.
_CORRECTORS = 3
_TO_BOUNDARY = 0.995
_REACH = 10.0  # The longest interior step, over the size of x.
_ARMIJO = 1e-4
_PATIENCE = 20  # Interior steps without a tenth off the merit.
_JAMMED, _MOST_JAMS = 1e-8, 4  # It gives up too after so many steps that are this short.
_BLOCKED, _MOST_ESCAPES = 0.1, 3  # A shorter step may be a dead end of the path.


class _Path(NamedTuple):
    """The interior iterate, which waits while active-set steps are tried."""

    point: Array
    duals: Array
    merit: Scalar  # Infinite until the first visit.
    memory: PyTree
    damping: Scalar
    milestone: Scalar
    idle: Scalar


class _Move(NamedTuple):
    """A trial point. If it is none of the three kinds, it returns to the waiting path."""

    point: Array
    duals: Array
    size: Scalar
    exploring: Scalar  # An active-set step.
    walking: Scalar  # An interior step.
    entering: Scalar  # A jump to the path's first point.
    concave: Scalar  # Whether a player's problem bends down along the step.


class _State(NamedTuple):
    iterate: Iterate
    raw: Linearization
    scaling: Scaling
    path: _Path
    excursion: Excursion
    sides: Array  # The bounds that an active-set step would hold.
    on_path: Scalar
    jams: Scalar
    escapes: Scalar


class InteriorPoint(Solver):
    """A nonmonotone interior method for games, QVIs and complementarity problems.

    It begins with active-set Newton steps, which settle warm starts and most linear-quadratic
    games at once. When they stop contracting it follows the central path, with predictor-corrector
    steps and a nonmonotone search on the norm of the Hadamard form, and it tries active-set steps
    again on the way, so that it ends exactly on the active constraints.

    After Dreves, Facchinei, Kanzow and Sagratella (2011), SIAM J. Optim. 21, 1082-1108; Mehrotra
    (1992), SIAM J. Optim. 2, 575-601; and Gondzio (1996), Comput. Optim. Appl. 6, 137-156.

    Args:
        rule: The nonmonotone rule.
        matrix_free: Whether to take Krylov steps and never form the Jacobian, unless `solve` is
            given a `linear_solver`. An `AggregativeGame` keeps its direct solver.
        convex_only: Whether to give up on a player whose problem shows itself to be nonconvex,
            unless active-set steps are converging, and at once on a cold start of a dynamic game
            with nonlinear dynamics and a potential. A later stage then takes over.
    """

    rule: Rule = MaxOfRecent(10)
    matrix_free: bool = eqx.field(static=True, default=False, kw_only=True)
    convex_only: bool = eqx.field(static=True, default=False, kw_only=True)

    default_steps: ClassVar[int] = 200
    _chunked_bytes: ClassVar[int] = 1200

    def __check_init__(self) -> None:
        check_rule(self.rule)

    @property
    def linear_solver(self) -> LinearSolver | None:
        return MATRIX_FREE if self.matrix_free else None

    def begin(self, system: Any, point: Array) -> _State:
        self._require(system, KKTSystem, KKT_PROBLEMS)
        if system.has_copies and not system.warm and point is system.start:
            # Newton's steps keep the differences of the players' multipliers, so these decide
            # which equilibrium is found.
            point = system.fitted_start()
        raw = system.raw_at(point)
        path, excursion, sides = self._afresh(system.scaled, raw)
        iterate = first_iterate(point, system.residual(raw), excursion.record, derivatives=1)
        if self.convex_only:
            iterate = iterate._replace(status=give_up((system.favours_descent(), Status.STALLED)))
        raw = system.scaled.packed(raw)
        no, zero = jnp.bool_(False), jnp.int32(0)
        return _State(iterate, raw, system.scaling, path, excursion, sides, no, zero, zero)

    def _afresh(self, system: Scaled, raw: Linearization) -> tuple[_Path, Excursion, Array]:
        here = system.of(raw)
        norm = system.natural_norm(here)
        one, infinity = jnp.ones_like(norm), jnp.full_like(norm, jnp.inf)
        inside = inset(here.point, system.lower, system.upper, 1.0)
        duals = jnp.zeros((2, inside.size), inside.dtype)
        path = _Path(inside, duals, infinity, self.rule.init(norm), one, infinity, jnp.int32(0))
        sides = jnp.stack(system.sides(here.point, here.value))
        return path, Excursion.first(_FIRST_LIVES, norm, inside.size), sides

    def advance(self, system: KKTSystem, state: _State) -> _State:
        scaled, old, n = system.scaled_by(state.scaling), state.iterate, system.function.x.size
        move = self._propose(scaled, state)
        trial = scaled.raw_at(move.point)
        there = scaled.of(trial)
        residual, norm = system.residual(trial), scaled.natural_norm(there)
        defined = residual < jnp.inf

        slack = self.rule.slack(state.path.memory)
        retreat = system.first.point / scaled.unit
        waiting = state.path._replace(damping=jnp.ones_like(norm))
        path, stepped, mu, sides = apply_if(
            ~move.exploring,
            lambda _: self._follow(scaled, state.path, move, there, defined, slack, retreat),
            (waiting, jnp.bool_(False), norm, state.sides),
        )
        moved = defined & (stepped | ~move.walking)
        explored = move.exploring & defined
        visited = path.merit < jnp.inf
        sides = jnp.where(explored, jnp.stack(scaled.sides(there.point, there.value)), sides)
        sides = jnp.where(explored | stepped, sides, state.sides)
        changes = jnp.sum(sides != state.sides, dtype=jnp.int32)
        excursion = state.excursion.after(explored, norm, stepped, move.entering, mu, changes)
        escapes = state.escapes
        if _may_repeat_constraints(scaled):
            escaping = stepped & (move.size < _BLOCKED) & (escapes < _MOST_ESCAPES)
            # The duals are no guide here, so each try holds fewer of the nearest bounds.
            within = jnp.full_like(norm, 0.1) ** (escapes + 1)
            near = Barrier(scaled).gaps(path.point) < jnp.minimum(path.duals, within)
            sides = jnp.where(escaping, near, sides)
            excursion, escapes = excursion.begun_if(escaping), escapes + escaping
        raw = select(moved, scaled.packed(trial), state.raw)

        point = raw.point / system.scaling.unit
        runaway = stepped & (largest(point[:n]) > RUNAWAY**1.5 * (1 + largest(system.start[:n])))
        contracts = explored & (excursion.lives == state.excursion.lives)
        nonconvex = move.concave & ~contracts & ~(system.warm & explored)
        jams = state.jams + (move.walking & (move.size < _JAMMED))
        stuck = (path.idle >= _PATIENCE) | (jams >= _MOST_JAMS)
        iterate = Iterate(
            point=point,
            residual=jnp.where(moved, residual, old.residual),
            merit=jnp.where(explored, norm, jnp.where(visited, path.merit, old.merit)),
            slack=jnp.where(move.walking, slack, 0),
            step_size=jnp.where(move.walking, move.size, 1) * moved,
            evaluations=old.evaluations + 1,
            derivatives=old.derivatives + 1,
            status=give_up((stuck | runaway | nonconvex, Status.STALLED)),
        )

        def rescale(_: Any) -> tuple[Scaling, _Path, Excursion, Array]:
            scaling = system.rescaled(trial, state.scaling)
            return scaling, *self._afresh(system.scaled_by(scaling), trial)

        far = stepped & scaled.is_outgrown(there.point)
        scaling, path, excursion, sides = apply_if(
            far, rescale, (state.scaling, path, excursion, sides)
        )
        on_path = ~move.exploring & visited & ~far
        return _State(iterate, raw, scaling, path, excursion, sides, on_path, jams, escapes)

    def at_saddle(self, system: KKTSystem, state: _State) -> Scalar:
        scaled = system.scaled_by(state.scaling)
        return is_saddle_below(
            system.tol, scaled, scaled.unpacked(state.raw), state.iterate.residual
        )

    def _propose(self, system: Scaled, state: _State) -> _Move:
        here, path, n = system.of(system.unpacked(state.raw)), state.path, system.function.x.size
        exploring = state.excursion.lives > 0
        walking = ~exploring & state.on_path
        newton = NewtonSystem(system, here, path.duals, exploring, state.sides)
        retried = path.damping < 1
        direction, _ = newton.direction(
            walking, lambda aim: _corrected(newton, aim, walking, retried)
        )
        if _may_repeat_constraints(system):
            direction = newton.shortened(direction)
        concave = jnp.bool_(False)
        if self.convex_only and not system.saddle_free:
            concave = Players(system, here).bend_down(direction.point)
        exploring &= is_sound(here.point, direction.point)

        reach = _REACH * (1 + largest(here.point[:n])) / largest(direction.point[:n])
        size = path.damping * jnp.minimum(jnp.minimum(1, reach), _TO_BOUNDARY / direction.rate)
        ahead = here.point + finite(size * direction.point)
        trial = jnp.where(exploring, newton.end(direction), jnp.where(walking, ahead, path.point))
        return _Move(
            point=jnp.clip(trial, system.lower, system.upper),
            duals=path.duals + size * direction.duals,
            size=size,
            exploring=exploring,
            walking=walking,
            entering=~exploring & (path.merit == jnp.inf),
            concave=concave,
        )

    def _follow(
        self,
        system: Scaled,
        path: _Path,
        move: _Move,
        there: Local,
        defined: Scalar,
        slack: Scalar,
        start: Array,
    ) -> tuple[_Path, Scalar, Scalar, Array]:
        """The path after a move, whether it has stepped, the mean product, and the likely sides."""
        barrier = Barrier(system)
        gaps = barrier.gaps(there.point)
        duals = jnp.where(move.entering, barrier.first_duals(gaps, there.value), move.duals)
        merit = barrier.merit(gaps, duals, there.value)
        decrease = path.merit - merit
        stepped = move.walking & defined & (decrease + slack >= _ARMIJO * move.size * path.merit)
        arrived = stepped | (move.entering & defined)
        memory = self.rule.update(path.memory, Progress(decrease, move.size, merit))
        # Where the functions are undefined at the path's first point, it retreats to the start.
        waiting = jnp.where(move.entering, (path.point + 3 * start) / 4, path.point)
        progress = arrived & (merit < 0.9 * path.milestone)
        new = _Path(
            point=jnp.where(arrived, there.point, waiting),
            duals=jnp.where(arrived, duals, path.duals),
            merit=jnp.where(arrived, merit, path.merit),
            memory=select(stepped, memory, path.memory),
            damping=jnp.where(move.walking & ~stepped, path.damping / 2, 1),
            milestone=jnp.where(progress, merit, path.milestone),
            idle=jnp.where(progress, 0, path.idle + ~move.exploring),
        )
        sides = barrier.heading_for(path.point, path.duals, new.point, new.duals)
        return new, stepped, barrier.mean_product(gaps, duals), sides


def _may_repeat_constraints(system: Scaled) -> bool:
    """Whether several players have constraints, and so may have the same one.

    Newton's steps keep their multipliers of it equal, and the path then ends short of every
    equilibrium at which these differ. Only the shortest active-set step lets them part.
    """
    owners = system.function.owners[system.function.x.size :]
    several = np.unique(owners[owners >= 0]).size > 1
    return several and not isinstance(system.algebra.solver, Structured)


class _Corrections(NamedTuple):
    done: Scalar
    centre: Scalar
    targets: Array
    direction: Direction


def _corrected(newton: NewtonSystem, aim: Aim, walking: Scalar, retried: Scalar) -> Direction:
    """Newton's direction; on the path, with Mehrotra's corrector and then Gondzio's.

    A rejected step is retried with neither, since only the plain direction is sure to descend.
    """
    barrier, gaps, duals = newton.barrier, newton.gaps, newton.duals
    mu = barrier.mean_product(gaps, duals)

    def correct(carry: _Corrections) -> _Corrections:
        done, last = carry.done, carry.direction
        change = barrier.sign * last.point
        # The products' second-order term counts as far as the predictor could go.
        trust = 1 / jnp.maximum(last.rate, 1)
        products = newton.products_after(last, jnp.where(done == 1, trust, hoped_length(last)))
        fall = jnp.sum(products) / safe_divisor(jnp.sum(gaps * duals))
        centre = jnp.where(done == 1, jnp.clip(fall**3, *_CENTRING) * mu, carry.centre)
        pull = pull_into_line(products, centre)
        aims = centre - jnp.where(retried, 0, trust) * change * last.duals
        aims = jnp.where(done == 0, 0, jnp.where(done == 1, aims, carry.targets + pull))
        new = aim(aims, last)
        better = (done < 2) | (1.01 * new.rate < last.rate)
        return _Corrections(
            jnp.where(better, done + 1, most), centre, aims, select(better, new, last)
        )

    def going(carry: _Corrections) -> Scalar:
        blocked = ~retried & (carry.direction.rate > 1 / 0.9)
        return carry.done < jnp.where(walking, jnp.where(blocked, most, 2), newton.exploring)

    most = 2 + _CORRECTORS
    first = _Corrections(jnp.int32(0), mu, jnp.zeros_like(duals), Direction.none(duals))
    return while_loop(going, correct, first).direction
