"""The solver of feedback equilibria."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import device_varying, while_loop
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.core.trees import select
from nmjax.equilibria.dynamic.coupled import Model, linear_paths, offsets
from nmjax.equilibria.dynamic.feedback import FeedbackSystem
from nmjax.linear.elimination import product
from nmjax.linear.probing import noise

_MAX_TRIALS = 20
_NEARLY_SOLVED = 0.1  # The residual from which a test for a saddle can tell something.
_SHAKE = 1e-2
_NEAR = 1e-2  # Slopes this small beside their terms bring in the curvature of the dynamics.
# After this many steps with no new least residual, the steps are halved: they may be circling.
_PATIENCE = 12
_LEAST_SIZE = 2.0**-6


class _State(NamedTuple):
    iterate: Iterate
    model: Model
    longest: Scalar
    record: Scalar
    idle: Scalar


class IteratedRiccati(Solver):
    """Solves the local linear-quadratic game, and follows its policies as far as its model holds.

    After Fridovich-Keil and others (2020), "Efficient iterative linear-quadratic approximations for
    nonlinear multi-player general-sum differential games", ICRA.
    """

    default_steps: ClassVar[int] = 500

    def begin(self, system: Any, point: Array) -> _State:
        self._require(system, FeedbackSystem, "dynamic games with `feedback=True`")
        residual = jnp.max(system.errors(point, model := system.model(point)))
        iterate = first_iterate(point, residual, residual, 1)._replace(
            saddle=jnp.any(model.concave)
        )
        return _State(iterate, model, jnp.ones_like(residual), residual, jnp.int32(0))

    def advance(self, system: FeedbackSystem, state: _State) -> _State:
        old = state.iterate
        point, size, trials = _search(system, state)
        near = jnp.all(jnp.abs(state.model.slopes) <= _NEAR * jnp.max(state.model.terms, axis=0))
        residual = jnp.max(system.errors(point, model := system.model(point, bent=near)))
        # Only the full model's residual can earn success.
        residual = jnp.where(near, residual, residual + _NEARLY_SOLVED)
        moved = (size > 0) & (residual < jnp.inf)
        point, residual, model = select(
            moved, (point, residual, model), (old.point, old.residual, state.model)
        )
        saddle = jnp.any(model.concave)
        idle = jnp.where((residual < state.record) | (saddle & near), 0, state.idle + 1)
        tired = (idle >= _PATIENCE) | ~moved
        longest = jnp.where(tired, state.longest / 2, state.longest)
        iterate = Iterate(
            *(point, residual, residual, old.slack, size),
            *(old.evaluations + trials, old.derivatives + 1),
            give_up((longest < _LEAST_SIZE, Status.STALLED)),
            saddle,
        )
        record = jnp.where(tired | (saddle & near), residual, jnp.minimum(residual, state.record))
        return _State(iterate, model, longest, record, jnp.where(tired, 0, idle))

    def at_saddle(self, system: Any, state: _State) -> Scalar:
        return jnp.asarray(state.iterate.saddle)


def _search(system: FeedbackSystem, state: _State) -> tuple[Array, Scalar, Scalar]:
    """The new point, the step's size or else 0, and the number of trials."""
    now, model, given = state.iterate, state.model, system.given(state.iterate.point)
    (controls, states), times = system.split(now.point), jnp.arange(len(given))
    gaps = model.reached - states
    pushes = offsets(model, system.owners, -model.slopes, gaps)
    # On a saddle the model asks for no change, so the controls are shaken.
    shake = _SHAKE * (now.saddle & (now.residual < 2 * _NEARLY_SOLVED)) * (1 + jnp.abs(controls))
    pushes += shake * noise(now.derivatives, controls.ravel()).reshape(controls.shape)

    def costs(point: Array) -> Array:
        running = jax.vmap(system.stage)(system.given(point), times)[0]
        return jnp.vstack([running, system.final(system.split(point)[1][-1])])

    def follow(size: Scalar) -> Array:
        def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            old, gains, push, gap, t = inputs
            control = old[before.size :] + size * push + product(gains, before - old[: before.size])
            after = system.stage(jnp.concatenate([before, control]), t)[1] - (1 - size) * gap
            return after, jnp.concatenate([control, after])

        inputs = given, model.gains, pushes, gaps, times
        return jax.lax.scan(step, device_varying(system.initial), inputs)[1].ravel()

    change = linear_paths(model, pushes, gaps).ravel()

    def along(point: Array) -> tuple[Array, Array]:
        return jax.jvp(costs, (point,), (change,))

    (level, slope), (_, bend) = jax.jvp(along, (now.point,), (change,))
    rounding = 16 * jnp.finfo(level.dtype).eps * jnp.sum(jnp.abs(level), axis=0)

    # An agent's cost may exceed the model's by most of what its own changes promise.
    mine = system.owners == np.arange(level.shape[1])[:, None]
    promised = jnp.sum(mine * jnp.sum(jnp.abs(model.slopes * pushes), axis=0), axis=1)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point = follow(size := carry[1] / 2)
        parts = size * slope, size**2 / 2 * bend
        error = jnp.maximum(jnp.sum(costs(point) - level - sum(parts), axis=0), 0)
        stakes = jnp.sum(jnp.abs(parts[0]) + jnp.abs(parts[1]), axis=0)
        allowed = 0.4 * size * promised + 0.05 * stakes + rounding
        # An agent whose cost the step hardly touches has no say.
        shares = jnp.where(allowed > rounding, error / allowed, 0 * error)
        return point, size, carry[2] + 1, jnp.mean(shares) <= 1

    first: tuple[Array, ...] = now.point, 2 * state.longest, jnp.int32(0), jnp.bool_(False)
    point, size, trials, good = while_loop(lambda c: ~c[3] & (c[2] < _MAX_TRIALS), attempt, first)
    return point, good * size, trials
