r"""The coupled Riccati recursion of a feedback equilibrium, along given paths.

With $z = (s, u)$, each agent has a quadratic model $Q_i$ of its cost from a step on. Every agent's
own rows of those give the gains, and with the gains put in, the models of the step before. After
Basar and Olsder (1999), with the dynamics' curvature as in differential dynamic programming.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, device_varying
from nmjax.core.scale import default_tolerance, safe_divisor
from nmjax.core.trees import frozen
from nmjax.linear.elimination import invert, product
from nmjax.linear.symmetric import eigh

Stage = Callable[[Array, Array], tuple[Array, Array]]
"""From `z` and the step to every agent's cost, and the next states."""


class Model(NamedTuple):
    """Each field has a leading axis over the steps."""

    slopes: Array  # Of each agent's cost from here on, in its own controls.
    terms: Array  # The size of what cancels in those.
    reached: Array  # The next states, by the dynamics,
    motion: Array  # and their slopes in z.
    gains: Array
    inverse: Array  # Of the agents' own rows in the controls.
    ahead: Array  # Each agent's curvature in the next states,
    curvatures: Array  # and in z.
    concave: Scalar  # Whether an agent's model had to be made convex in its controls.
    free: Array | None  # The controls that no bound holds, if there are bounds.


def local_model(
    stage: Stage,
    final: Callable[[Array], Array],
    owners: np.ndarray,
    given: Array,
    last: Array,
    box: tuple[Array, Array] | None,
    exact: Scalar | bool,
) -> Model:
    """Unless `exact`, the dynamics count as linear and the costs are made convex.

    That is safer far from an equilibrium. A control that a bound holds has no gain, and its slope
    is replaced by a multiple of its distance from the bound.
    """
    width, own = last.size, (owners, last.size + np.arange(owners.size))
    mine = owners == np.arange(owners.max() + 1)[:, None]

    def modelled(hessians: Array) -> Array:
        if exact is True:
            return hessians
        return apply_if(~jnp.bool_(exact), jax.vmap(_without_concavity), hessians)

    def step(carry: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Any, Model]:
        (ahead, costates), (z, t, box) = carry, inputs
        counted = costates * exact

        def hamiltonians(z: Array) -> Array:
            costs, reached = stage(z, t)
            return costs + product(counted, reached) + jnp.where(jnp.isfinite(costs), 0, jnp.nan)

        def first_order(z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            values, pull = jax.vjp(hamiltonians, z)
            gradients = jax.vmap(pull)(jnp.eye(len(values), dtype=z.dtype))[0] + 0 * values[:, None]
            return (both := (gradients, stage(z, t)[1])), both

        (hessians, motion), (gradients, reached) = jax.jacfwd(first_order, has_aux=True)(z)
        gradients += product(costates - counted, motion)
        curvatures = modelled(hessians) + product(motion.T, product(ahead, motion))
        slopes, block, free = gradients[own], frozen(curvatures[own][:, width:]), None
        if box is not None:
            stiffness = safe_divisor(jnp.abs(jnp.diagonal(block)))
            below, above = (stiffness * (z[width:] - bound) for bound in box)
            free = (above < slopes) & (slopes < below)
            slopes = jnp.where(free, slopes, jnp.where(slopes >= below, below, above))
            block = jnp.where(free & free[:, None], block, jnp.diag(stiffness))
        lift, concave = _convexifying(block, owners)
        curvatures = curvatures.at[:, width:, width:].add(jnp.where(mine[:, None], lift, 0))
        rows = curvatures[own]
        if free is not None:
            rows = jnp.where(free[:, None], rows, jnp.pad(block, ((0, 0), (width, 0))))
        by_states, by_controls = jnp.split(rows, [width], axis=1)
        inverse, gains = _solved(by_controls, -by_states)
        policy = jnp.vstack([jnp.eye(width, dtype=z.dtype), gains])

        pulls = product(jnp.abs(costates), jnp.abs(motion))[own]
        floor = float(jnp.finfo(z.dtype).eps) ** 0.25
        terms = jnp.abs(slopes) + pulls + product(jnp.abs(rows), jnp.abs(z) + floor)
        closed = product(policy.T, product(curvatures, policy))
        behind = (closed + closed.swapaxes(1, 2)) / 2, product(gradients, policy)
        model = slopes, terms, reached, motion, gains, inverse, ahead, curvatures, concave, free
        return behind, Model(*model)

    end = modelled(jax.hessian(final)(last)), jax.jacrev(final)(last) + 0 * final(last)[:, None]
    inputs = given, jnp.arange(len(given)), box
    return jax.lax.scan(step, device_varying(end), inputs, reverse=True)[1]


def _without_concavity(hessian: Array) -> Array:
    """With its negative eigenvalues made zero, in units that balance its rows."""
    units = jnp.sqrt(safe_divisor(jnp.max(jnp.abs(hessian), axis=1)))
    values, vectors = eigh(hessian / units / units[:, None])
    vectors *= units[:, None]
    return hessian - product(vectors * jnp.minimum(values, 0), vectors.T)


def _convexifying(block: Array, owners: np.ndarray) -> tuple[Array, Scalar]:
    """What makes each agent's own block definite, and whether that is more than rounding."""
    own = jnp.where(same := owners[:, None] == owners, block + block.T, 0) / 2
    rows = jnp.max(jnp.abs(own), axis=1)
    units = jnp.sqrt(safe_divisor(jnp.max(jnp.where(same, rows, 0), axis=1)))
    values, vectors = eigh(own / units / units[:, None])
    least = float(jnp.finfo(block.dtype).eps) ** 0.7
    lifts = jnp.maximum(jnp.abs(values), least) - values
    lift = product(vectors * lifts, vectors.T) * units * units[:, None]
    return jnp.where(same, lift, 0), values[0] < -default_tolerance(block.dtype)


def _solved(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The inverse, with no derivative, and the solution, with one."""
    inverse = invert(jax.lax.stop_gradient(matrix))
    solution = jax.lax.custom_linear_solve(
        lambda columns: product(matrix, columns),
        rhs,
        lambda _, columns: product(inverse, columns),
        lambda _, columns: product(inverse.T, columns),
    )
    return inverse, solution


def offsets(model: Model, owners: np.ndarray, slopes: Array, drifts: Array) -> Array:
    """What to add to the gains' controls, to change the slopes and the next states by so much."""
    width = drifts.shape[1]
    own = owners, width + np.arange(owners.size)

    def step(pulls: Array, inputs: tuple[Model, Array, Array]) -> tuple[Array, Array]:
        now, slope, drift = inputs
        gradients = product(pulls + product(now.ahead, drift), now.motion)
        pressed = gradients[own] if now.free is None else jnp.where(now.free, gradients[own], 0)
        offset = product(now.inverse, slope - pressed)
        gradients += product(now.curvatures[:, :, width:], offset)
        return gradients[:, :width] + product(gradients[:, width:], now.gains), offset

    zeros = device_varying(jnp.zeros_like(model.ahead[0, :, 0]))
    return jax.lax.scan(step, zeros, (model, slopes, drifts), reverse=True)[1]


def linear_paths(model: Model, offsets: Array, drifts: Array) -> Array:
    """The changes of each step's controls, and beside them of the states after it."""

    def step(states: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        gains, motion, offset, drift = inputs
        controls = offset + product(gains, states)
        states = product(motion, jnp.concatenate([states, controls])) + drift
        return states, jnp.concatenate([controls, states])

    zeros = device_varying(jnp.zeros_like(drifts[0]))
    return jax.lax.scan(step, zeros, (model.gains, model.motion, offsets, drifts))[1]
