"""The players' best responses, by proximal steps from several starts.

With the others' strategies fixed, the players' problems have nothing in common. So they are solved
as one problem, whose Jacobian is block diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.driver import Settings, drive
from nmjax.core.loops import while_loop
from nmjax.core.scale import default_tolerance, safe_divisor
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.interior import InteriorPoint
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.scaling import inset
from nmjax.kkt.system import KKTSystem
from nmjax.linear.probing import finite, probe, probes
from nmjax.linear.symmetric import eigh
from nmjax.sets.box import clip

# The starts lie this far from the strategy, relative to its size.
_REACHES = (0.0, 0.02, -0.02, 1.0, -1.0, 5.0, -5.0)
_MAX_ROUNDS = 25


class Deviation(NamedTuple):
    """The players' own problems."""

    # From all own strategies and `others`, to each player's cost, then all ineq and all eq.
    functions: Callable[[Array, Array], tuple[Array, Array, Array]]
    others: Array
    strategy: Array
    lower: Array
    upper: Array
    owners: np.ndarray  # The player of each variable, in rising order,
    bound: np.ndarray  # and that of each constraint.
    players: int


class Response(NamedTuple):
    """All but the strategies have an entry for each player."""

    strategy: Array
    gain: Array
    violation: Array
    content: Array


class _Descent(NamedTuple):
    centre: Array
    best: Array
    best_cost: Array
    moving: Scalar
    rounds: Scalar


class _Players:
    """Sums and products that stay within each player."""

    def __init__(self, deviation: Deviation) -> None:
        self.owners, self.count = deviation.owners, deviation.players
        self.places = np.arange(self.owners.size) - np.searchsorted(self.owners, self.owners)
        self.width = int(self.places.max()) + 1

    def table(self, values: Array) -> Array:
        """A row for each player, padded with zeros."""
        zeros = jnp.zeros((self.count, self.width, *values.shape[1:]), values.dtype)
        return zeros.at[self.owners, self.places].set(values)

    def total(self, values: Array) -> Array:
        return jnp.sum(self.table(values), axis=1)

    def most(self, values: Array, owners: np.ndarray | None = None) -> Array:
        """Of values that are not negative."""
        zeros = jnp.zeros(self.count, values.dtype)
        return zeros.at[self.owners if owners is None else owners].max(values)

    def reach(self, slopes: Array, move: Array, owners: np.ndarray) -> Array:
        """How much rows can change over a move, by their slopes in their own player's variables."""
        return jnp.sum(jnp.abs(slopes) * self.table(jnp.abs(move))[owners], axis=1)

    def change_over(self, move: Array, gradient: Array, hessian: Array) -> Array:
        """Each variable's part in how much its cost can change over a move."""
        return jnp.abs(move) * (jnp.abs(gradient) + self.reach(hessian, move, self.owners))


