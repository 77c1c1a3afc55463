"""Published test problems, with their starts, known solutions, credit and doubts."""

import functools
import re
from collections.abc import Callable

from nmjax.problems import (
    complementarity,
    economies,
    market_games,
    minimization,
    network_games,
    quadratic_games,
    qvis,
    small_games,
)
from nmjax.problems.case import Case

__all__ = ["Case", "get", "names"]


def _games() -> dict[str, Callable[[], Case]]:
    """In the collection's order, in which A9b comes before A10a."""
    modules = economies, market_games, network_games, quadratic_games, small_games
    games = {name: build for module in modules for name, build in module.CASES.items()}
    order = sorted(games, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(2), name))
    return {name: games[name] for name in order}


_KINDS: dict[str, dict[str, Callable[[], Case]]] = {
    "game": _games(),
    "qvi": qvis.CASES,
    "complementarity": complementarity.CASES,
    "minimization": minimization.CASES,
}


def names(kind: str | None = None) -> tuple[str, ...]:
    """The names that `get` accepts.

    Args:
        kind: `"game"`, `"qvi"`, `"complementarity"` or `"minimization"`. By default, all kinds.
    """
    if kind is None:
        return tuple(name for cases in _KINDS.values() for name in cases)
    if kind not in _KINDS:
        raise ValueError(f"`kind` is {kind!r}. Choose from {', '.join(map(repr, _KINDS))}.")
    return tuple(_KINDS[kind])


@functools.cache
def get(name: str) -> Case:
    """A test problem. It is built on first use and then kept, so that its solve compiles once.

    Args:
        name: One of `names()`, such as `"A13"`.
    """
    for cases in _KINDS.values():
        if name in cases:
            return cases[name]()
    raise ValueError(f"No test problem is named {name!r}. Choose from {', '.join(names())}.")
