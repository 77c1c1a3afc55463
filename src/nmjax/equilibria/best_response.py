"""One player's best response, by proximal steps from several starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.driver import Settings, drive
from nmjax.core.loops import while_loop
from nmjax.core.scale import default_tolerance, safe_divisor
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.interior import InteriorPoint
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.scaling import inset
from nmjax.kkt.system import KKTSystem
from nmjax.linear.elimination import product
from nmjax.linear.probing import finite, probes
from nmjax.linear.solver import Dense
from nmjax.linear.symmetric import eigh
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
    length = jnp.maximum(jnp.abs(own), 1)
    accuracy = default_tolerance(own.dtype)

    def survey(y: Array) -> tuple[Array, Array, Array]:
        """The cost's gradient and Hessian, and the constraints' sizes."""

        def slopes(y: Array) -> tuple[Array, Array]:
            gradient = jax.grad(lambda y: functions(y)[0])(y)
            return jnp.concatenate([gradient, *functions(y)[1:]]), gradient

        matrix, gradient = jax.tree.map(finite, jax.jacfwd(slopes, has_aux=True)(y))
        return gradient, matrix[: y.size], safe_divisor(product(jnp.abs(matrix[y.size :]), length))

    def judge(y: Array) -> tuple[Scalar, Array]:
        cost, ineq, eq = functions(y)
        return cost, jnp.concatenate([jnp.maximum(ineq, 0), jnp.abs(eq)])

    cost, violations = judge(own)
    gradient, hessian, constraint_sizes = survey(own)

    def descend(last: _Descent) -> _Descent:
        gradient, hessian, _ = survey(inset(last.centre, lower, upper, 1e-3))
        sizes = _change_over(length, gradient, hessian)
        weights = safe_divisor(sizes, safe_divisor(jnp.max(sizes))) / length**2
        concavity = -eigh(hessian / jnp.sqrt(weights) / jnp.sqrt(weights)[:, None])[0][0]
        weights *= 2 * jnp.maximum(concavity, 0) + accuracy**0.5

        def model(y: Array, _: Array) -> tuple[Scalar, Constraints, Constraints]:
            cost, ineq, eq = functions(y)
            pull = jnp.sum(weights * (y - last.centre) ** 2) / 2
            return cost + pull, Constraints(ineq), Constraints(eq)

        system = KKTSystem(
            ModelFunction(model, own, costs=False), last.centre, (lower, upper), None, Dense()
        )
        settings = Settings(accuracy, None, 0, False)
        found = drive(
            [InteriorPoint()], system._analysed().with_tolerance(accuracy), settings, False
        )
        y = (found.best.point * found.units.scaling.unit)[: own.size]
        cost, violations = judge(y)
        better = jnp.all(violations <= accuracy * constraint_sizes) & (cost < last.best_cost)
        moving = better & jnp.any(jnp.abs(y - last.centre) > accuracy**0.5 * length)
        best, best_cost = jnp.where(better, y, last.best), jnp.where(better, cost, last.best_cost)
        return _Descent(y, best, best_cost, moving, last.rounds + 1)

    def search(reach: Scalar) -> _Descent:
        radius = jnp.where(jnp.abs(reach) > 1, jnp.max(length), length)
        centre = clip(own + reach * radius * probes(1, own)[0], lower, upper)
        start = _Descent(centre, own, jnp.full_like(cost, jnp.inf), jnp.bool_(True), jnp.int32(0))
        return while_loop(lambda d: d.moving & (d.rounds < _MAX_ROUNDS), descend, start)

    searches = jax.lax.map(search, jnp.array(_REACHES, own.dtype))
    winner = jnp.argmin(searches.best_cost)
    gain = jnp.maximum(cost - searches.best_cost[winner], 0)

    # Each variable excuses the gain of a small error in itself, and no more than its move explains.
    # An error that is small only beside 1 excuses no gain that is large beside 1.
    best = searches.best[winner]
    relative, absolute = (tol * _change_over(size, gradient, hessian) for size in (own, length))
    excuses = jnp.clip(tol**0.5, relative, absolute)
    excused = jnp.sum(jnp.minimum(_change_over(best - own, gradient, hessian), excuses))

    outside = jnp.abs(given - own)
    feasible = jnp.all(violations <= tol * constraint_sizes) & jnp.all(outside <= tol * length)
    rounding = 16 * jnp.finfo(own.dtype).eps * jnp.abs(cost)
    return Response(
        jnp.where(feasible & ~(gain > 0), own, best),
        gain,
        jnp.maximum(jnp.max(violations, initial=0), jnp.max(outside)),
        feasible & (gain <= excused + rounding),
    )


def _change_over(move: Array, gradient: Array, hessian: Array) -> Array:
    """Each variable's part in how much the cost can change over a move."""
    return jnp.abs(move) * (jnp.abs(gradient) + product(jnp.abs(hessian), jnp.abs(move)))
