"""The interior method for nonconvex problems, in which every step lets the players gain."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.scale import largest
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.core.trees import select
from nmjax.kkt.acceptance import Filter, Penalty
from nmjax.kkt.barrier import Barrier
from nmjax.kkt.convexifying import Shifts, convex_step
from nmjax.kkt.evidence import RUNAWAY, falls_for_ever
from nmjax.kkt.excursion import Excursion, is_sound
from nmjax.kkt.gains import Step, search
from nmjax.kkt.players import has_potential
from nmjax.kkt.saddles import is_saddle_below
from nmjax.kkt.scaled import Local, Scaled, Scaling, inset
from nmjax.kkt.system import KKT_PROBLEMS, KKTSystem
from nmjax.linear.matrix import Linearization
from nmjax.linear.probing import noise
from nmjax.linear.stagewise import Stagewise
from nmjax.rules import MaxOfRecent, Rule
from nmjax.rules.base import check_rule

# These are empirical, from trajectory games and published problems together.
# A barrier that outweighs the costs leads far astray, so many bounds share one duality gap.
_FIRST_MU, _FIRST_GAP = 1e-2, 0.3
_FINISH_MU = 1e-5  # Below it, active-set steps are tried.
# Below this part of the first mu, the players are made convex one by one. So they are after this
# many steps, if the steps are full ones: then it is the shift that slows them.
_OWN_MU, _OWN_STEPS = 1e-5, 60
_FULL, _NEARLY_FULL = 0.9, 0.7
_CENTRED = 40.0  # A barrier problem is solved once its error is this many times mu.
_BLOCKED = 0.1  # After a shorter step mu rises, which takes the iterates away from the bounds.
_ATTEMPT_STEPS = 200
_JAMMED = 8  # Steps in a row that are shorter than a hundredth, or change a violation by less.
_HOPELESS_SHIFT = 1e8
_INSET, _LEAST_SLACK = 1e-2, 0.4
# How far each attempt begins from the last one's end, or if it is even, from the start. Even the
# first is off the start, which breaks any symmetry that would hold the iterates on a saddle.
_SHAKES = 1e-3, 1e-3, 0.1, 0.1, 1.0


class _Path(NamedTuple):
    """The interior iterate, which waits while active-set steps are tried."""

    point: Array
    duals: Array
    mu: Scalar
    shifts: Shifts
    size: Scalar  # Of the last step.
    settled: Scalar  # Whether that was nearly a full one, with no shift.
    judge: Penalty | Filter
    steps: Scalar
    short_steps: Scalar


class _State(NamedTuple):
    iterate: Iterate
    raw: Linearization
    scaling: Scaling
    path: _Path
    excursion: Excursion
    on_path: Scalar
    entering: Scalar  # Whether the next step is the jump to `path.point` that begins an attempt.
    attempt: Scalar


class BarrierDescent(Solver):
    """An interior method that seeks a local minimum for every player, convex or not.

    The Hessian is shifted until the barrier problem is convex, and a step is accepted on what the
    players gain by it, which needs no potential. It ends with active-set steps. It always begins
    at `x0`, and when it is stuck it begins afresh, from where it is or from near `x0`.

    After Waechter and Biegler (2006), Math. Program. 106, 25-57, for one player.

    Args:
        rule: The nonmonotone rule.
        filter: Whether steps are accepted by the nonmonotone filter of Su and Pu (2009), and not
            by a penalty on the violation.
    """

    rule: Rule = MaxOfRecent(5)
    filter: bool = eqx.field(static=True, default=False, kw_only=True)

    default_steps: ClassVar[int] = 600
    restarts_itself: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_rule(self.rule)

    def begin(self, system: Any, point: Array) -> _State:
        self._require(system, KKTSystem, KKT_PROBLEMS)
        if not system.function.costs:
            raise TypeError(
                "BarrierDescent needs costs to descend on, and this problem has only an operator. "
                "Use nm.InteriorPoint() or nm.Pivoting()."
            )
        raw, zero = system.first, jnp.int32(0)
        residual = system.residual(raw)
        # Until it has been tested, the start may be the saddle that an earlier stage stopped at.
        iterate = first_iterate(system.start, residual, residual, 0)._replace(
            saddle=jnp.bool_(True)
        )
        scaling, path = self._afresh(system, raw, system.scaling, zero)
        excursion = Excursion.first(0, residual, 0)
        return _State(
            iterate, raw, scaling, path, excursion, jnp.bool_(False), jnp.bool_(True), zero
        )

    def _afresh(
        self, system: KKTSystem, raw: Linearization, old: Scaling, attempt: Scalar
    ) -> tuple[Scaling, _Path]:
        """The units and the first point of an attempt that begins near `raw.point`."""
        n, m, p = system.function.sizes
        scaling = system.rescaled(raw, old, one_cost=True)
        scaled = system.scaled_by(scaling)
        point, value, _ = scaled.of(raw)
        shake = jnp.asarray(_SHAKES, point.dtype)[attempt]
        x = inset(point[:n] + shake * noise(attempt, point[:n]), *_box(scaled, n), _INSET)
        barrier, zero, count = Barrier(scaled), jnp.zeros((), x.dtype), jnp.int32(0)
        mu = _first_mu(barrier)
        point = jnp.concatenate([x, mu / _first_slacks(value[n : n + m]), jnp.zeros(p, x.dtype)])
        duals = jnp.where(barrier.present, mu / barrier.gaps(point), 0)
        judge = (Filter if self.filter else Penalty).empty(self.rule, jnp.abs(value[n:]))
        staged = isinstance(system.algebra.solver, Stagewise)
        potential = has_potential(scaled, raw) if staged else None
        no = jnp.bool_(False)
        shifts = Shifts(zero, zero, no, no, potential)
        return scaling, _Path(point, duals, mu, shifts, zero, no, judge, count, count)

    def advance(self, system: KKTSystem, state: _State) -> _State:
        scaled, old = system.scaled_by(state.scaling), state.iterate
        here, n = scaled.of(state.raw), system.function.x.size
        exploring = state.excursion.lives > 0
        walking = ~exploring & state.on_path
        path, error = self._with_lower_mu(scaled, here, state.path, walking)
        step, target, shift = self._propose(scaled, here, path, exploring, walking)
        exploring &= is_sound(here.point, target - here.point)
        stepped = walking & (step.size > 0)

        point = jnp.where(exploring, target, jnp.where(stepped, step.point, path.point))
        trial = scaled.raw_at(point)
        there, residual = scaled.of(trial), system.residual(trial)
        defined = residual < jnp.inf
        stepped &= defined
        raw = select(defined, trial, state.raw)
        vain = _is_as_violated(scaled, here, there)
        path = _followed(path, step, shift, walking, stepped, vain)
        path = select(state.entering, _with_slacks_of(scaled, there, path), path)
        eps = float(jnp.finfo(point.dtype).eps)
        finishing = stepped & (shift == 0) & (path.mu < _FINISH_MU)
        finishing &= (residual < eps**0.2) | (path.mu < eps)
        norm = scaled.natural_norm(there)
        excursion = state.excursion.after(
            exploring & defined, norm, finishing, False, error, jnp.int32(0)
        )

        stuck = (path.short_steps >= _JAMMED) | (path.steps >= _ATTEMPT_STEPS)
        stuck |= (path.shifts.last > _HOPELESS_SHIFT) | (~defined & ~exploring & ~walking)
        stuck &= excursion.lives == 0
        attempt = state.attempt + stuck
        point = raw.point / system.scaling.unit
        runaway = stepped & (largest(point[:n]) > RUNAWAY * (1 + largest(system.start[:n])))
        start = system.first.point / scaled.unit
        unbounded = apply_if(runaway, lambda _: falls_for_ever(scaled, there, start), runaway)
        lost = runaway & (largest(point[:n]) > RUNAWAY**1.5)
        iterate = Iterate(
            point=point,
            residual=jnp.where(defined, residual, old.residual),
            merit=jnp.where(defined, norm, old.merit),
            slack=jnp.where(walking, state.path.judge.slack(self.rule), 0),
            step_size=jnp.where(walking, step.size, 1) * defined,
            evaluations=old.evaluations + step.trials + 1,
            derivatives=old.derivatives + 1,
            status=give_up(
                (unbounded, Status.UNBOUNDED), (lost | (attempt == len(_SHAKES)), Status.STALLED)
            ),
            saddle=jnp.where(
                defined, is_saddle_below(system.tol, scaled, trial, residual), old.saddle
            ),
        )

        def restart(_: Any) -> tuple[Scaling, _Path]:
            anew = stuck & (attempt % 2 == 0)
            origin, scaling = select(anew, (system.first, system.scaling), (raw, state.scaling))
            return self._afresh(system, origin, scaling, attempt)

        entering = stuck | (stepped & scaled.is_outgrown(there.point))
        scaling, path = apply_if(entering, restart, (state.scaling, path))
        idle = Excursion.first(0, norm, 0)
        on_path = ~exploring & ~entering & (defined | walking)
        excursion = select(entering, idle, excursion)
        return _State(iterate, raw, scaling, path, excursion, on_path, entering, attempt)

    def at_saddle(self, system: Any, state: _State) -> Scalar:
        return jnp.asarray(state.iterate.saddle)

    def _with_lower_mu(
        self, system: Scaled, here: Local, path: _Path, walking: Scalar
    ) -> tuple[_Path, Scalar]:
        """The path with a lower mu if its barrier problem is solved, and its error at mu = 0."""
        n, barrier = system.function.x.size, Barrier(system)
        errors = jnp.where(barrier.fixed, 0, here.value - barrier.force(path.duals))
        multipliers = jnp.sum(jnp.abs(here.point[n:])) / max(errors.size - n, 1)
        errors = jnp.where(np.arange(errors.size) < n, errors / (multipliers / 100).clip(1), errors)
        products = barrier.gaps(here.point) * path.duals
        off_centre = jnp.maximum(largest(errors), largest((products - path.mu) * barrier.present))
        eps = jnp.finfo(errors.dtype).eps
        mu = jnp.maximum(path.mu * jnp.minimum(0.2, (path.mu / _first_mu(barrier)) ** 0.5), eps**2)
        lower = path._replace(mu=mu, judge=path.judge.forgetting(self.rule))
        solved = walking & (path.settled | (off_centre < _CENTRED * path.mu))
        return select(solved, lower, path), jnp.maximum(largest(errors), largest(products))

    def _propose(
        self, system: Scaled, here: Local, path: _Path, exploring: Scalar, walking: Scalar
    ) -> tuple[Step, Array, Scalar]:
        """The interior step, the end of the active-set step, and the shift of the Hessian."""
        barrier = Barrier(system)
        own = path.mu < _OWN_MU * _first_mu(barrier)
        own |= (path.steps > _OWN_STEPS) & (path.size >= _FULL)
        shifts = path.shifts._replace(own=own)
        direction, end, shift = convex_step(
            system, here, path.duals, path.mu, shifts, exploring, walking
        )
        zero, close = jnp.zeros_like(shift), path.settled & (path.mu < 1e-3 * _first_mu(barrier))
        keep = jnp.where(close, 1 - jnp.clip(path.mu, jnp.finfo(zero.dtype).eps ** 0.5, 0.01), 0.99)
        step = apply_if(
            walking,
            lambda _: search(
                system, here, path.duals, direction, path.mu, keep, path.judge, self.rule
            ),
            Step(path.point, path.duals, zero, zero, path.judge, jnp.int32(0)),
        )
        return step, system.project(end), shift


def _first_mu(barrier: Barrier) -> Scalar:
    return jnp.minimum(_FIRST_MU, _FIRST_GAP / jnp.sum(barrier.present, dtype=barrier.sign.dtype))


def _box(system: Scaled, n: int) -> tuple[Array, Array]:
    return system.lower[:n], system.upper[:n]


def _first_slacks(room: Array) -> Array:
    """A violated constraint gets as much slack as a satisfied one, or its first steps are tiny."""
    return jnp.maximum(jnp.abs(room), _LEAST_SLACK)


def _with_slacks_of(system: Scaled, there: Local, path: _Path) -> _Path:
    n, m, _ = system.function.sizes
    slacks = _first_slacks(there.value[n : n + m])
    return path._replace(duals=path.duals.at[0, n : n + m].set(slacks))


def _is_as_violated(system: Scaled, old: Local, new: Local) -> Scalar:
    """Whether a step has used up the slacks of violated constraints, and mended nothing."""
    n, m, _ = system.function.sizes
    before, after = (jnp.sum(jnp.maximum(-at.value[n : n + m], 0)) for at in (old, new))
    return (before > jnp.finfo(before.dtype).eps ** 0.5) & (jnp.abs(after - before) < before / 100)


def _followed(
    path: _Path, step: Step, shift: Scalar, walking: Scalar, stepped: Scalar, vain: Scalar
) -> _Path:
    size = jnp.where(stepped, step.size, 0)
    shifts = path.shifts.after(shift, size, step.longest)
    new = path._replace(
        point=jnp.where(stepped, step.point, path.point),
        duals=jnp.where(stepped, step.duals, path.duals),
        mu=jnp.where((size < _BLOCKED) & (path.mu < _FIRST_MU), 3 * path.mu, path.mu),
        shifts=shifts,
        size=size,
        settled=(size >= _NEARLY_FULL) & (shift == 0),
        judge=select(stepped, step.judge, path.judge),
        steps=path.steps + 1,
        short_steps=jnp.where((size < 0.01) | vain, path.short_steps + 1, 0),
    )
    return select(walking, new, path)
