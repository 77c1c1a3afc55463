"""How the readers report and complain, and the sizes past which they refuse a file."""

import inspect
import logging
import warnings

MAX_TEXT_BYTES = 500_000_000
MAX_NODES = 10_000_000
MAX_LINKS = 10_000_000
MAX_PAIRS = 50_000_000
MAX_SETTINGS = 100_000  # Rows of a table of units, uses or classes.


class ReadError(ValueError):
    """A broken or ambiguous input. The message gives the file, the line and the cause."""


def note(message: str) -> None:
    """Say what a file was taken to mean. The command prints it; a program may log it."""
    logging.getLogger("nmjax.traffic").info("%s", message)


def warn(message: str) -> None:
    """Warn at the user's call of the reader, however deep the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def quoted(text: str, limit: int = 60) -> str:
    """Users' text for a message: short, and with control characters spelled out."""
    text = text.strip()
    return repr(text if len(text) <= limit else text[:limit] + "...")
