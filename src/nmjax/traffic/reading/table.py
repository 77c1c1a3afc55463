"""Columns of cells that remember where they came from, and their conversion to values."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from nmjax.traffic.ids import as_ids, listing
from nmjax.traffic.options import option
from nmjax.traffic.reading import numerals, spellings
from nmjax.traffic.reading.columns import Chosen, Layout, Match, spare_field
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.uses import label

Cells = list[str] | np.ndarray

_YES = {"yes", "y", "true", "t", "1", "1.0", "x"}
_NO = {"no", "n", "false", "f", "0", "0.0"}
_DASHES = {"", "-", "\u2013", "\u2014"}
_BLANKS = _DASHES | {"nan", "null", "(null)"}
_INFINITE = {"inf", "+inf", "infinity"}
# Codes that would change if they were taken for numbers: 007, +44, 2E1, $5.
_CODE = re.compile(r"^0\d|^\+|[eE]\d|[$€£¥]")


@dataclasses.dataclass
class Table:
    """The fields of a file or data frame.

    Attributes:
        columns: Text cells for each field; a data frame's numbers come as arrays.
        position: Names a row for a message, such as `line 12`.
        mark: The decimal mark of a number that reads both ways; `None` makes one an error.
        match: The header's text for each of `columns`, and for those that were left out.
    """

    name: str
    columns: dict[str, Cells]
    position: Callable[[int], str]
    mark: str | None = "."
    encoding_is_guess: bool = False
    match: Match = dataclasses.field(default_factory=Match)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.position(row)}"

    def error(self, row: int, cause: str) -> ReadError:
        return ReadError(f"{self.place(row)}: {cause}")

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def header(self, field: str) -> str:
        """What the file calls a field."""
        return self.match.headers.get(field, field)

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows, which still know where they came from."""
        listed = rows.tolist()
        columns: dict[str, Cells] = {
            key: cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in listed]
            for key, cells in self.columns.items()
        }
        return dataclasses.replace(
            self, columns=columns, position=lambda row: self.position(int(rows[row]))
        )

    def texts(self, field: str) -> list[str]:
        """A column as trimmed text, which is empty for a missing value or a missing column."""
        cells = _as_text(self.columns[field]) if field in self.columns else [""] * len(self)
        trimmed = {cell: "" if _is_blank(cell) else cell.strip() for cell in dict.fromkeys(cells)}
        if field != "node":  # Those get their warning as ids.
            self._warn_of_code_page(trimmed.values(), [cells])
        return [trimmed[cell] for cell in cells]

    def values_of(self, field: str) -> set[Decimal | str]:
        """The distinct values of a column that need not be numbers, without the missing ones."""
        cells = set(_as_text(self.columns[field]))
        return {self._value(cell) for cell in cells if not _is_blank(cell)}

    def _value(self, cell: str) -> Decimal | str:
        return min(numerals.readings(cell, self.mark), default=cell.strip())  # type: ignore[type-var]

    def spare(self, field: str | None) -> list[str]:
        """The keys of the further columns that fit a field; or with `None`, that fit no field."""
        return [key for key in self.columns if spare_field(key) == (field or "?")]

    def settle_rivals(self) -> None:
        """Of several columns for one field, keep the only one that says anything different."""
        for name in list(self.columns):
            if not (rivals := self.spare(name)):
                continue
            nothing = {Decimal(0)} if name.startswith("toll") else set()
            keys = [key for key in (name, *rivals) if self.values_of(key) - nothing] or [name]
            first = [*map(self._value, _as_text(self.columns[keys[0]]))]
            for key in keys[1:]:
                if [*map(self._value, _as_text(self.columns[key]))] != first:
                    raise self.match.rivalry(name, self.header(keys[0]), self.header(key))
            self.columns[name], self.match.headers[name] = (
                self.columns[keys[0]],
                self.header(keys[0]),
            )
            for key in rivals:
                del self.columns[key]

    def in_period(self, period: str | None) -> "Table":
        """The rows of one period, and those that name none."""
        if "period" not in self.columns:
            return self
        cells = self.texts("period")
        labels = {cell: label(str(self._value(cell))) for cell in dict.fromkeys(cells)}
        names = np.array([labels[cell] for cell in cells])
        known = {name: cell for cell, name in labels.items() if name}
        wanted = None if period is None else label(str(self._value(period)))
        if not known or (wanted is None and len(known) == 1):
            return self
        if wanted not in known:
            raise ReadError(
                f"{self.name}: the column {quoted(self.header('period'))} has the periods "
                f"{listing(known.values())}. Choose one with {option('period')}, or take all rows "
                f"with {option('ignore', [self.header('period')])}."
            )
        note(f"{self.name}: the rows of the period {known[wanted]!r}.")
        return self.take(np.flatnonzero((names == wanted) | (names == "")))

    def note_columns(
        self, kind: str, unread: Iterable[str] = (), further: Iterable[str] = ()
    ) -> None:
        """Say which column was taken for what. `further` ones were read beside their field's."""
        read = [key for key in self.columns if not spare_field(key) and key not in unread]
        own = [f"{key} is {quoted(self.header(key))}" for key in read if self.header(key) != key]
        text = f"{self.name}: {len(self):,} rows of {kind}" + "; " * bool(own) + ", ".join(own)
        used = {*read, *further}
        left = [self.header(key) for key in self.columns if key not in used] + self.match.others
        note(f"{text}." + (f" Not used: {listing(left)}." if left else ""))

    def settle_mark(self, text_fields: tuple[str, ...], decimal: str | None) -> None:
        """Take the decimal mark from the user, or else from the numbers that leave no doubt."""
        skipped = {*text_fields, "?"}
        texts = [
            "\n".join(cells)
            for key, cells in self.columns.items()
            if (spare_field(key) or key) not in skipped and isinstance(cells, list)
        ]
        if proven := {decimal} if decimal else numerals.proven_marks(texts):
            self.mark = proven.pop() if len(proven) == 1 else None
        elif any("," in text for text in texts):
            self.mark = None

    def numbers(self, field: str, blank: float | None = None) -> np.ndarray:
        """A column as float64. An empty cell, a dash or NaN is `blank`, if that is given."""
        cells = self.columns[field]
        if isinstance(cells, np.ndarray):
            values = cells.astype(np.float64)
        else:
            name = spare_field(field) and quoted(self.header(field))
            try:
                values = self._plain_numbers(cells)
            except ValueError:
                number = partial(self._number, field=name or field, blank=blank)
                values = self._convert(cells, number, np.float64)
        return values if blank is None else np.where(np.isnan(values), blank, values)

    def _plain_numbers(self, cells: list[str]) -> np.ndarray:
        """The quick way, for a column that Python's `float` reads as it is meant."""
        if self.mark != "." and "." in "".join(cells):
            raise ValueError
        plain = (cell.replace(",", ".") for cell in cells) if self.mark == "," else cells
        return np.fromiter(map(float, plain), np.float64, len(cells))

    def _number(self, cell: str, field: str, blank: float | None) -> float:
        if blank is not None and _is_blank(cell):
            return blank
        if cell.strip().casefold() in _INFINITE:
            return np.inf
        values = sorted(map(float, numerals.readings(cell, self.mark)))
        if len(values) == 1:
            return values[0]
        if values:
            raise _CellError(
                f"{field} {quoted(cell)} could be {values[0]:g} or {values[1]:g}. Give the decimal "
                f"mark with {option('decimal')}."
            )
        if not cell.strip():
            raise _CellError(f"{field} is empty.")
        raise _CellError(f"{field} is {quoted(cell)}, which is not a finite number.")

    def flags(self, field: str, blank: bool) -> np.ndarray:
        """A yes-or-no column as booleans."""

        def flag(cell: str) -> bool:
            word = cell.strip().casefold()
            if word not in _YES | _NO | _BLANKS:
                raise _CellError(f"{field} is {quoted(cell)}, but it must be yes or no.")
            return word in _YES or (word in _BLANKS and blank)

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
        self._warn_of_code_page(counts, columns)
        return {cell: usual[cell.strip()] for cell in cells}

    def _warn_of_code_page(self, names: Iterable[str], columns: list[list[str]]) -> None:
        guessed = [name for name in names if self.encoding_is_guess and not name.isascii()]
        if guessed:
            warn(
                f"{self.place(_first_row(columns, guessed[0]))}: the file is not Unicode, and was "
                f"read as Windows-1252, which gives {quoted(guessed[0])}. Confirm it as cp1252, "
                f"or give another code page, with {option('encoding')}."
            )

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


def _is_blank(cell: str) -> bool:
    return cell.strip().casefold() in _BLANKS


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


def from_frame(frame: Any, layout: Layout, chosen: Chosen, name: str | None = None) -> Table:
    """The fields of a pandas or Polars data frame, or of a mapping from names to columns."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise TypeError(
            f"The {layout.kind} table must be a path, a data frame or a dict of columns, not "
            f"{type(frame).__name__}."
        )
    name = name or f"The {layout.kind} table"
    labels = list(frame if isinstance(frame, Mapping) else frame.columns)
    columns: dict[str, Cells] = {}
    match = layout.match([str(label) for label in labels], chosen, name)
    for key, index in match.positions.items():
        column = frame[labels[index]]
        values = np.asarray(column)
        if values.ndim != 1:
            raise ReadError(f"{name}: the column {labels[index]!r} has shape {values.shape}.")
        is_numeric = values.dtype.kind in "iuf"
        columns[key] = values if is_numeric else _as_text(np.asarray(column, dtype=object))
    lengths = {key: len(cells) for key, cells in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ReadError(f"{name} has columns of different lengths: {lengths}.")
    return Table(name, columns, lambda row: f"row {row} (counting from 0)", match=match)
