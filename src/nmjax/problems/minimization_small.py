"""Small classics of minimisation, most of them sums of squares."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from nmjax.minimization.problem import Minimization
from nmjax.problems.case import Case
from nmjax.sets import Box

MORE = "Moré, Garbow and Hillstrom (1981), ACM Trans. Math. Softw. 7"
HOCK = "Hock and Schittkowski (1981), Test Examples for Nonlinear Programming Codes"


def classic(
    name: str,
    fn: Callable[[Array, Any], Scalar],
    start: ArrayLike | Sequence[float],
    source: str,
    *,
    solution: ArrayLike | Sequence[float] | None = None,
    minimum: float = 0.0,
    box: Box | None = None,
    unique: bool = False,
    doubts: str = "",
) -> dict[str, Callable[[], Case]]:
    """The entry of `CASES` for one problem."""
    return {
        name: lambda: Case(
            name,
            Minimization(fn, box),
            (np.array(start, float),),
            source=source,
            solutions=() if solution is None else (np.array(solution, float),),
            unique=unique,
            minimum=minimum,
            doubts=doubts,
        )
    }


def squares(*residuals: Array) -> Scalar:
    return sum((jnp.sum(residual**2) for residual in residuals), jnp.zeros((), residuals[0].dtype))


def count(x: Array, last: int) -> Array:
    """1, ..., `last` in the float type of `x`."""
    return jnp.arange(1, last + 1, dtype=x.dtype)


def rosenbrock(x: Array, args: Any) -> Scalar:
    return squares(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


def _freudenstein_roth(x: Array, args: Any) -> Scalar:
    a, b = x
    return squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def _brown_badly_scaled(x: Array, args: Any) -> Scalar:
    return squares(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def _beale(x: Array, args: Any) -> Scalar:
    a, b = x
    return squares(1.5 - a * (1 - b), 2.25 - a * (1 - b**2), 2.625 - a * (1 - b**3))


def _jennrich_sampson(x: Array, args: Any) -> Scalar:
    i = count(x, 10)
    return squares(2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1]))


def _helical_valley(x: Array, args: Any) -> Scalar:
    # The angle runs from -1/4 to 3/4 of a turn, so that the start is away from the jump.
    turn = jnp.arctan2(-x[0], x[1]) / (2 * np.pi) + 0.25
    return squares(10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2])


def _box_3d(x: Array, args: Any) -> Scalar:
    t = count(x, 10) / 10
    return squares(
        jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))
    )


def _powell_singular(x: Array, args: Any) -> Scalar:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _wood(x: Array, args: Any) -> Scalar:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10


def _brown_dennis(x: Array, args: Any) -> Scalar:
    t = count(x, 20) / 5
    first, second = x[0] + t * x[1] - jnp.exp(t), x[2] + x[3] * jnp.sin(t) - jnp.cos(t)
    return squares(first**2 + second**2)


def _hs4(x: Array, args: Any) -> Scalar:
    return (x[0] + 1) ** 3 / 3 + x[1]


def _hs5(x: Array, args: Any) -> Scalar:
    return jnp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def _hs45(x: Array, args: Any) -> Scalar:
    return 2 - jnp.prod(x) / 120


def _hs110(x: Array, args: Any) -> Scalar:
    return squares(jnp.log(x - 2), jnp.log(10 - x)) - jnp.prod(x) ** 0.2


CASES = {
    **classic("Rosenbrock", rosenbrock, [-1.2, 1], MORE, solution=[1, 1], unique=True),
    **classic(
        "FreudensteinRoth",
        _freudenstein_roth,
        [0.5, -2],
        MORE,
        solution=[5, 4],
        doubts="The start leads most methods to a local minimum of 48.9842.",
    ),
    **classic(
        "BrownBadlyScaled", _brown_badly_scaled, [1, 1], MORE, solution=[1e6, 2e-6], unique=True
    ),
    **classic("Beale", _beale, [1, 1], MORE, solution=[3, 0.5]),
    **classic("JennrichSampson", _jennrich_sampson, [0.3, 0.4], MORE, minimum=124.362),
    **classic("HelicalValley", _helical_valley, [-1, 0, 0], MORE, solution=[1, 0, 0], unique=True),
    **classic("Box3D", _box_3d, [0, 10, 20], MORE, solution=[1, 10, 1]),
    **classic(
        "PowellSingular", _powell_singular, [3, -1, 0, 1], MORE, solution=[0] * 4, unique=True
    ),
    **classic("Wood", _wood, [-3, -1, -3, -1], MORE, solution=[1] * 4),
    **classic("BrownDennis", _brown_dennis, [25, 5, -5, -1], MORE, minimum=85822.2),
    **classic(
        "HS4", _hs4, [1.125, 0.125], HOCK, solution=[1, 0], minimum=8 / 3, box=Box([1.0, 0.0])
    ),
    **classic(
        "HS5",
        _hs5,
        [0, 0],
        HOCK,
        solution=[0.5 - np.pi / 3, -0.5 - np.pi / 3],
        minimum=-(3**0.5) / 2 - np.pi / 3,
        box=Box([-1.5, -3.0], [4.0, 3.0]),
    ),
    **classic(
        "HS45",
        _hs45,
        [2] * 5,
        HOCK,
        solution=[1, 2, 3, 4, 5],
        minimum=1.0,
        box=Box(0.0, np.arange(1.0, 6.0)),
    ),
    **classic("HS110", _hs110, [9] * 10, HOCK, minimum=-45.77846971, box=Box(2.001, 9.999)),
}
