"""Whether a point is an equilibrium: what each player could still gain by deviating."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.binding import Bound, bound, cuts_slopes
from nmjax.core.compiled import compiled
from nmjax.core.scale import default_tolerance
from nmjax.core.solution import summary
from nmjax.core.solver import split_start
from nmjax.core.trees import Layout, frozen, is_traced, ravel, trace
from nmjax.equilibria.aggregative import AggregativeGame
from nmjax.equilibria.best_response import Deviation, Response, best_response
from nmjax.equilibria.dynamic.deviations import over_controls
from nmjax.equilibria.dynamic.game import DynamicGame
from nmjax.equilibria.game import Game
from nmjax.kkt.function import Flat
from nmjax.kkt.multipliers import by_player
from nmjax.sets.box import Box
from nmjax.tracing.stop_gradient import held_at

# Players of an aggregative game whose best responses are sought side by side.
_CHUNK = 64


class EquilibriumCheck(eqx.Module):
    """The result of `check_equilibrium`. It is true if the point is an equilibrium.

    The fields hold one entry for each player: in the players' container, or for an
    `AggregativeGame` along the leading axis.
    """

    is_equilibrium: Array
    """Whether every gain and violation is within tolerance."""
    gain: PyTree
    """How much lower the player's cost is at its best response. That of a market is 0."""
    violation: PyTree
    """The largest violation of the player's bounds and constraints, shared ones included.
    For a market, by how much it fails to clear."""
    best_response: PyTree
    """The best feasible strategy found, with the others' held fixed."""

    def __bool__(self) -> bool:
        return bool(self.is_equilibrium)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"EquilibriumCheck(is_equilibrium={self.is_equilibrium})"
        lines = [f"  is_equilibrium={np.asarray(self.is_equilibrium)}\n"]
        lines += [
            f"  {k}={summary(getattr(self, k))}\n" for k in ("gain", "violation", "best_response")
        ]
        return "EquilibriumCheck(\n" + "".join(lines) + ")"


def check_equilibrium(
    game: Game | AggregativeGame | DynamicGame,
    x: PyTree,
    args: PyTree = None,
    *,
    tol: float | None = None,
) -> EquilibriumCheck:
    """Search for each player's best response to `x`.

    `solve` finds points where each player is at a local minimum. Those are equilibria if each
    player's problem is convex; otherwise a player may have a better strategy further away. This
    descends from `x` and from points around it. A gain that it reports is real, but for a problem
    that is not convex it may miss one. Prices of markets stay as they are in `x`, and so does
    whatever a function passes through `stop_gradient`.

    Args:
        game: A `Game`, an `AggregativeGame` or a `DynamicGame`. In a feedback equilibrium, the
            others follow their gains while an agent deviates.
        x: The strategies, or a `Solution`.
        args: As for `solve`.
        tol: The gain and violation that count as none, relative to the slope and curvature of the
            function. By default 1e-6 in float64 and 1e-3 in float32.
    """
    if not isinstance(game, Game | AggregativeGame | DynamicGame):
        raise TypeError(f"Only a game has players to check, but this is a {type(game).__name__}.")
    x, warm = split_start(x)
    game.check_values(x)
    inputs = bound(game, x, args), x, tol, warm if isinstance(game, DynamicGame) else None
    return _check(None, *jax.tree.map(lambda v: frozen(v) if is_traced(v) else v, inputs))


@compiled
def _check(_: None, game: Any, x: PyTree, tol: Any, warm: Any) -> EquilibriumCheck:
    if stops := cuts_slopes(game):
        game = jax.tree.map(_as_written, game, is_leaf=lambda node: isinstance(node, Bound))
    if isinstance(game, DynamicGame):
        game, x = over_controls(game, x, warm, None)
    if tol is None:
        tol = default_tolerance(ravel(x).dtype) ** 0.75
    return (_check_players if isinstance(game, Game) else _check_population)(game, x, tol, stops)


def _as_written(node: Any) -> Any:
    """With its `stop_gradient`s, which `Bound` would take out."""
    return (lambda *inputs: node.function(*inputs[:-1])) if isinstance(node, Bound) else node


def _deviating(fn: Callable[[Array], PyTree], given: Array, y: Array, stops: bool) -> PyTree:
    """`fn(y)`, in which what a player takes as given stays as it is at `given`."""
    return held_at(fn, given, y) if stops else fn(y)


def _check_players(game: Game, x: PyTree, tol: float, stops: bool) -> EquilibriumCheck:
    structure, strategies = game._roster.split(x, "x")
    x = game._arranged(x, "x")
    point, layout = ravel(x), Layout(x)
    parts: list[Flat] = []

    def outcomes(others: Array, y: Array) -> list[Array]:
        moves = game._moves(layout, y, others, None)
        for kind in "ineq", "eq":
            parts.extend([moves.private(kind), moves.shared(f"shared_{kind}")])
        ineq, eq = (ravel([part.vector for part in pair]) for pair in (parts[:2], parts[2:]))
        return [moves.costs().vector, ineq, eq]

    def owners(entries: list[PyTree]) -> np.ndarray:
        return np.repeat(np.arange(len(entries)), [Layout(entry).size for entry in entries])

    functions = trace(lambda y, x: _deviating(partial(outcomes, x), x, y, stops), point, point)
    lower, upper = game._bounds(strategies) or Box()._flat(x)
    rows = np.concatenate([owners(by_player(structure, part.like)) for part in parts])
    players = owners(strategies), rows, len(strategies), game._markets
    found = best_response(Deviation(functions, point, point, lower, upper, *players), tol)
    return EquilibriumCheck(
        jnp.all(found.content),
        structure.unflatten(found.gain),
        structure.unflatten(found.violation),
        layout.unravel(found.strategy),
    )


def _check_population(
    game: AggregativeGame, x: PyTree, tol: float, stops: bool
) -> EquilibriumCheck:
    function = game._function(x, None)
    layout = Layout(x)
    bounds = game._bounds(x) or Box()._flat(x)
    rows, lower, upper = (jax.vmap(ravel)(layout.unravel(v)) for v in (ravel(x), *bounds))
    total = jnp.sum(rows, axis=0)

    def respond(player: tuple[PyTree, ...]) -> Response:
        own, lower, upper, trait = player

        def outcomes(total: Array, y: Array) -> tuple[Array, Array, Array]:
            moved = total + (y - own)
            cost, *private = function.player(y, moved, trait)
            ineq, eq = map(jnp.concatenate, zip(private, function.shared(moved), strict=True))
            return cost[None], ineq, eq

        def functions(y: Array, total: Array) -> tuple[Array, Array, Array]:
            return _deviating(partial(outcomes, total), own, y, stops)

        constraints = Layout(jax.eval_shape(functions, own, total)[1:]).size
        owners = np.zeros(own.size, int), np.zeros(constraints, int)
        return best_response(Deviation(functions, total, own, lower, upper, *owners, 1), tol)

    # Filled up to whole chunks with repeats, since a remainder would be compiled apart.
    chunk = min(_CHUNK, len(rows))
    order = np.arange(-(-len(rows) // chunk) * chunk) % len(rows)
    players = jax.tree.map(lambda v: v[order], (rows, lower, upper, function.traits))
    found = jax.tree.map(lambda v: v[: len(rows)], jax.lax.map(respond, players, batch_size=chunk))
    strategies = Layout(jax.tree.map(lambda leaf: leaf[0], x)).unravel(found.strategy)
    gain, violation = found.gain[:, 0], found.violation[:, 0]
    return EquilibriumCheck(jnp.all(found.content), gain, violation, strategies)
