"""The lines of a .nl file, without their comments, and the numbers on them."""

import math
import operator
import os
import re
from pathlib import Path

MOST_BYTES = 250_000_000


class Lines:
    """Its methods raise `ValueError`. `located` adds the file and the line to such an error."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if (size := self.path.stat().st_size) > MOST_BYTES:
            raise ValueError(
                f"{path} has {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:.0f} MB."
            )
        with self.path.open(encoding="utf-8-sig", errors="replace") as file:
            text = file.read(MOST_BYTES)
        if re.match(r"b\d", text):
            raise ValueError(
                f"{path} is in the binary format, and only text can be read. In AMPL, "
                "`write gmodel;` writes model.nl as text."
            )
        if not re.match(r"\s*g[\d\s]", text):
            raise ValueError(
                f"{path} is no .nl file in UTF-8: it begins with {text[:20]!r}, where one has "
                "'g3 1 1 0' or the like."
            )
        *lines, rest = re.sub("#.*", "", text).split("\n")
        if rest.strip():
            raise ValueError(
                f"{path} is cut off: its last line, {rest[:20]!r}, has no line break after it. "
                "If nothing is missing, add one."
            )
        self.count, self._left = len(lines), iter(lines)
        self._lines = filter(None, map(str.strip, self._left))

    def __iter__(self) -> "filter[str]":
        return self._lines

    def next(self) -> str:
        if line := next(self._lines, ""):
            return line
        raise ValueError("The file is cut off: it ends within a segment.")

    def pairs(self, count: int, limit: int, noun: str) -> tuple[list[int], list[float]]:
        """From so many lines, each of an index below `limit` and a finite number."""
        indices, values = [], []
        for _ in range(count):
            first, second = fields(self.next(), 2)
            indices.append(index(first, limit, noun))
            values.append(number(second))
        return indices, values

    def located(self, error: ValueError) -> ValueError:
        line = self.count - operator.length_hint(self._left)
        return ValueError(f"{self.path}, line {line}: {error}")


def fields(text: str, count: int) -> list[str]:
    if len(found := text.split()) != count:
        raise ValueError(f"{text[:40]!r} should have {count} fields.")
    return found


def integers(text: str, least: int, most: int) -> list[int]:
    """`most` of them, with zeros for those that may be left out."""
    found = [*map(integer, text.split()[:most])]
    if len(found) < least:
        raise ValueError(f"{text[:40]!r} should have {least} integer{'s' * (least > 1)}.")
    return found + [0] * (most - len(found))


def integer(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise ValueError(f"{text[:40]!r} should be a count or an index.")
    return int(text)


def index(text: str, limit: int, noun: str) -> int:
    if (value := integer(text)) >= limit:
        raise ValueError(f"There is no {noun} {value}: the header counts {limit}.")
    return value


def number(text: str, finite: bool = True) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError(f"{text[:40]!r} should be a {'finite ' * finite}number.")
    return value
