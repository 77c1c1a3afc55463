"""Firms that compete in quantities, under shared limits on pollution, output or prices."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equilibria import Game, Player
from nmjax.problems.case import Case
from nmjax.problems.collection import game_case, like


def river_basin() -> Case:
    """Three firms pollute a river, which two stations monitor."""
    emissions = [[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]

    def firm(i: int, a: float, b: float) -> Player:
        return Player(lambda x, args: x[i] * (a + b * x[i] - 3 + 0.01 * sum(x)), lower=0.0)

    game = Game(
        [firm(0, 0.10, 0.01), firm(1, 0.12, 0.05), firm(2, 0.15, 0.01)],
        shared_ineq=lambda x, args: like(x[0], emissions) @ jnp.stack(x) - 100,
    )
    doubts = "The bounds, which are slack at the solution, are recalled, not transcribed."
    return game_case(
        "A13", game, [()] * 3, [0], after="Krawczyk and Uryasev", unique=True, doubts=doubts
    )


def electricity_producers() -> Case:
    """Three producers own one, two and three plants."""

    def producer(i: int, c: list[float], d: list[float], capacity: list[float]) -> Player:
        def cost(x: list[Array], args: None) -> Array:
            price = 378.4 - 2 * jnp.concatenate(x).sum()
            return x[i] @ (like(x[i], c) * x[i] / 2 + like(x[i], d) - price)

        return Player(cost, lower=0.0, upper=np.array(capacity, float))

    producers = [
        producer(0, [0.04], [2], [80]),
        producer(1, [0.035, 0.125], [1.75, 1], [80, 50]),
        producer(2, [0.0166, 0.05, 0.05], [3.25, 3, 3], [55, 30, 40]),
    ]
    after = "Contreras, Klusch and Krawczyk"
    return game_case("A15", Game(producers), [(1,), (2,), (3,)], [0], after=after, unique=True)


def capped_cournot(name: str, cap: float) -> Case:
    """Five firms under a cap on their total output. Costs are undefined below 0."""

    def firm(i: int, c: float, beta: float) -> Player:
        def cost(x: list[Array], args: None) -> Array:
            production = beta / (1 + beta) * 5 ** (-1 / beta) * x[i] ** (1 + 1 / beta)
            return c * x[i] + production - x[i] * (5000 / sum(x)) ** (1 / 1.1)

        return Player(cost, lower=0.0)

    firms = map(firm, range(5), [10, 8, 6, 4, 2], [1.2, 1.1, 1.0, 0.9, 0.8])
    game = Game(list(firms), shared_ineq=lambda x, args: sum(x) - cap)
    return game_case(name, game, [()] * 5, [10], after="Murphy, Sherali and Soyster", unique=True)


def three_node_market() -> Case:
    """Two firms send power from two plants each to three nodes, whose prices must stay close."""
    dearer, cheaper = np.nonzero(~np.eye(3, dtype=bool))

    def prices(x: list[Array]) -> Array:
        delivered = (x[0] + x[1]).sum(0)
        return like(delivered, [40, 35, 32]) * (1 - delivered / like(delivered, [500, 400, 600]))

    def price_gaps(x: list[Array], args: None) -> Array:
        price = prices(x)
        return price[dearer] - price[cheaper] - 1

    def firm(i: int) -> Player:
        return Player(
            lambda x, args: (15 - prices(x)) @ x[i].sum(0),
            lower=0.0,
            ineq=lambda x, args: x[i].sum(1) - like(x[i], [100, 50]),
        )

    return game_case(
        "A18",
        Game([firm(0), firm(1)], shared_ineq=price_gaps),
        [(2, 3)] * 2,
        [0, 1, 10],
        after="Pang and Fukushima",
        doubts=(
            "No published solution confirms the data. An index slip of the transcription is "
            "corrected, and its absolute values are written as pairs of constraints."
        ),
    )


CASES: dict[str, Callable[[], Case]] = {
    "A13": river_basin,
    "A15": electricity_producers,
    "A16a": partial(capped_cournot, "A16a", 75.0),
    "A16b": partial(capped_cournot, "A16b", 100.0),
    "A16c": partial(capped_cournot, "A16c", 150.0),
    "A16d": partial(capped_cournot, "A16d", 200.0),
    "A18": three_node_market,
}
