"""Games of two and three variables, whose equilibria can be found by hand."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from nmjax.equilibria import Game, Player
from nmjax.problems.case import Case
from nmjax.problems.collection import game_case

_TWO_SCALARS = [(), ()]
_NTF = "Nabetani, Tseng and Fukushima (2011), Comput. Optim. Appl. 48"


def a8() -> Case:
    """Equilibria (t, 1 - t, 1.5 t) for 1/2 <= t <= 2/3. The third player is free of `coupling`."""

    def coupling(x: list[Array], args: None) -> Array:
        return jnp.stack([x[0] + x[1] - 1, x[2] - x[0] - x[1]])

    players = [
        Player(lambda x, args: -x[0], lower=0.0, ineq=coupling),
        Player(lambda x, args: (x[1] - 0.5) ** 2, lower=0.0, ineq=coupling),
        Player(lambda x, args: (x[2] - 1.5 * x[0]) ** 2, lower=0.0, upper=2.0),
    ]
    return game_case("A8", Game(players), [()] * 3, [0, 1, 10])


def a11() -> Case:
    """Equilibria (t, 1 - t) for 1/2 <= t <= 1; the variational one has t = 3/4."""
    game = Game(
        [Player(lambda x, args: (x[0] - 1) ** 2), Player(lambda x, args: (x[1] - 0.5) ** 2)],
        shared_ineq=lambda x, args: x[0] + x[1] - 1,
    )
    return game_case("A11", game, _TWO_SCALARS, [0], unique=True)


def a12() -> Case:
    """A duopoly."""

    def firm(i: int) -> Player:
        return Player(lambda x, args: x[i] * (x[0] + x[1] - 16), lower=-10.0, upper=10.0)

    game = Game([firm(0), firm(1)])
    return game_case("A12", game, _TWO_SCALARS, [0], after="Krawczyk and Uryasev", unique=True)


def a17() -> Case:
    """At the variational equilibrium a bound is active with a zero multiplier."""

    def first(x: list[Array], args: None) -> Array:
        (a, b), c = x
        return a**2 + a * b + b**2 + (a + b) * c - 25 * a - 38 * b

    def second(x: list[Array], args: None) -> Array:
        (a, b), c = x
        return c * (a + b + c - 25)

    def shared(x: list[Array], args: None) -> Array:
        (a, b), c = x
        return jnp.stack([a + 2 * b - c - 14, 3 * a + 2 * b + c - 30])

    game = Game([Player(first, lower=0.0), Player(second, lower=0.0)], shared_ineq=shared)
    doubts = "The transcription has three players; the first two, of equal cost, are one here."
    return game_case("A17", game, [(2,), ()], [0], unique=True, doubts=doubts)


def harker() -> Case:
    """Equilibria (t, 15 - t) for 9 <= t <= 10, and the variational one, (5, 9)."""
    players = [
        Player(lambda x, args: x[0] * (x[0] + 8 / 3 * x[1] - 34), lower=0.0, upper=10.0),
        Player(lambda x, args: x[1] * (x[1] + 5 / 4 * x[0] - 24.25), lower=0.0, upper=10.0),
    ]
    return game_case(
        "Harker",
        Game(players, shared_ineq=lambda x, args: x[0] + x[1] - 15),
        _TWO_SCALARS,
        [0],
        source="Harker (1991), Eur. J. Oper. Res. 54",
        unique=True,
        doubts="The bounds are recalled, not transcribed.",
    )


def _ntf(name: str, shared: Callable[[list[Array], None], Array]) -> Case:
    players = [
        Player(lambda x, args: x[0] * (x[0] - x[1] - 1), lower=0.0),
        Player(lambda x, args: x[1] * (x[1] - x[0] / 2 - 2), lower=0.0),
    ]
    game = Game(players, shared_ineq=shared)
    doubts = "Recalled, not transcribed."
    return game_case(name, game, _TWO_SCALARS, [0], source=_NTF, unique=True, doubts=doubts)


CASES: dict[str, Callable[[], Case]] = {
    "A8": a8,
    "A11": a11,
    "A12": a12,
    "A17": a17,
    "Harker": harker,
    "NTF1": lambda: _ntf("NTF1", lambda x, args: x[0] + x[1] - 1),
    "NTF2": lambda: _ntf("NTF2", lambda x, args: x[0] ** 2 + x[1] ** 2 - 1),
}