def best_response(deviation: Deviation, tol: float) -> Response:
    """Newton's method is drawn to maxima too, so each round solves a convexified problem."""
    functions, others, given, lower, upper, owners, bound, _ = deviation
    players, own = _Players(deviation), clip(given, lower, upper)
    length = jnp.maximum(jnp.abs(own), 1)
    accuracy = default_tolerance(own.dtype)

    def gradient_at(y: Array, others: Array) -> Array:
        return jax.grad(lambda y: jnp.sum(functions(y, others)[0]))(y)

    def survey(y: Array) -> tuple[Array, Array, Array]:
        """The gradient, each variable's row of its player's Hessian, and the constraints' sizes."""

        def rows(y: Array) -> Array:
            return jnp.concatenate([gradient_at(y, others), *functions(y, others)[1:]])

        moves = (jnp.arange(players.width)[:, None] == players.places).astype(y.dtype)
        found = jax.vmap(lambda move: jax.jvp(rows, (y,), (move,)), out_axes=(None, 1))(moves)
        values, slopes = map(finite, found)
        sizes = safe_divisor(players.reach(slopes[y.size :], length, bound))
        return values[: y.size], slopes[: y.size], sizes

    def judge(y: Array) -> tuple[Array, Array]:
        costs, ineq, eq = functions(y, others)
        return costs, jnp.concatenate([jnp.maximum(ineq, 0), jnp.abs(eq)])

    def feasible(violations: Array, tol: float) -> Array:
        return ~players.most(~(violations <= tol * constraint_sizes), bound)

    costs, violations = judge(own)
    gradient, hessian, constraint_sizes = survey(own)

    # A slope that a relative error of `tol` in the others' strategies explains counts as none. So
    # the price of a market that clears to 1e-12 gains nothing, however far it moves.
    def shaken(move: Array) -> Array:
        return jax.jvp(lambda x: gradient_at(own, x), (others,), (move * others,))[1]

    terms = jnp.max(jnp.abs(finite(jax.vmap(shaken)(probes(3, others)))), axis=0)
    doubt = jnp.minimum(2 * jnp.abs(gradient), tol * terms)

    def descend(last: _Descent) -> _Descent:
        gradient, hessian, _ = survey(inset(last.centre, lower, upper, 1e-3))
        sizes = players.change_over(length, gradient, hessian)
        weights = safe_divisor(sizes, safe_divisor(players.most(sizes))[owners]) / length**2
        units = jax.lax.rsqrt(weights)
        blocks = players.table(hessian * units[:, None] * players.table(units)[owners])
        concavity = -jax.lax.map(lambda block: eigh(block)[0][0], blocks)
        weights *= 2 * jnp.maximum(concavity, 0)[owners] + accuracy**0.5

        def model(y: Array, _: Array) -> tuple[Scalar, Constraints, Constraints]:
            costs, ineq, eq = functions(y, others)
            pull = jnp.sum(weights * (y - last.centre) ** 2) / 2
            return jnp.sum(costs) + pull, Constraints(ineq), Constraints(eq)

        system = KKTSystem(ModelFunction(model, own, False), last.centre, (lower, upper), None)
        settings = Settings(accuracy, None, 0, False)
        found = drive(
            [InteriorPoint()], system._analysed().with_tolerance(accuracy), settings, False
        )
        y = (found.best.point * found.units.scaling.unit)[: own.size]
        (costs, violations), move = judge(y), jnp.abs(y - last.centre)
        better = feasible(violations, accuracy) & (costs < last.best_cost)
        moving = better & players.most(move > accuracy**0.5 * length)
        moving &= last.best_cost - costs > players.total(doubt * move)
        best = jnp.where(better[owners], y, last.best)
        best_cost = jnp.where(better, costs, last.best_cost)
        return _Descent(best, best, best_cost, jnp.any(moving), last.rounds + 1)

    def search(reach: Scalar) -> _Descent:
        radius = jnp.where(jnp.abs(reach) > 1, players.most(length)[owners], length)
        direction = probe(0, jnp.zeros(players.width, own.dtype))[players.places]
        centre = clip(own + reach * radius * direction, lower, upper)
        # A player whose functions are undefined there would stop all the others.
        values, violations = judge(centre)
        defined = jnp.isfinite(values) & ~players.most(~jnp.isfinite(violations), bound)
        centre, nothing = jnp.where(defined[owners], centre, own), jnp.full_like(costs, jnp.inf)
        start = _Descent(centre, own, nothing, jnp.bool_(True), jnp.int32(0))
        return while_loop(lambda d: d.moving & (d.rounds < _MAX_ROUNDS), descend, start)

    searches = jax.lax.map(search, jnp.array(_REACHES, own.dtype))
    moves = searches.best - own

    # Each variable excuses the gain of a small error in itself, and no more than its move explains.
    # An error that is small only beside 1 excuses no gain that is large beside 1.
    relative, absolute = (tol * players.change_over(v, gradient, hessian) for v in (own, length))
    excuses = jnp.clip(tol**0.5, relative, absolute)

    def excused(move: Array) -> Array:
        small = jnp.minimum(players.change_over(move, gradient, hessian), excuses)
        return players.total(small + doubt * jnp.abs(move))

    gains = jnp.maximum(costs - searches.best_cost, 0)
    rounding = 16 * jnp.finfo(own.dtype).eps * jnp.abs(costs)
    content = jnp.all(gains <= jax.vmap(excused)(moves) + rounding, axis=0)
    best = searches.best[jnp.argmin(searches.best_cost, axis=0)[owners], np.arange(own.size)]
    outside, gain = jnp.abs(given - own), jnp.max(gains, axis=0)
    allowed = feasible(violations, tol) & ~players.most(~(outside <= tol * length))
    return Response(
        jnp.where((allowed & ~(gain > 0))[owners], own, best),
        gain,
        jnp.maximum(players.most(violations, bound), players.most(outside)),
        allowed & content,
    )
