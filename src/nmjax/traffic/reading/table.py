"""Columns of cells that remember where they came from, and their conversion to values."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from nmjax.traffic.ids import as_ids
from nmjax.traffic.reading import numerals, spellings
from nmjax.traffic.reading.columns import Layout
from nmjax.traffic.reading.errors import ReadError, quoted, warn

Cells = list[str] | np.ndarray

_YES = {"yes", "y", "true", "t", "1", "1.0", "x"}
_NO = {"no", "n", "false", "f", "0", "0.0"}
_DASHES = {"", "-", "\u2013", "\u2014"}
# Codes that would change if they were taken for numbers: 007, +44, 2E1, $5.
_CODE = re.compile(r"^0\d|^\+|[eE]\d|[$€£¥]")


@dataclass
class Table:
    """The fields of a file or data frame.

    Attributes:
        columns: Text cells for each field; a data frame's numbers come as arrays.
        position: Names a row for a message, such as `line 12`.
        mark: The decimal mark of a number that reads both ways; `None` makes one an error.
    """

    name: str
    columns: dict[str, Cells]
    position: Callable[[int], str]
    mark: str | None = "."
    encoding_is_guess: bool = False

    def place(self, row: int) -> str:
        return f"{self.name}, {self.position(row)}"

    def error(self, row: int, cause: str) -> ReadError:
        return ReadError(f"{self.place(row)}: {cause}")

    def settle_mark(self, id_fields: tuple[str, ...], decimal: str | None) -> None:
        """Take the decimal mark from the user, or else from the numbers that leave no doubt."""
        fields = self.columns.items()
        texts = [
            "\n".join(c) for name, c in fields if name not in id_fields and isinstance(c, list)
        ]
        if proven := {decimal} if decimal else numerals.proven_marks(texts):
            self.mark = proven.pop() if len(proven) == 1 else None
        elif any("," in text for text in texts):
            self.mark = None

    def numbers(self, field: str, blank: float | None = None) -> np.ndarray:
        """A column as float64. An empty cell or a dash is `blank`, if that is given."""
        cells = self.columns[field]
        if isinstance(cells, np.ndarray):
            values = cells.astype(np.float64)
            return values if blank is None else np.where(np.isnan(values), blank, values)
        try:
            return self._plain_numbers(cells)
        except ValueError:
            return self._convert(cells, lambda cell: self._number(cell, field, blank), np.float64)

    def _plain_numbers(self, cells: list[str]) -> np.ndarray:
        """The quick way, for a column that Python's `float` reads as it is meant."""
        if self.mark != "." and "." in "".join(cells):
            raise ValueError
        plain = (cell.replace(",", ".") for cell in cells) if self.mark == "," else cells
        return np.fromiter(map(float, plain), np.float64, len(cells))

    def _number(self, cell: str, field: str, blank: float | None) -> float:
        if blank is not None and cell.strip() in _DASHES:
            return blank
        values = sorted(map(float, numerals.readings(cell, self.mark)))
        if len(values) == 1:
            return values[0]
        if values:
            raise _CellError(
                f"{field} {quoted(cell)} could be {values[0]:g} or {values[1]:g}. Give the decimal "
                "mark with the option `decimal`."
            )
        if not cell.strip():
            raise _CellError(f"{field} is empty.")
        raise _CellError(f"{field} is {quoted(cell)}, which is not a finite number.")

    def flags(self, field: str, blank: bool) -> np.ndarray:
        """A yes-or-no column as booleans."""

        def flag(cell: str) -> bool:
            word = cell.strip().casefold()
            if word not in _YES | _NO | _DASHES:
                raise _CellError(f"{field} is {quoted(cell)}, but it must be yes or no.")
            return word in _YES or (word in _DASHES and blank)

        return self._convert(_as_text(self.columns[field]), flag, bool)

    def ids(self, *fields: str, whole: bool = False) -> list[np.ndarray]:
        """Columns of node ids: all int64 if every id is a whole number, or else all text."""
        given = [self.columns[field] for field in fields]
        if all(isinstance(cells, np.ndarray) and cells.dtype.kind == "i" for cells in given):
            return [as_ids(cells, "ids") for cells in given]
        columns = [_as_text(cells) for cells in given]
        distinct = dict.fromkeys(cell for cells in columns for cell in dict.fromkeys(cells))
        numbers = {cell: self._whole_id(cell.strip(), whole) for cell in distinct}
        if None not in numbers.values():
            return [_look_up(numbers, cells, np.int64) for cells in columns]
        if whole:
            cell = next(cell for cell, number in numbers.items() if number is None)
            cause = f"the node id {quoted(cell)} is not a 64-bit whole number."
            raise self.error(_first_row(columns, cell.strip()), cause)
        names = self._names(columns)
        return [_look_up(names, cells, object) for cells in columns]

    def _whole_id(self, cell: str, whole: bool) -> int | None:
        if spellings.ROUNDED_BY_SPREADSHEET.fullmatch(cell) or (not whole and _CODE.search(cell)):
            return None
        return numerals.whole_number(cell, self.mark)

    def _names(self, columns: list[list[str]]) -> dict[str, str]:
        """The node that each distinct cell names."""
        cells = Counter(chain.from_iterable(columns))
        counts: Counter[str] = Counter()
        for cell, count in cells.items():
            counts[cell.strip()] += count
        for name, cause in spellings.unusable(counts):
            raise self.error(_first_row(columns, name), cause)
        usual = spellings.usual_spellings(counts)
        for name, other in usual.items():
            if name != other and not spellings.is_same_place(name, other):
                raise self.error(
                    _first_row(columns, name),
                    f"is {quoted(name)} the node {quoted(other)} of "
                    f"{self.position(_first_row(columns, other))}? Spell them alike if so, and "
                    "otherwise give one of them another name.",
                )
        guessed = [name for name in counts if self.encoding_is_guess and not name.isascii()]
        if guessed:
            warn(
                f"{self.place(_first_row(columns, guessed[0]))}: the file is not Unicode, and was "
                f"read as Windows-1252, which gives {quoted(guessed[0])}. Confirm it as cp1252, "
                "or give another code page, with the option `encoding`."
            )
        return {cell: usual[cell.strip()] for cell in cells}

    def _convert(self, cells: list[str], convert: Callable[[str], Any], dtype: Any) -> np.ndarray:
        values: dict[str, Any] = dict.fromkeys(cells)
        for cell in values:
            try:
                values[cell] = convert(cell)
            except _CellError as error:
                raise self.error(cells.index(cell), str(error)) from None
        return _look_up(values, cells, dtype)


