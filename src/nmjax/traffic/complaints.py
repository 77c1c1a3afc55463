"""Warnings of a solve, which a caller may collect in place of issuing them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from nmjax.core.solution import SolveWarning

_collected: ContextVar[list[str] | None] = ContextVar("complaints", default=None)


def complain(message: str) -> None:
    if (messages := _collected.get()) is None:
        warnings.warn(message, SolveWarning, stacklevel=3)
    else:
        messages.append(message)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Unlike `warnings.catch_warnings`, this concerns only the present thread."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
