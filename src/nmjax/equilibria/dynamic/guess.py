"""The states that a solve of a dynamic game starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.loops import device_varying
from nmjax.core.scale import largest
from nmjax.core.solver import WarmStart
from nmjax.core.trees import Layout, frozen, ravel, select
from nmjax.equilibria.dynamic.horizon import Horizon, one_step

# States that grow this many times beyond the first ones are no guess to start from.
_UNSTABLE = 1e3


def first_paths(horizon: Horizon, warm: WarmStart | None) -> tuple[PyTree, PyTree]:
    """The initial states, and those after each step: as given, or else where the controls lead."""
    initial, known = horizon.initial, None
    controls = _clipped(horizon, horizon.controls, horizon.boxes)
    boxes = None if horizon.common else horizon.state_boxes
    if warm is not None:
        known = _given_states(horizon, warm.states)
        chosen = horizon.free.of(jax.tree.map(lambda path: path[0], known))
        initial = select(jnp.bool_(warm.given), horizon.free.into(initial, chosen), initial)
        known = jax.tree.map(lambda path: path[1:], known)

    def advance(states: PyTree, step: tuple[PyTree, Array, Any, PyTree]) -> tuple[PyTree, PyTree]:
        control, t, boxes, known = step
        states = horizon.next(states, control, t)
        if warm is not None:
            # A shifted solution has no last state yet, so that one comes from the dynamics.
            states = select(warm.guessed | (warm.given & (t < horizon.times[-1])), known, states)
        if boxes is not None:
            states = _clipped(horizon, states, boxes)
        return states, states

    steps = controls, horizon.times, boxes, known
    path = jax.lax.scan(advance, device_varying(initial), steps)[1]
    rows = jax.vmap(ravel)(path)
    tame = jnp.all(jnp.abs(rows) <= _UNSTABLE * (1 + largest(ravel(initial)) + largest(rows[0])))
    tame |= warm is not None and warm.given | warm.guessed
    resting = _resting(horizon, jax.tree.map(lambda plan: plan[0], controls))
    return frozen((initial, select(tame, path, resting)))


def _resting(horizon: Horizon, controls: PyTree) -> PyTree:
    """The initial states, or zeros if the dynamics rest there, as a regulator's do."""
    agents, initial = horizon.roster.members, horizon.initial
    # Without bounds on the states, the functions may be evaluated anywhere.
    if jax.tree.leaves([(agent.state_lower, agent.state_upper) for agent in agents]):
        return initial
    zeros, t = jax.tree.map(jnp.zeros_like, initial), jnp.asarray(horizon.times[0])
    defined = jnp.isfinite(sum(horizon.cost(i, zeros, controls, t) for i in range(len(agents))))
    rests = jnp.all(ravel(horizon.next(zeros, controls, t)) == 0)
    return select(defined & rests, zeros, initial)


def _given_states(horizon: Horizon, states: PyTree) -> PyTree:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(states)}
    steps, shape = len(horizon.times), jax.tree.map(np.shape, one_step(states))
    if lengths != {(steps + 1,)} or Layout(one_step(states)) != Layout(horizon.initial):
        raise ValueError(
            f"The start has states of shape {shape}, but this game has "
            f"{jax.tree.map(np.shape, horizon.initial)}, over {steps} steps. Pass states like "
            "those, or the controls alone, as `x0`."
        )
    return jax.tree.map(lambda path: jnp.asarray(path, horizon.dtype), states)


def _clipped(horizon: Horizon, values: PyTree, boxes: list[tuple[PyTree, PyTree]]) -> PyTree:
    def clip(value: Array, lower: Any, upper: Any) -> Array:
        return jnp.clip(value, jnp.asarray(lower, horizon.dtype), jnp.asarray(upper, horizon.dtype))

    pairs = zip(horizon.structure.flatten_up_to(values), boxes, strict=True)
    return horizon.structure.unflatten(jax.tree.map(clip, own, *box) for own, box in pairs)
