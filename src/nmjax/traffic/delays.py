r"""The delay functions, and the two forms that they come down to.

With $x$ the flow over the capacity, a link's time is `fixed + scale * shape(x)`. The shape of BPR
is $x^p$. That of both the others is the hyperbola $u + \sqrt{u^2 + q}$, with $u = x - m$.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.leaves import refuse

NAMES = ("bpr", "conical", "akcelik")
BPR, CONICAL, AKCELIK = range(3)
_FREE_FLOW_MISMATCH = 0.1


class Form(NamedTuple):
    fixed: Any
    scale: Any
    middle: Any  # m
    bend: Any  # q


def as_kinds(names: Any, count: int) -> np.ndarray | None:
    """Each link's position in `NAMES`, or `None` if all are BPR."""
    items = [names] if isinstance(names, str) else list(names)
    if not isinstance(names, str) and len(items) != count:
        raise ValueError(f"`delay_function` has {len(items):,} names for {count:,} links.")
    kinds = {item: kind_of(item) for item in set(items)}
    return np.full(count, [kinds[item] for item in items]) if any(kinds.values()) else None


def kind_of(given: Any) -> int:
    if (name := str(given).strip().casefold().replace("ç", "c")) not in NAMES:
        raise ValueError(f"The delay function {str(given)!r} is not one of {', '.join(NAMES)}.")
    return NAMES.index(name)


def conical_beta(alpha: Any) -> Any:
    """The one value at which an empty link takes its free-flow time (Spiess 1990)."""
    return (2 * alpha - 1) / (2 * alpha - 2)


def form(xp: Any, kinds: np.ndarray, t0: Any, capacity: Any, b: Any, power: Any) -> Form:
    """The form of each link, in the array library `xp`. BPR links get a harmless hyperbola."""
    conical, akcelik = kinds == CONICAL, (kinds == AKCELIK) & (b > 0)
    k = xp.where(akcelik, power, 1) / xp.where(akcelik, capacity, 1)
    spread = xp.where(conical, power, 1) / xp.where(conical, b, 1)
    return Form(
        fixed=xp.where(conical, t0 * (2 - power), t0 - xp.where(akcelik, b * k / 2, 0)),
        scale=xp.where(kinds == AKCELIK, b, t0 * b),
        middle=xp.where(conical, 1, 1 - k / 2),
        bend=xp.where(conical, spread**2, k * (1 - k / 4)),
    )


def hyperbola(xp: Any, u: Any, bend: Any) -> Any:
    """`u + sqrt(u^2 + bend)`, without cancellation where `u` is negative."""
    total = xp.sqrt(u * u + bend) + xp.where(u < 0, -u, u)
    return xp.where(u < 0, bend / total, total)


def empty_time(
    kinds: np.ndarray | None, t0: np.ndarray, b: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """The time on empty links, which differs from `t0` where a conical beta does not fit alpha."""
    if kinds is None:
        return t0
    return np.where(kinds == CONICAL, t0 * (2 + np.hypot(b, power) - b - power), t0)


def check_parameters(
    kinds: np.ndarray,
    capacity: np.ndarray,
    b: np.ndarray,
    power: np.ndarray,
    describe: Callable[[int], str],
) -> None:
    """Raise `EntryError` for parameters that do not make a smooth, convex delay."""
    conical = kinds == CONICAL
    cure = "For a conical delay it is alpha, which must exceed 1; 4 is usual."
    refuse(conical & (b <= 1), describe, "b", b, cure)
    cure = "For a conical delay it is beta, which is (2 b - 1) / (2 b - 2)."
    is_negative = empty_time(kinds, np.ones(b.size), b, power) < 0
    refuse(conical & ((power == 0) | is_negative), describe, "power", power, cure)
    cure = "For Akcelik's delay it is 8 J / T, above 0 and below four times the capacity."
    is_unfit = (kinds == AKCELIK) & (b > 0) & ((power == 0) | (power >= 4 * capacity))
    refuse(is_unfit, describe, "power", power, cure)


def warn_of_unfit_betas(
    kinds: np.ndarray, b: np.ndarray, power: np.ndarray, describe: Callable[[int], str]
) -> None:
    """BPR's default power is a likely slip on a conical link."""
    ratio = empty_time(kinds, np.ones(b.size), b, power)
    for link in np.flatnonzero(np.abs(ratio - 1) > _FREE_FLOW_MISMATCH)[:1].tolist():
        warnings.warn(
            f"When empty, {describe(link)} takes {ratio[link]:.2f} times its free-flow time. A "
            f"conical delay with b {b[link]:g} needs the power {conical_beta(b[link]):.6g}.",
            stacklevel=4,
        )
