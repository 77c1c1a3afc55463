"""The solver of feedback equilibria."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.loops import device_varying
from nmjax.core.solution import Status
from nmjax.core.solver import Solver
from nmjax.core.system import Iterate, first_iterate, give_up
from nmjax.core.trees import select
from nmjax.equilibria.dynamic.coupled import offsets
from nmjax.equilibria.dynamic.feedback import FeedbackSystem
from nmjax.linear.elimination import product
from nmjax.linear.probing import noise
from nmjax.rules import MaxOfRecent, Progress, Rule

_FIRST_SIZE, _LEAST_SPECTRAL = 0.5, 0.25  # Of a step on convex models; of any first trial.
_LEAST_SIZE = 1 / 8  # Below it, exact models are given up, and a step on convex ones is taken.
_NEAR = 1e-2  # Slopes over their terms at which exact models are tried. Later ten times less.
_MOST_RETURNS = 6
_SHAKE = 1e-2  # Of the controls, where a model is concave: on a saddle it asks for no change.
_UNSOLVED = 0.1  # Added to the residual of a convex model, which must not earn success.


class _Policy(NamedTuple):
    """The change that a model asks for."""

    gains: Array
    offsets: Array  # Of the controls.
    gaps: Array  # Between the states and where the dynamics lead.

    @property
    def change(self) -> Array:
        return jnp.hstack([self.offsets, self.gaps])


class _State(NamedTuple):
    iterate: Iterate
    trial: Array
    exact: Scalar  # Whether the trial gets the exact model, or a convex one.
    fresh: Scalar  # Whether that kind is new, so that there is nothing to compare it with.
    returns: Scalar  # From exact models to convex ones.
    size: Scalar
    policy: _Policy
    memory: PyTree


class IteratedRiccati(Solver):
    """Solves the local linear-quadratic game, and follows a part of its policies.

    Exact models come first. When one fails, the dynamics count as linear and each agent's costs are
    made convex, until the paths settle. A step's size is spectral, and it is accepted if the change
    that the next model asks for passes the nonmonotone rule.

    After Fridovich-Keil and others (2020), "Efficient iterative linear-quadratic approximations for
    nonlinear multi-player general-sum differential games", ICRA.
    """

    rule: Rule = MaxOfRecent(10)

    default_steps: ClassVar[int] = 500

    def begin(self, system: Any, point: Array) -> _State:
        self._require(system, FeedbackSystem, "dynamic games with `feedback=True`")
        (controls, states), one = system.split(jnp.zeros_like(point)), jnp.ones((), point.dtype)
        iterate = first_iterate(point, jnp.finfo(point.dtype).max * one, one, derivatives=0)
        yes, none = jnp.bool_(True), jnp.int32(0)
        policy = _Policy(controls[:, :, None] * states[:, None], controls, states)
        iterate = iterate._replace(evaluations=none, pending=yes)
        return _State(iterate, point, yes, yes, none, one, policy, self.rule.init(one))

    def advance(self, system: FeedbackSystem, state: _State) -> _State:
        old, trial, exact, fresh, returns, size = state[:6]
        model = system.model(trial, exact)
        gaps = model.reached - system.split(trial)[1]
        policy = _Policy(model.gains, offsets(model, system.owners, -model.slopes, gaps), gaps)
        residual, merit = jnp.max(system.errors(trial, model)), jnp.linalg.norm(policy.change)
        defined, concave = (residual < jnp.inf) & (merit < jnp.inf), exact & jnp.any(model.concave)

        slack = self.rule.slack(state.memory)
        passes = (merit <= old.merit + slack) & ~concave
        accepted = defined & (fresh | passes | (~exact & (size <= _LEAST_SIZE)))
        # The first exact models get no second try, since the start may be far from any solution.
        spent = ~accepted & (fresh | (returns == 0) | (size <= _LEAST_SIZE))
        fails = exact & (spent | (accepted & concave))
        near = _NEAR * 0.1 ** jnp.maximum(returns - 1, 0).astype(size.dtype)
        settled = jnp.all(jnp.abs(model.slopes) <= near * jnp.max(model.terms, axis=0))
        switches = fails | (~exact & accepted & settled)

        memory = self.rule.update(state.memory, Progress(old.merit - merit, size, merit))
        memory = select(fresh, self.rule.init(merit), memory)
        new_size = jnp.where(accepted, _spectral(size, state.policy, policy), size / 2)
        new_size = jnp.where(fresh, jnp.where(exact, 1, _FIRST_SIZE), new_size)
        policy, memory = select(accepted, (policy, memory), (state.policy, state.memory))

        starts = old.evaluations == 0
        found = trial, jnp.where(exact, residual, residual + _UNSOLVED), merit, concave
        point, residual, merit, saddle = select(accepted | starts, found, (*old[:3], old.saddle))
        shaken = system.project(point + _shake(system, point, returns) * (fails & concave))
        trial = jnp.where(switches, shaken, _follow(system, point, policy, new_size))

        lost = ~exact & ~accepted & (fresh | (size < _LEAST_SIZE**3))
        status = give_up((lost | (returns + fails > _MOST_RETURNS), Status.STALLED))
        # A new kind of model at the same point is no step, unless it ends the solve.
        is_step = starts | (accepted & (exact | ~fresh)) | (status == Status.STALLED)
        count = old.evaluations + 1
        iterate = Iterate(
            point, residual, merit, slack, size * ~fresh, count, count, status, saddle, ~is_step
        )
        return _State(
            iterate, trial, exact ^ switches, switches, returns + fails, new_size, policy, memory
        )

    def at_saddle(self, system: Any, state: _State) -> Scalar:
        return jnp.asarray(state.iterate.saddle)


def _spectral(size: Scalar, old: _Policy, new: _Policy) -> Scalar:
    """The size that would have removed most of the last change (Barzilai and Borwein 1988)."""
    removed = old.change - new.change
    best = size * jnp.sum(old.change * removed) / jnp.sum(removed**2)
    return jnp.where(best > 0, jnp.clip(best, _LEAST_SPECTRAL, 1), _FIRST_SIZE)


def _shake(system: FeedbackSystem, point: Array, seed: Scalar) -> Array:
    controls, states = system.split(_SHAKE * (1 + jnp.abs(point)) * noise(seed, point))
    return jnp.hstack([controls, 0 * states]).ravel()


def _follow(system: FeedbackSystem, point: Array, policy: _Policy, size: Scalar) -> Array:
    """The paths under the policy, with this part of its offsets, and of its gaps closed."""

    def step(before: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
        old, gains, offset, gap, box, t = inputs
        control = old[before.size :] + offset + product(gains, before - old[: before.size])
        control = control if box is None else jnp.clip(control, *box)
        after = system.stage(jnp.concatenate([before, control]), t)[1] - gap
        return after, jnp.concatenate([control, after])

    given, (gains, changes, gaps) = system.given(point), policy
    inputs = given, gains, size * changes, (1 - size) * gaps, system.box
    steps = *inputs, jnp.arange(len(given))
    return jax.lax.scan(step, device_varying(system.initial), steps)[1].ravel()
