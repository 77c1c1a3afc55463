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
from nmjax.linear.elimination import inline_product, invert, product
from nmjax.linear.symmetric import definite_lift, eigh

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
    curvatures: Array  # and in z, by the controls.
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
        clipped = jnp.vectorize(_without_concavity, signature="(n,n)->(n,n)")
        return apply_if(~jnp.bool_(exact), clipped, hessians)

    def step(carry: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Any, Model]:
        (ahead, costates), (z, t, gradients, hessians, box) = carry, inputs

        def pulled(z: Array) -> tuple[Array, Array]:
            reached, pull = jax.vjp(lambda z: stage(z, t)[1], z)
            return jax.vmap(pull)(costates * exact)[0], reached

        (_, reached), (bends, motion) = _with_slopes(pulled, z)
        gradients += inline_product(costates, motion)
        curvatures = hessians + bends + _congruent(ahead, motion)
        slopes, block, free = gradients[own], frozen(curvatures[own][:, width:]), None
        if box is not None:
            stiffness = safe_divisor(jnp.abs(jnp.diagonal(block)))
            below, above = (stiffness * (z[width:] - bound) for bound in box)
            free = (above < slopes) & (slopes < below)
            slopes = jnp.where(free, slopes, jnp.where(slopes >= below, below, above))
            block = jnp.where(free & free[:, None], block, jnp.diag(stiffness))
        lift, concave = _convexifying(block, owners)
        lifts = jnp.pad(jnp.where(mine, lift, 0), ((0, 0), (width, 0)))
        curvatures += jnp.where(np.eye(z.size, dtype=bool), lifts[:, None], 0)
        rows = curvatures[own]
        if free is not None:
            rows = jnp.where(free[:, None], rows, jnp.pad(block, ((0, 0), (width, 0))))
        by_states, by_controls = jnp.split(rows, [width], axis=1)
        inverse, gains = _solved(by_controls, -by_states)
        policy = jnp.vstack([jnp.eye(width, dtype=z.dtype), gains])

        pulls = inline_product(jnp.abs(costates), jnp.abs(motion))[own]
        floor = float(jnp.finfo(z.dtype).eps) ** 0.25
        terms = jnp.abs(slopes) + pulls + inline_product(jnp.abs(rows), jnp.abs(z) + floor)
        closed, felt = _congruent(curvatures, policy), curvatures[:, :, width:]
        behind = (closed + closed.swapaxes(1, 2)) / 2, inline_product(gradients, policy)
        model = slopes, terms, reached, motion, gains, inverse, ahead, felt, concave, free
        return behind, Model(*model)

    times = jnp.arange(len(given))
    costs = jax.vmap(lambda z, t: _second_order(lambda z: stage(z, t)[0], z))(given, times)
    end = _second_order(final, last)
    inputs = given, times, costs[0], modelled(costs[1]), box
    return jax.lax.scan(step, device_varying((modelled(end[1]), end[0])), inputs, reverse=True)[1]


def _second_order(costs: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """Each agent's gradient, which is NaN where its cost is not finite, and its Hessian."""
    gradients, hessians = _with_slopes(jax.jacrev(costs), z)
    return gradients + 0 * costs(z)[:, None], hessians


def _with_slopes(fn: Callable[[Array], Any], z: Array) -> tuple[Any, Any]:
    """The value and the Jacobian. The barriers keep XLA from working out a sine for each entry."""
    value, push = jax.linearize(fn, z)
    basis = device_varying(jnp.eye(z.size, dtype=z.dtype))
    images = jax.lax.optimization_barrier(jax.vmap(jax.lax.optimization_barrier(push))(basis))
    return value, jax.tree.map(lambda image: jnp.moveaxis(image, 0, -1), images)


def _congruent(curvatures: Array, slopes: Array) -> Array:
    """Each agent's curvature in other variables."""
    return jax.lax.map(
        lambda own: inline_product(slopes.T, inline_product(own, slopes)), curvatures
    )


def _without_concavity(hessian: Array) -> Array:
    """With its negative eigenvalues made zero, in units that balance its rows."""
    units = jnp.sqrt(safe_divisor(jnp.max(jnp.abs(hessian), axis=1)))
    values, vectors = eigh(hessian / units / units[:, None])
    vectors *= units[:, None]
    # Left to itself, XLA multiplies by a transpose with a library that is far slower.
    return hessian - product(
        vectors * jnp.minimum(values, 0), jax.lax.optimization_barrier(vectors.T)
    )


def _convexifying(block: Array, owners: np.ndarray) -> tuple[Array, Scalar]:
    """A diagonal that makes each agent's own block definite, and whether it exceeds rounding."""
    own = jnp.where(same := owners[:, None] == owners, block + block.T, 0) / 2
    rows = jnp.max(jnp.abs(own), axis=1)
    units = jnp.sqrt(safe_divisor(jnp.max(jnp.where(same, rows, 0), axis=1)))
    lift = definite_lift(own / units / units[:, None], float(jnp.finfo(block.dtype).eps) ** 0.7)
    return lift * units**2, jnp.any(lift > 2 * default_tolerance(block.dtype))


def _solved(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The inverse, with no derivative, and the solution, with one."""
    inverse = invert(jax.lax.stop_gradient(matrix))
    solution = jax.lax.custom_linear_solve(
        lambda columns: inline_product(matrix, columns),
        rhs,
        lambda _, columns: inline_product(inverse, columns),
        lambda _, columns: inline_product(inverse.T, columns),
    )
    return inverse, solution


def offsets(model: Model, owners: np.ndarray, slopes: Array, drifts: Array) -> Array:
    """What to add to the gains' controls, to change the slopes and the next states by so much."""
    width = drifts.shape[1]
    own = owners, width + np.arange(owners.size)

    def step(pulls: Array, inputs: tuple[Model, Array, Array]) -> tuple[Array, Array]:
        now, slope, drift = inputs
        gradients = inline_product(pulls + inline_product(now.ahead, drift), now.motion)
        pressed = gradients[own] if now.free is None else jnp.where(now.free, gradients[own], 0)
        offset = product(now.inverse, slope - pressed)
        gradients += product(now.curvatures, offset)
        return gradients[:, :width] + inline_product(gradients[:, width:], now.gains), offset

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
