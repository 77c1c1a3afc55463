"""What all written files share: their names, their safe replacement, and CSV."""

import gzip
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from nmjax.core.files import atomic_path
from nmjax.traffic.options import option

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_ROWS_AT_ONCE = 2**15


def format_of(path: str | os.PathLike[str], what: str, known: Sequence[str]) -> str:
    """The suffix of `path`, which must be among the `known`. Without one, it is the first."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix or known[0]
    if suffix not in known or name.endswith(".omx.gz"):
        listed = " or ".join([", ".join(known[:-1])] * (len(known) > 1) + [known[-1]])
        raise ValueError(f"Cannot write {path}: the name of a file of {what} ends in {listed}.")
    return suffix


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """`atomic_path`, with errors that name the user's file, which those of a full disk do not."""
    try:
        with atomic_path(path) as scratch:
            yield scratch
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def write_text(path: str | os.PathLike[str], parts: Iterable[str], *, marked: bool = False) -> None:
    """Write UTF-8, with a byte-order mark if `marked`, and compressed if the name ends in `.gz`."""
    with replacing(path) as scratch, ExitStack() as stack:
        stream: IO[bytes] | gzip.GzipFile = stack.enter_context(scratch.open("wb"))
        if Path(path).suffix.lower() == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=stream, mtime=0))
        stream.write("\ufeff".encode() * marked)
        for part in parts:
            stream.write(part.encode())


def write_csv(
    path: str | os.PathLike[str], columns: Mapping[str, np.ndarray], decimal: str
) -> None:
    """Floats keep every digit. Integers are ids, and objects are text."""
    if decimal not in (".", ","):
        raise ValueError(f"{option('decimal')} is {decimal!r}, but it must be '.' or ','.")
    separator = ";" if decimal == "," else ","
    texts = {
        item: _quoted(item)
        for column in columns.values()
        if column.dtype == object
        for item in set(column.tolist())
    }

    def cells(column: np.ndarray) -> Iterable[str]:
        if column.dtype == object:
            return map(texts.__getitem__, column.tolist())
        return (str(number).replace(".", decimal) for number in column.tolist())

    def parts() -> Iterator[str]:
        yield (
            separator.join(name if name.isidentifier() else _quoted(name) for name in columns)
            + "\n"
        )
        for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            some = (cells(column[first : first + _ROWS_AT_ONCE]) for column in columns.values())
            yield "".join(separator.join(row) + "\n" for row in zip(*some, strict=True))

    # Spreadsheets take UTF-8 for a legacy code page unless it is marked.
    write_text(path, parts(), marked=not all(map(str.isascii, [*columns, *texts.values()])))


def _quoted(item: Any) -> str:
    """Text is always quoted, so that it stays one cell whichever separator a reader assumes."""
    if not isinstance(item, str):
        return str(item)
    guard = "'" if item.lstrip(" ").startswith(_FORMULA_STARTS) else ""
    return '"' + guard + item.replace('"', '""') + '"'