class _CellError(Exception):
    """A cell that cannot be converted; the caller knows its row."""


def _look_up(values: Mapping[str, Any], cells: list[str], dtype: Any) -> np.ndarray:
    return np.fromiter(map(values.__getitem__, cells), dtype, len(cells))


def _first_row(columns: list[list[str]], name: str) -> int:
    rows = enumerate(zip(*columns, strict=True))
    return next(row for row, cells in rows if name in map(str.strip, cells))


def _as_text(cells: Cells) -> list[str]:
    if isinstance(cells, list):
        return cells
    # Each library has its own missing value, and some cannot even be compared.
    missing = {"nan", "None", "<NA>"}
    return [
        item if isinstance(item, str) else "" if str(item) in missing else str(item)
        for item in cells.tolist()
    ]


def from_frame(frame: Any, layout: Layout, chosen: Mapping[str, str]) -> Table:
    """The fields of a pandas or Polars data frame, or of a mapping from names to columns."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise TypeError(
            f"The {layout.kind} table must be a path, a data frame or a dict of columns, not "
            f"{type(frame).__name__}."
        )
    name = f"The {layout.kind} table"
    labels = list(frame if isinstance(frame, Mapping) else frame.columns)
    columns: dict[str, Cells] = {}
    for field, index in layout.match([str(label) for label in labels], chosen, name).items():
        column = frame[labels[index]]
        values = np.asarray(column)
        if values.ndim != 1:
            raise ReadError(f"{name}: the column {labels[index]!r} has shape {values.shape}.")
        is_numeric = values.dtype.kind in "iuf"
        columns[field] = values if is_numeric else _as_text(np.asarray(column, dtype=object))
    lengths = {field: len(cells) for field, cells in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ReadError(f"{name} has columns of different lengths: {lengths}.")
    return Table(name, columns, lambda row: f"row {row} (counting from 0)")
