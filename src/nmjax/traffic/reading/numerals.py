"""Numbers as people write them: decimal commas, grouped thousands, currency signs."""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = str.maketrans("\u2212\u2019\xa0\u202f\u2009", "-'   ", "$€£¥")
_SPELLINGS |= {ord(character) + 0xFEE0: ord(character) for character in "0123456789.,+-"}  # Wide.


class Number(str):
    """A cell that a workbook stores as a number. It keeps its value beside its text."""

    def __init__(self, value: float) -> None:
        self.value = value


def _number_pattern(mark: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]} ']\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)({whole})(?:[{mark}](\d*))?([eE][+-]?\d{{1,4}})?", re.ASCII)


def _proof_pattern(mark: str) -> re.Pattern[str]:
    """Matches `mark` where it cannot be separating thousands."""
    contexts = (
        r"(?!\d{3}(?![\deE]))",  # Not followed by exactly three digits.
        r"(?<!\d.)|(?<=\d{4}.)|(?<=(?<!\d)0.)",  # After no digit, four digits or a lone zero.
        rf"(?<=\d[{_OTHER_MARK[mark]} ']\d{{3}}.)",  # After thousands marked in another way.
    )
    return re.compile(rf"{re.escape(mark)}(?:{'|'.join(contexts)})")


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}
_PROOF = {mark: _proof_pattern(mark) for mark in _OTHER_MARK}
_OTHER_TWICE = {
    m: re.compile(r"{0}\d{{3}}{0}".format(re.escape(o))) for m, o in _OTHER_MARK.items()
}


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some number in `texts` shows beyond doubt."""
    return {
        mark
        for text in texts
        for mark in _OTHER_MARK
        if _PROOF[mark].search(text) or _OTHER_TWICE[mark].search(text)
    }


def readings(cell: str, mark: str | None) -> set[Decimal]:
    """The values that `cell` may stand for. `1,500` has two unless `mark` settles it."""
    if isinstance(cell, Number):
        return {Decimal(cell.value)}
    text = cell.translate(_SPELLINGS).strip()
    values = {}
    for candidate, pattern in _NUMBER.items():
        match = pattern.fullmatch(text)
        if match and (match[2] or match[3]):
            sign, whole, fraction, exponent = match.groups("")
            digits = re.sub(r"\D", "", whole)
            values[candidate] = Decimal(f"{sign}{digits}.{fraction}{exponent}")
    return {values[mark]} if mark in values else set(values.values())


def plain_numbers(cells: list[str] | np.ndarray, mark: str | None) -> np.ndarray:
    """The quick way, which raises `ValueError` unless Python's `float` reads the cells as meant."""
    if isinstance(cells, np.ndarray):
        return cells.astype(np.float64)
    if Number in map(type, cells) or (mark != "." and "." in "".join(cells)):
        raise ValueError
    plain = (cell.replace(",", ".") for cell in cells) if mark == "," else cells
    return np.fromiter(map(float, plain), np.float64, len(cells))


def is_number(cell: str) -> bool:
    return bool(readings(cell, "."))


def whole_number(cell: str, mark: str | None) -> int | None:
    """The 64-bit integer that `cell` spells, such as `3`, `3.00000` or `1e+05`; or `None`."""
    if cell.isascii() and cell.isdigit() and len(cell) < 19:
        return int(cell)
    values = readings(cell, mark)
    if len(values) != 1:
        return None
    value = values.pop()
    return int(value) if abs(value) < 2**63 and value == int(value) else None
