"""A10a to A10e: Arrow-Debreu economies of firms, consumers and a market that sets prices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equilibria import Game, Player
from nmjax.problems.case import Case
from nmjax.problems.collection import data, game_case, like

_DOUBTS = (
    "No published solution confirms the data, and the transcription is inconsistent about signs, "
    "which follow the economics here. Budgets hold no share of the firms' profits. The collection "
    "writes the market's equality as two inequalities."
)


def _utility(coefficients: dict[str, Any], group: int, number: int, bundle: Array) -> Array:
    """Of the consumer who is player `number`, counted from 1."""

    def table(key: str) -> np.ndarray:
        return np.array(coefficients[key][group])

    if "Q" in coefficients:
        slope = like(bundle, table("base") + (1, 2)[group] * number)
        return bundle @ (slope - like(bundle, table("Q")) @ bundle / 2)
    shift = like(bundle, table("shift") + (2, 1)[group] * number)
    return like(bundle, table("weight") + number) @ jnp.log(bundle + shift)


def economy(name: str) -> Case:
    """The players are the firms, then the consumers, then the market."""
    coefficients = data(name)
    firms, consumers, goods = (coefficients[key] for key in "FCP")
    groups = [int(i >= coefficients["first_group"]) for i in range(consumers)]
    endowments = np.array(coefficients["endowment"])[groups]

    def firm(j: int) -> Player:
        return Player(
            lambda x, args: -(x[-1] @ x[j]),
            lower=0.0,
            ineq=lambda x, args: x[j] @ x[j] - 10 * (j + 1),
        )

    def consumer(i: int) -> Player:
        own = firms + i
        return Player(
            lambda x, args: -_utility(coefficients, groups[i], own + 1, x[own]),
            lower=0.0,
            ineq=lambda x, args: x[-1] @ (x[own] - like(x[own], endowments[i])),
        )

    def market_cost(x: list[Array], args: None) -> Array:
        supply = sum(x[:firms]) + like(x[-1], endowments.sum(0))
        return x[-1] @ (supply - sum(x[firms:-1]))

    market = Player(market_cost, lower=0.0, eq=lambda x, args: x[-1].sum() - 1)
    players = [*map(firm, range(firms)), *map(consumer, range(consumers)), market]
    start = np.append(np.zeros((firms + consumers) * goods), np.full(goods, 1 / goods))
    shapes = [(goods,)] * len(players)
    return game_case(name, Game(players), shapes, [start], after="Arrow and Debreu", doubts=_DOUBTS)


CASES: dict[str, Callable[[], Case]] = {
    name: partial(economy, name) for name in ("A10a", "A10b", "A10c", "A10d", "A10e")
}
