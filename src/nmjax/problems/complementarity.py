"""Nonlinear complementarity problems from MCPLIB."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equilibria import Complementarity
from nmjax.problems.case import Case
from nmjax.problems.collection import like

_MCPLIB = "MCPLIB: Dirkse and Ferris (1995), Optim. Methods Softw. 5"
_SEARCHED = "That the solution is unique rests on a search from random starts."


def josephy() -> Case:
    """Four quadratic functions."""

    def fn(x: Array, args: None) -> Array:
        a, b, c, d = x
        return jnp.stack(
            [
                3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
                2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
                3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
                a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
            ]
        )

    starts = [0, 1, 100, (1, 0, 1, 0), (1, 0, 0, 0), (0, 1, 1, 0), (0, 1, 0, 1), (1.25, 0, 0, 0.5)]
    return Case(
        "josephy",
        Complementarity(fn),
        tuple(np.full(4, start, float) for start in starts),
        source=_MCPLIB,
        solutions=(np.array([6**0.5 / 2, 0, 0, 0.5]),),
        unique=True,
        doubts=_SEARCHED,
    )


def billups() -> Case:
    """The residual is 0.01 at the start, and grows on the way to the solution."""
    return Case(
        "billups",
        Complementarity(lambda x, args: (x - 1) ** 2 - 1.01),
        (np.zeros(1),),
        source=_MCPLIB,
        solutions=(np.array([1 + 1.01**0.5]),),
        unique=True,
        doubts="The start is recalled, not transcribed.",
    )


def nash() -> Case:
    """The first-order conditions of a Cournot market with ten firms."""
    unit_cost = [5, 3, 8, 5, 1, 3, 7, 4, 6, 3]
    beta = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])

    def marginal_loss(x: Array, args: None) -> Array:
        price = (5000 / x.sum()) ** (1 / 1.2)
        marginal_cost = like(x, unit_cost) + (10 * x) ** like(x, 1 / beta)
        return marginal_cost - price + x * price / (1.2 * x.sum())

    rising = (1.0, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9)
    starts = [1, 10, rising, (7, 4, 3, 1, 18, 4, 1, 6, 3, 2)]
    solution = [
        *(7.4415466971, 4.0978104473, 2.5906437474, 0.9353857681, 17.9489523420),
        *(4.0978104473, 1.3047257577, 5.5900825436, 3.2221794538, 1.6770943168),
    ]
    return Case(
        "nash",
        Complementarity(marginal_loss),
        tuple(np.full(10, start, float) for start in starts),
        source=f"{_MCPLIB}, after Harker (1988)",
        solutions=(np.array(solution),),
        unique=True,
        doubts=_SEARCHED,
    )


CASES: dict[str, Callable[[], Case]] = {"josephy": josephy, "billups": billups, "nash": nash}
