"""One player's best response, by proximal steps from several starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.driver import Settings, drive
from nmjax.core.loops import while_loop
from nmjax.core.scale import default_tolerance, usable
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.interior import InteriorPoint
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.system import KKTSystem, inset
from nmjax.linear.jacobian import finite, probes
from nmjax.sets.box import clip

# The starts lie this far from the strategy, relative to its size.
_REACHES = (0.0, 0.02, -0.02, 1.0, -1.0, 5.0, -5.0)
_MAX_ROUNDS = 25


class Deviation(NamedTuple):
    """A player's own problem."""

    functions: Callable[[Array], tuple[Scalar, Array, Array]]  # The cost, ineq and eq.
    strategy: Array
    lower: Array
    upper: Array


class Response(NamedTuple):
    strategy: Array
    gain: Scalar
    violation: Scalar
    content: Scalar


class _Descent(NamedTuple):
    centre: Array
    best: Array
    best_cost: Scalar
    moving: Scalar
    rounds: Scalar


def best_response(deviation: Deviation, tol: float) -> Response:
    """Newton's method is drawn to maxima too, so each round solves a convexified problem."""
    functions, given, lower, upper = deviation
    own = clip(given, lower, upper)
    length = jnp.maximum(jnp.max(jnp.abs(own)), 1)
    accuracy = default_tolerance(own.dtype)

    def survey(y: Array) -> tuple[Scalar, Scalar, Array]:
        """The cost's size and most negative curvature, and the constraints' sizes."""

        def slopes(y: Array) -> tuple[Array, tuple[Array, Array]]:
            gradient = jax.grad(lambda y: functions(y)[0])(y)
            return (both := jnp.concatenate([gradient, *functions(y)[1:]])), (both, gradient)

        matrix, (_, gradient) = jax.tree.map(finite, jax.jacfwd(slopes, has_aux=True)(y))
        hessian, sizes = matrix[: y.size], jnp.sum(jnp.abs(matrix), axis=1) * length
        size = jnp.max(jnp.abs(gradient) + sizes[: y.size]) * length
        return size, jnp.maximum(-jnp.linalg.eigvalsh(hessian)[0], 0), sizes[y.size :]

    def judge(y: Array) -> tuple[Scalar, Array]:
        cost, ineq, eq = functions(y)
        return cost, jnp.concatenate([jnp.maximum(ineq, 0), jnp.abs(eq)])

    cost, violations = judge(own)
    cost_size, _, constraint_sizes = survey(own)
    constraint_sizes = usable(constraint_sizes)

    def descend(last: _Descent) -> _Descent:
        size, concavity, _ = survey(inset(last.centre, lower, upper, 1e-3))
        weight = 2 * concavity + usable(size) / length**2 * accuracy**0.5

        def model(y: Array, _: Array) -> tuple[Scalar, Constraints, Constraints]:
            cost, ineq, eq = functions(y)
            pull = weight / 2 * jnp.sum((y - last.centre) ** 2)
            return cost + pull, Constraints(ineq), Constraints(eq)

        system = KKTSystem(ModelFunction(model, own), last.centre, (lower, upper), None)
        found = drive([InteriorPoint()], system, Settings(accuracy, None, 0, False)).best
        y = found.point[: own.size]
        cost, violations = judge(y)
        better = jnp.all(violations <= accuracy * constraint_sizes) & (cost < last.best_cost)
        moving = better & (jnp.max(jnp.abs(y - last.centre)) > accuracy**0.5 * length)
        best, best_cost = jnp.where(better, y, last.best), jnp.where(better, cost, last.best_cost)
        return _Descent(y, best, best_cost, moving, last.rounds + 1)

    def search(reach: Scalar) -> _Descent:
        centre = clip(own + reach * length * probes(1, own)[0], lower, upper)
        start = _Descent(centre, own, jnp.full_like(cost, jnp.inf), jnp.bool_(True), jnp.int32(0))
        return while_loop(lambda d: d.moving & (d.rounds < _MAX_ROUNDS), descend, start)

    searches = jax.lax.map(search, jnp.array(_REACHES, own.dtype))
    winner = jnp.argmin(searches.best_cost)
    gain = jnp.maximum(cost - searches.best_cost[winner], 0)

    outside = jnp.max(jnp.abs(given - own))
    feasible = jnp.all(violations <= tol * constraint_sizes) & (outside <= tol * length)
    rounding = 16 * jnp.finfo(own.dtype).eps * jnp.abs(cost)
    return Response(
        jnp.where(feasible & ~(gain > 0), own, searches.best[winner]),
        gain,
        jnp.maximum(jnp.max(violations, initial=0), outside),
        feasible & (gain <= tol * cost_size + rounding),
    )
