"""The primal-dual interior method, as one turn of its loop.

A turn evaluates one trial point, judges it, and proposes the next. Its `Mode` says what kind of
point that is. So the user's functions, the curvature test and the factorisation each stand once in
the program, and no Jacobian is kept from one turn to the next.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.scale import largest, probe_length
from nmjax.core.solution import Status
from nmjax.core.system import RUNNING, first_iterate
from nmjax.core.trees import select
from nmjax.kkt import options
from nmjax.kkt.active_set import ActiveSet, WorkingSet, first_sides, predicted_sides, shortened
from nmjax.kkt.barrier import Barrier, Path
from nmjax.kkt.convexity import Convexity
from nmjax.kkt.curvature import least_shift, on_active_set, strongly_active
from nmjax.kkt.inertia import Shifts
from nmjax.kkt.inflection import beyond, is_falling, is_flat
from nmjax.kkt.line_search import Search, first_trial, lowers_error
from nmjax.kkt.merit import Armijo, Filter, Merit
from nmjax.kkt.newton import newton_direction
from nmjax.kkt.scaling import Local
from nmjax.kkt.state import Attempt, Mode, State
from nmjax.kkt.system import KKTSystem
from nmjax.kkt.termination import is_endless, near_bounds, runaway_status
from nmjax.kkt.units import Units
from nmjax.kkt.updates import outer_update
from nmjax.linear.matrix import Linearization
from nmjax.rules import Rule


class Trial(NamedTuple):
    """What an evaluation shows."""

    barrier: Barrier
    here: Local
    residual: Scalar  # Infinite where the functions are undefined.
    norm: Scalar  # Of the natural residual, in scaled units.
    size: Scalar  # Of the largest variable, plus 1.


def _first_that_holds(
    *cases: tuple[Scalar, Mode, Array], otherwise: tuple[Scalar, Array]
) -> tuple[Scalar, Array]:
    for holds, mode, point in reversed(cases):
        otherwise = select(holds, (jnp.int32(mode), point), otherwise)
    return otherwise


class Loop:
    """The method on one system, with or without `descent`."""

    def __init__(self, system: KKTSystem, rule: Rule, descent: bool, filter: bool = False) -> None:
        self.system, self.rule, self.affine = system, rule, system.structure.affine
        self.attempts = len(options.SHAKES) if descent else 1
        self.curved = bool(system.function.costs) and system.structure.convexity < Convexity.CONVEX
        self.convex = system.structure.convex | (not self.curved)
        self.descent = descent and self.curved
        # Linear constraints cannot jam a step against their slacks, so they need no penalty.
        self.penalty = self.descent and not self.affine
        self.probes = self.curved and not self.affine
        strict = system.structure.convexity == Convexity.STRICT
        self.may_be_endless = self.affine and bool(system.function.costs) and not strict
        self.acceptance = Filter if filter and self.descent else Armijo

    def begin(self, point: Array) -> State:
        """With placeholders for all that the first turn finds."""
        system, zeros, zero = self.system, jnp.zeros_like(point), jnp.zeros((), point.dtype)
        units, count = system.units or Units.unknown(point), jnp.int32(0)
        duals, unknown = jnp.zeros((2, point.size), point.dtype), jnp.finfo(point.dtype).max
        iterate = first_iterate(point, jnp.full_like(zero, unknown), zero, derivatives=0)
        iterate = iterate._replace(pending=jnp.bool_(True), unsettled=jnp.bool_(False))
        return State(
            iterate._replace(evaluations=count),
            units,
            units.scaling,
            jnp.int32(Mode.START),
            point,
            duals,
            None if system.units or self.affine else system.plateau(),
            Attempt.new(count, zero),
            Path(zeros, zeros, duals, zeros, zero, zero, zero),
            Search(zero, zero, count, zero, Merit(zeros, zero, zero) if self.descent else None),
            Shifts(zero, zero, zero, zero),
            self.acceptance.empty(self.rule, zero),
            ActiveSet.none(system.scaled, predicts=not self.penalty),
        )

    def turn(self, state: State) -> State:
        mode, no = state.mode, jnp.bool_(False)
        raw = self.system.linearize(state.trial * state.scaling.unit)

        # 1. An attempt begins with a scaling, and with the first point of its path.
        state, on_plateau = apply_if(mode <= Mode.RESTART, partial(self._begin, raw), (state, no))
        trial = self._examine(state, raw)
        defined, on_path = trial.residual < jnp.inf, mode == Mode.PATH
        state = apply_if(on_path & (state.attempt.steps < 0), partial(self._enter, trial), state)

        # 2. The line search accepts the trial and makes the outer update, or else halves the step.
        searching, stepped = mode == Mode.LINE_SEARCH, mode == Mode.ACTIVE_SET
        state, accepted = apply_if(searching, partial(self._judge, trial), (state, no))
        backtracks = searching & ~accepted & (state.search.trials_left > 0)
        started = (mode == Mode.START) & ~on_plateau
        moved = accepted | started | (stepped & defined)
        state = state._replace(path=trial.barrier.with_best_slacks(state.path))
        state = state._replace(active=self._active_set(state, trial, started, accepted))

        # 3. Unless it is solved, stuck or outgrown, the next step is an active-set or interior one.
        solved, waiting = moved & (trial.residual <= self.system.tol), state.active.tries == 0
        stuck = ~solved & waiting & (mode != Mode.PROBE) & self._is_stuck(state.attempt)
        restarts = stuck | (accepted & ~solved & self._is_outgrown(state, trial))
        probing = mode == Mode.PROBE
        going = defined & ~solved & ~restarts & ~probing
        active, interior = going & ~waiting, going & waiting & (accepted | on_path)

        # 4. The curvature test gives the shift of an interior step, or else looks for a saddle.
        old, barrier, concave, falling = state.iterate, trial.barrier, no, no
        last = old.point * state.units.scaling.unit * barrier.system.per_unit
        move = jnp.where(started, 0, trial.here.point - last)
        if self.probes:
            falling = probing & defined & is_falling(barrier, trial.here, move, old.merit)
        if self.curved:
            state, concave = self._test(state, trial, move, solved, falling, active, interior)
        saddle = solved & concave & ~state.attempt.convex_at_end
        unsettled = no if self.affine else near_bounds(trial.barrier.system, trial.here).unsettled

        # 5. Newton's step gives the next trial. Without one, that is a point from before.
        polishes = solved & ~saddle & ~unsettled
        state = self._without_step(state, trial, on_plateau, backtracks, polishes, restarts, stuck)
        if self.probes:
            flat = polishes & is_flat(barrier, move, old.merit, self.system.tol)
            state = self._probe(state, trial, last, move, flat, probing, falling & concave)
            old = old._replace(saddle=old.saddle | (falling & concave))
            old = old._replace(unsettled=old.unsettled & ~probing)
            unsettled |= flat
        state = apply_if(interior | (active & ~concave), partial(self._step, trial, active), state)

        fewer = min(self.attempts, options.CONVEX_ATTEMPTS)
        attempts = jnp.where(self.convex, fewer, self.attempts)
        gives_up = (state.attempt.number == attempts) | (
            (saddle | falling & concave) & (not self.descent)
        )
        status = jnp.where(gives_up, jnp.int32(Status.STALLED), state.iterate.status)
        found = old._replace(
            point=raw.point / state.units.scaling.unit,
            residual=trial.residual,
            merit=trial.norm,
            saddle=saddle,
            unsettled=unsettled,
        )
        pending = ~(started | stepped | probing | (searching & ~backtracks)) & (status == RUNNING)
        return state._replace(
            iterate=select(moved, found, old)._replace(
                slack=jnp.where(searching, old.slack, 0),
                step_size=jnp.where(searching, old.step_size, stepped),
                evaluations=old.evaluations + 1,
                derivatives=old.evaluations + 1,
                status=status,
                pending=pending,
            )
        )

    def _barrier(self, state: State) -> Barrier:
        """Every other attempt penalises the equalities too, but for dynamics."""
        odd = state.attempt.number & 1 == 1
        return Barrier(self.system.scaled_by(state.scaling), self.penalty, odd)

    def _examine(self, state: State, raw: Linearization) -> Trial:
        system, barrier = self.system, self._barrier(state)
        residual = state.units.residual.residual(system.function, raw, system.box)
        norm = barrier.system.natural_norm(here := barrier.system.of(raw))
        size = 1 + largest(here.point[: system.function.x.size])
        return Trial(barrier, here, residual, norm, size)

    def _begin(self, raw: Linearization, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        """Also whether the start is still being moved off a plateau."""
        system, (state, on_plateau), zero = self.system, carry, jnp.zeros((), raw.point.dtype)
        first, units, number = state.mode == Mode.START, state.units, state.attempt.number
        # Away from a far start, variables may prove smaller than they seemed.
        away = (number & 1 == 1) & (state.attempt.steps > options.SHRINK_AFTER)
        least = jnp.where(away, jnp.minimum(units.residual.sizes, 1), units.residual.sizes)
        found = Units.at(system, raw, least if system.units else jnp.where(first, 0, least))
        state = state._replace(
            iterate=state.iterate._replace(status=runaway_status(system, units, raw)),
            units=units if system.units else select(first, found, units),
            scaling=found.scaling,
            attempt=Attempt.new(number, zero),
            shifts=Shifts(zero, zero, zero, zero),
            acceptance=self.acceptance.empty(self.rule, zero),
        )
        here = (barrier := self._barrier(state)).system.of(raw)
        given = system.as_given(raw.point) * barrier.system.per_unit
        sides = first_sides(barrier.system, here, given, ~jnp.bool_(system.warm))
        state = state._replace(active=state.active.afresh(sides))
        shakes = [options.SHAKES[0] * self.descent, *options.SHAKES[1 : self.attempts]]
        # Far from the start, linearised constraints may contradict each other, or lie in another
        # valley, and the middle of a box may be a maximum.
        far = self.convex if self.affine else not system.function.costs
        point = barrier.first_point(here, shakes, number, far)
        if state.plateau is not None:
            plateau, on_plateau = system.surveyed(state.plateau, raw)
            state, on_plateau = state._replace(plateau=plateau), on_plateau & first
            point = jnp.where(on_plateau, system.moved_off(plateau) / found.scaling.unit, point)
        return state._replace(path=state.path._replace(point=point)), on_plateau

    def _enter(self, trial: Trial, state: State) -> State:
        """Where the functions are undefined at its first point, the path retreats to the start."""
        defined, path = trial.residual < jnp.inf, trial.barrier.first_path(trial.here)
        retreat = 0.25 * path.point + 0.75 * state.units.residual.start / state.scaling.unit
        attempt = state.attempt._replace(
            steps=jnp.where(defined, jnp.int32(0), -1),
            short=jnp.where(defined, 0, state.attempt.short + 1),
            updated=jnp.bool_(not self.penalty),
        )
        path = path._replace(point=jnp.where(defined, path.point, retreat))
        return state._replace(path=path, attempt=attempt)

    def _judge(self, trial: Trial, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        """Also whether the trial is accepted.

        With descent the players must gain, but for an unshifted step that takes a clear part off
        the error, as Newton's own do near a solution. On an affine problem those always do.
        """
        state, (barrier, here, *_) = carry[0], trial
        old, search, shift, acceptance = (
            state.path,
            state.search,
            state.shifts.current,
            state.acceptance,
        )
        new = old._replace(point=here.point, value=here.value, duals=state.trial_duals)
        error = barrier.error(new := barrier.with_best_slacks(new))
        slack, unshifted = self.rule.slack(acceptance.memory), shift == 0
        if search.merit is not None:
            slack = jnp.where(state.attempt.number < options.CAUTIOUS_FROM, slack, 0)
            fall, predicted = (
                search.merit.fall(barrier, old, new),
                -search.size * search.merit.slope,
            )
            nears = (
                self.affine
                or error <= (1 - options.RESIDUAL_DECREASE * search.size) * search.reference
            )
            accepted = acceptance.accepts(self.rule, fall, predicted, slack) | (unshifted & nears)
            accepted &= jnp.isfinite(fall.total)
            acceptance = acceptance.after(self.rule, fall, predicted, search.size)
        elif self.affine:
            accepted = jnp.bool_(True)
        else:
            accepted, acceptance = lowers_error(search, self.rule, acceptance, error, slack)
        accepted &= trial.residual < jnp.inf

        # The outer update is due once the barrier problem is nearly solved.
        due, active = unshifted, state.active
        if self.descent:
            due = (search.size > options.FULL_STEP) & (shift < options.NO_SHIFT)
            due |= (error < options.CENTRED * old.mu) | (unshifted & self.affine)
        if not self.penalty:
            active = active._replace(predicted=predicted_sides(barrier, old, new))
        move = jnp.where(barrier.is_variable, new.point - old.point, 0)
        # A small part of a huge Newton step may still go a long way.
        progress = jnp.where(largest(move) > options.LONG_MOVE * trial.size, 1, search.size)
        vain = ~accepted | (progress < options.SHORT_STEP)
        attempt = state.attempt.after(
            jnp.where(accepted, trial.norm, jnp.inf), vain, due & accepted
        )
        if barrier.regularises:
            blocked = (attempt.number == 0) & (progress < options.FIRST_SHORT_STEP)
            attempt = attempt._replace(short=jnp.where(blocked, options.MOST_SHORT, attempt.short))
        shifts = state.shifts
        if self.descent:
            shifts = shifts.after(search, move, accepted)
            new = outer_update(barrier, new, due, ~unshifted)
        left = search.trials_left - 1
        attempt, shifts = select(
            accepted | (left == 0), (attempt, shifts), (state.attempt, state.shifts)
        )
        path, acceptance = select(accepted, (new, acceptance), (old, state.acceptance))
        state = state._replace(
            iterate=state.iterate._replace(slack=slack, step_size=accepted * search.size),
            search=search._replace(
                size=jnp.where(accepted, 1, 0.5) * search.size, trials_left=left
            ),
            trial_duals=0.5 * (old.duals + state.trial_duals),
        )
        return state._replace(
            path=path, attempt=attempt, shifts=shifts, acceptance=acceptance, active=active
        ), accepted

    def _active_set(
        self, state: State, trial: Trial, started: Scalar, accepted: Scalar
    ) -> ActiveSet:
        """Its steps come first, and again after an unshifted step once the residual is small."""
        system, mode, size = self.system, state.mode, state.search.size
        own = (mode == Mode.ACTIVE_SET) & (trial.residual < jnp.inf)
        unshifted = accepted & (state.shifts.current == 0)
        ready = unshifted & (size > options.FULL_STEP) if self.penalty else unshifted
        patient = system.warm | (not system.function.costs)
        first = jnp.where(patient, jnp.int32(options.PATIENT_TRIES), options.TRIES)
        granted = jnp.where(started, first, mode == Mode.POLISH)
        sides = jnp.stack(trial.barrier.system.sides(*trial.here[:2]))
        sides = jnp.where(started, state.active.sides, sides)
        active = state.active.after(sides, trial.norm, own, ready, granted)
        return active.at_dead_end(trial.barrier, state.path, unshifted & (size < options.BLOCKED))

    def _is_outgrown(self, state: State, trial: Trial) -> Scalar:
        """A huge Newton step may point along an endless ray, which a new beginning would lose."""
        on_ray = self.may_be_endless & (state.search.size < options.SHORT_STEP)
        return trial.size > jnp.where(on_ray, options.OUTGROWN_ON_RAY, options.OUTGROWN)

    def _is_stuck(self, attempt: Attempt) -> Scalar:
        jammed = attempt.short >= options.MOST_SHORT * (1 if self.penalty else 3)
        return jammed | (
            attempt.idle >= (options.DESCENT_PATIENCE if self.descent else options.PATIENCE)
        )

    def _test(
        self,
        state: State,
        trial: Trial,
        move: Array,
        solved: Scalar,
        falling: Scalar,
        active: Scalar,
        interior: Scalar,
    ) -> tuple[State, Scalar]:
        """Also whether the point has negative curvature along its active set."""
        (barrier, here, *_), path, attempt, shifts = trial, state.path, state.attempt, state.shifts
        precision, needed = barrier.precision, solved | falling
        cold = (attempt.steps < 0) & ~jnp.bool_(self.system.warm)
        if self.descent:
            # From a cold start, Newton's method is not let near a saddle.
            needed |= interior | (active & cold)

        def find(_: Scalar) -> Scalar:
            doubt = jnp.where(solved, trial.residual, 0)
            working = jnp.any(state.active.sides, axis=0) == barrier.is_variable
            binding = jnp.where(solved, strongly_active(barrier.system, here, doubt), working)
            test = on_active_set(barrier.system, binding, doubt)
            if self.penalty:
                # No step has shown whether a start that is flat is an inflection.
                still = solved & cold & ~jnp.any(barrier.is_variable & (move != 0))
                strict = test._replace(
                    margin=-test.margin, first_shift=test.first_shift - precision.small
                )
                test = select(still, strict, test)
            if self.descent:
                full = state.search.size > options.FULL_STEP
                late = full & (attempt.steps > options.JOINT_STEPS)
                late |= attempt.number == self.attempts - 2
                test = select(interior, shifts.test(barrier, path, late), test)
            return least_shift(barrier.system, here, test)

        needed &= ~jnp.bool_(self.convex)
        shift = apply_if(needed, find, jnp.where(interior, shifts.first, 0))
        if self.descent:
            at_end = (path.mu < precision.small) & (trial.norm < precision.eps**options.END_POWER)
            new = shifts.taking(shift), attempt._replace(convex_at_end=at_end & (shift == 0))
            shifts, attempt = select(interior, new, (shifts, attempt))
            state = state._replace(shifts=shifts, attempt=attempt)
        return state, ~interior & (shift > 0)

    def _without_step(
        self,
        state: State,
        trial: Trial,
        on_plateau: Scalar,
        backtracks: Scalar,
        polishes: Scalar,
        restarts: Scalar,
        stuck: Scalar,
    ) -> State:
        """A new attempt begins where the last one is stuck, and the next from the start."""
        here, path, number = trial.here.point, state.path.point, state.attempt.number + stuck
        origin = state.units.residual.start * trial.barrier.system.per_unit
        # The multipliers of a jam would distort the new scaling.
        afresh = jnp.where(number & 1 == 0, origin, jnp.where(trial.barrier.is_variable, path, 0))
        mode, point = _first_that_holds(
            (on_plateau, Mode.START, path),
            (restarts, Mode.RESTART, jnp.where(stuck, afresh, path)),
            (polishes, Mode.POLISH, here),
            (backtracks, Mode.LINE_SEARCH, 0.5 * (path + here)),
            otherwise=(jnp.int32(Mode.PATH), path),
        )
        return state._replace(mode=mode, trial=point, attempt=state.attempt._replace(number=number))

    def _probe(
        self,
        state: State,
        trial: Trial,
        last: Array,
        move: Array,
        flat: Scalar,
        probing: Scalar,
        inflects: Scalar,
    ) -> State:
        """A `flat` solution is probed. Then a new attempt begins past an inflection."""
        distance = jnp.where(flat, probe_length(self.system.tol), options.PAST_INFLECTION)
        further = beyond(trial.barrier, trial.here.point, move, distance * trial.size)
        further = trial.barrier.system.project(further)
        mode, point = _first_that_holds(
            (flat, Mode.PROBE, further),
            (inflects, Mode.RESTART, further),
            (probing, Mode.POLISH, last),
            otherwise=(state.mode, state.trial),
        )
        attempt = state.attempt._replace(number=state.attempt.number + inflects)
        return state._replace(mode=mode, trial=point, attempt=attempt)

    def _step(self, trial: Trial, active: Scalar, state: State) -> State:
        (barrier, here, *_), old, attempt = trial, state.path, state.attempt
        working, shift = WorkingSet.of(barrier, state.active.sides, active), state.shifts.current
        adaptive = ~active & attempt.updated & (shift == 0)
        direction = newton_direction(barrier, here, old, shift, adaptive, working)

        path = barrier.with_best_slacks(old._replace(mu=direction.mu))
        max_move: Scalar | float = options.MAX_MOVE
        if self.penalty:
            cautious = attempt.number >= options.CAUTIOUS_FROM
            max_move = jnp.where(cautious, options.CAUTIOUS_MAX_MOVE, options.PENALTY_MAX_MOVE)
        point, duals, size, longest = first_trial(barrier, path, direction, max_move * trial.size)
        reference, merit = barrier.error(path), None
        # A direction that may not descend gets two trials, before the plain one is tried.
        doubtful = adaptive
        if self.descent:
            merit = Merit.along(barrier, here, path, direction)
            renewed, doubtful = attempt.updated | (attempt.steps == 0), ~(merit.slope < 0)
            reference = jnp.where(
                renewed, reference, jnp.minimum(reference, state.search.reference)
            )
        trials = jnp.where(doubtful, jnp.int32(2), options.MOST_TRIALS)
        search = Search(size, longest, trials, reference, merit)

        step = direction.point
        if self.may_be_endless:
            endless = ~active & is_endless(barrier.system, here, step)
            status = jnp.where(endless, jnp.int32(Status.UNBOUNDED), state.iterate.status)
            state = state._replace(iterate=state.iterate._replace(status=status))
        # An active-set step may be only the noise of a singular matrix.
        if state.active.dead_ends is not None:
            step = shortened(here, working, step, trial.size)
        sound = largest(step) < options.UNSOUND * trial.size
        point = jnp.where(active, jnp.where(sound, here.point + step, old.point), point)
        point = jnp.where(working.held & (sound | ~active), working.bound, point)
        mode = jnp.where(active, jnp.where(sound, Mode.ACTIVE_SET, Mode.PATH), Mode.LINE_SEARCH)
        return state._replace(
            mode=mode.astype(jnp.int32),
            trial=barrier.system.project(jnp.where(jnp.isnan(point), old.point, point)),
            trial_duals=duals,
            path=path,
            search=select(active, state.search, search),
        )
