"""A3 to A7: costs quadratic in a player's own variables, and private coupled constraints."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equilibria import Game, Player
from nmjax.problems.case import Case
from nmjax.problems.collection import data, game_case, like

_STARTS = [0, 1, 10]
_TWO_VERSIONS = (
    "Two transcriptions differ on constraints that are slack at the solution. This is the one "
    "that agrees with A3."
)
_DOUBTS = {
    "A4": _TWO_VERSIONS,
    "A5": _TWO_VERSIONS,
    "A6": (
        "Two signs of the transcription are reversed here: the published solution is a KKT point "
        "only then."
    ),
    "A7": (
        "The sign of the sixth variable in the second player's constraint is uncertain. That "
        "player's multipliers are not unique."
    ),
}


def _rivals_curvature(player: int, x: list[Array]) -> Array:
    """The term of A4 and A6 through which rivals change a player's own Hessian."""
    u, v, w = x
    if player == 0:
        return (v[0] * u[0]) ** 2 + (v[1] * u[1]) ** 2
    return (w[0] * v[0]) ** 2 if player == 1 else (u[0] * w[1]) ** 2


def _linear_constraints(player: int, x: list[Array], margin: float = 5.0) -> list[Array]:
    u, v, w = x
    if player == 0:
        return [u.sum() - 20, u[0] + u[1] - u[2] - v[0] + w[1] - margin]
    if player == 1:
        return [v[0] - v[1] - u[1] - u[2] + w[0] - 7]
    return [w[1] - u[0] - u[2] + v[0] - 4]


def _a6_constraints(player: int, x: list[Array]) -> list[Array]:
    u, v, w = x
    if player == 0:
        curved = u[0] ** 4 + w[0] * u[1] - v[0] - 2
    elif player == 1:
        curved = (v[0] - 2) ** 2 + v[1] ** 2 - u[0] ** 2 - 0.75
    else:
        curved = 2 * w[0] ** 2 + (w[1] - 2) ** 2 - v[0] * w[0] - 1.5
    return [*_linear_constraints(player, x, margin=3.7), curved]


def three_players(name: str, lower: float) -> Case:
    """A3 to A6. A3 has five equilibria, of which the first is the published one."""
    coefficients = data("A3" if name == "A4" else name)
    constraints = _a6_constraints if name == "A6" else _linear_constraints

    def player(i: int) -> Player:
        def cost(x: list[Array], args: None) -> Array:
            own, rivals = x[i], jnp.concatenate(x[:i] + x[i + 1 :])
            a, b, c = (like(own, coefficients[key][i]) for key in ("A", "B", "b"))
            value = own @ (a @ own / 2 + b @ rivals + c)
            return value + _rivals_curvature(i, x) / 2 if name in ("A4", "A6") else value

        return Player(
            cost, lower=lower, upper=10.0, ineq=lambda x, args: jnp.stack(constraints(i, x))
        )

    game = Game([player(i) for i in range(3)])
    return game_case(name, game, [(3,), (2,), (2,)], _STARTS, doubts=_DOUBTS.get(name, ""))


def a7() -> Case:
    """Four players with five variables each, and a degenerate solution."""
    m, g, h = (np.array(data("A7")[key], float) for key in "MGh")

    def player(i: int) -> Player:
        own = slice(5 * i, 5 * i + 5)
        rows = m[own].copy()
        rows[:, own] /= 2
        return Player(
            lambda x, args: x[i] @ (like(x[i], rows) @ jnp.concatenate(x)),
            lower=1.0,
            upper=5.0,
            ineq=lambda x, args: like(x[i], g[i]) @ jnp.concatenate(x) - float(h[i]),
        )

    game = Game([player(i) for i in range(4)])
    return game_case("A7", game, [(5,)] * 4, _STARTS, doubts=_DOUBTS["A7"])


CASES: dict[str, Callable[[], Case]] = {
    "A3": partial(three_players, "A3", lower=-10.0),
    "A4": partial(three_players, "A4", lower=1.0),
    "A5": partial(three_players, "A5", lower=0.0),
    "A6": partial(three_players, "A6", lower=1.0),
    "A7": a7,
}
