"""How messages name an option: as a Python argument, or as the command spells it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Spelling = Callable[[str, Any], str]


def _as_argument(name: str, value: Any) -> str:
    return f"`{name}`" if value is None else f"`{name}={value!r}`"


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=_as_argument)


def option(name: str, value: Any = None) -> str:
    """An option for a message, with the value that the message recommends, if any."""
    return _spelling.get()(name, value)


def speaks_python() -> bool:
    """Whether the reader of a message can follow advice that only a program can take."""
    return _spelling.get() is _as_argument


@contextmanager
def spelled(spelling: Spelling) -> Iterator[None]:
    """Within this block, messages name options by `spelling(name, value)`."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)
