"""Classics of minimisation: those of any size here, at a customary one, and the small ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.problems import minimization_small
from nmjax.problems.minimization_small import MORE, classic, count, rosenbrock, squares

_CUTE = "Bongartz, Conn, Gould and Toint (1995), ACM Trans. Math. Softw. 21"


def _watson(x: Array, args: Any) -> Scalar:
    powers = (count(x, 29)[:, None] / 29) ** np.arange(x.size)
    slope = powers[:, :-1] @ (count(x, x.size - 1) * x[1:])
    return squares(slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def _penalty(x: Array, args: Any) -> Scalar:
    return 1e-5 * squares(x - 1) + (squares(x) - 0.25) ** 2


def _variably_dimensioned(x: Array, args: Any) -> Scalar:
    moment = jnp.sum(count(x, x.size) * (x - 1))
    return squares(x - 1, moment, moment**2)


def _boundary_value(x: Array, args: Any) -> Scalar:
    spacing = 1 / (x.size + 1)
    source = spacing**2 * (x + spacing * count(x, x.size) + 1) ** 3 / 2
    return squares(source - jnp.diff(jnp.pad(x, 1), 2))


def _broyden_tridiagonal(x: Array, args: Any) -> Scalar:
    padded = jnp.pad(x, 1)
    return squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


def _arrowhead(x: Array, args: Any) -> Scalar:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def _tridia(x: Array, args: Any) -> Scalar:
    return (x[0] - 1) ** 2 + jnp.sum(count(x, x.size)[1:] * (2 * x[1:] - x[:-1]) ** 2)


_GRID = np.arange(1, 11) / 11

CASES = {
    **minimization_small.CASES,
    **classic("Watson", _watson, np.zeros(6), MORE, minimum=2.28767e-3),
    **classic("Penalty1", _penalty, np.arange(1, 11), MORE, minimum=7.08765e-5),
    **classic(
        "VariablyDimensioned",
        _variably_dimensioned,
        1 - np.arange(1, 11) / 10,
        MORE,
        solution=np.ones(10),
        unique=True,
    ),
    **classic("BoundaryValue", _boundary_value, _GRID * (_GRID - 1), MORE),
    **classic("BroydenTridiagonal", _broyden_tridiagonal, -np.ones(100), MORE),
    **classic(
        "ChainedRosenbrock",
        rosenbrock,
        np.tile([-1.2, 1], 50),
        "Lukšan and Vlček (1999), report 767, Institute of Computer Science, Prague",
        solution=np.ones(100),
        doubts="It also has a local minimum of 3.9866, with the first variable near -1.",
    ),
    **classic(
        "Arrowhead",
        _arrowhead,
        np.ones(1000),
        _CUTE,
        solution=np.append(np.ones(999), 0),
        unique=True,
    ),
    **classic(
        "Tridia", _tridia, np.ones(1000), _CUTE, solution=0.5 ** np.arange(1000), unique=True
    ),
}
