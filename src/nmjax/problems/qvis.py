"""Small quasi-variational inequalities."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equilibria import QVI
from nmjax.problems.case import Case
from nmjax.problems.collection import like

_OUTRATA = "Outrata and Zowe (1995), Math. Programming 68; named as in QVILIB"
_RECALLED = "Recalled, not transcribed."
_SEARCHED = f"{_RECALLED} That the solution is unique rests on a search from random starts."


def _harker_like(offset: list[float], budgets: list[float]) -> QVI:
    return QVI(
        lambda x, args: like(x, [[2, 8 / 3], [5 / 4, 2]]) @ x - like(x, offset),
        ineq=lambda y, x, args: y + x[::-1] - like(x, budgets),
        lower=0.0,
        upper=11.0,
    )


def outz40() -> Case:
    """Solutions (5, 9), and (t, 15 - t) for 9 <= t <= 11."""
    return Case(
        "OutZ40",
        _harker_like([34, 24.25], [15, 15]),
        (np.zeros(2),),
        source=_OUTRATA,
        solutions=(np.array([5.0, 9.0]), np.array([10.0, 5.0])),
        doubts=_RECALLED,
    )


def outz41() -> Case:
    """Degenerate: at the solution a constraint is active and the operator vanishes."""
    return Case(
        "OutZ41",
        _harker_like([100 / 3, 22.5], [15, 20]),
        (np.zeros(2),),
        source=_OUTRATA,
        solutions=(np.array([10.0, 5.0]),),
        unique=True,
        doubts=_SEARCHED,
    )


def outz43() -> Case:
    """A string above an obstacle that moves with the force on it."""

    def force(x: Array, args: None) -> Array:
        padded = jnp.pad(x, 1)
        return 2 * x - padded[:-2] - padded[2:] + 1

    return Case(
        "OutZ43",
        QVI(force, ineq=lambda y, x, args: -0.5 - force(x, args) - y),
        tuple(np.full(4, value) for value in (0.0, -0.5, -1.0)),
        source=_OUTRATA,
        solutions=(np.array([-0.9, -1.2, -1.2, -0.9]),),
        unique=True,
        doubts=_SEARCHED,
    )


def simpleqvi1() -> Case:
    """Solutions (t, 10 - t) for 0 <= t <= 10."""
    return Case(
        "simpleqvi1",
        QVI(lambda x, args: x - 10, ineq=lambda y, x, args: y + x[::-1] - 10, lower=0.0),
        (np.zeros(2),),
        source="Youngdae Kim, in the GAMS EMP model library",
        solutions=(np.array([5.0, 5.0]),),
    )


CASES: dict[str, Callable[[], Case]] = {
    "OutZ40": outz40,
    "OutZ41": outz41,
    "OutZ43": outz43,
    "simpleqvi1": simpleqvi1,
}
