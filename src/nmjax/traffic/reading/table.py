"""Columns of cells that remember where they came from, and their conversion to values."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import chain, filterfalse
from typing import Any

import numpy as np

from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading import numerals, spellings
from nmjax.traffic.reading.columns import Layout, rivalry
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.uses import label

_YES = {"yes", "y", "true", "t", "1", "1.0", "x"}
_NO = {"no", "n", "false", "f", "0", "0.0"}
_BLANKS = {"", "-", "\u2013", "\u2014", "nan", "null", "(null)"}
# The values at which a further column has no effect, for most names and for those of `_ON`.
_OFF_VALUES = {Decimal(0), "false", "no", "n", "none"}
_ON_VALUES = {Decimal(1), "true", "yes", "y", "all", "open", "active", "existing"}
_ON = "phf|factor|scale|weight|pce|pcu|active|open|enabled|status|allow|permit|access"


@dataclasses.dataclass
class Table:
    """The fields of a file or data frame."""

    name: str
    columns: dict[str, Any]  # A list of cells for each key of `Layout.match`, or else an array.
    position: Callable[[int], str]  # Names a row for a message, such as `line 12`.
    mark: str | None = "."  # Of a number that reads both ways; `None` makes one an error.
    encoding_is_guess: bool = False
    heading: Sequence[str] = ()  # The whole header, with its place.
    heading_place: str = ""
    positions: dict[str, int] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __contains__(self, field: str) -> bool:
        return field in self.columns

    def place(self, row: int) -> str:
        return f"{self.name}, {self.position(row)}"

    def error(self, row: int, cause: str) -> ReadError:
        return ReadError(f"{self.place(row)}: {cause}")

    def refuse(self, unusable: Any, cause: str, values: Any = None) -> None:
        """Raise for the first unusable row. Its entry of `values` fills any `{}` in `cause`."""
        for row in np.flatnonzero(unusable)[:1].tolist():
            raise self.error(row, cause if values is None else cause.format(values[row]))

    def header(self, key: str) -> str:
        """What the file calls a column."""
        return self.heading[self.positions[key]].strip() if key in self.positions else key

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows, which still know where they came from."""
        columns = {
            key: [*map(cells.__getitem__, rows.tolist())] if type(cells) is list else cells[rows]
            for key, cells in self.columns.items()
        }
        return dataclasses.replace(self, columns=columns, position=lambda i: self.position(rows[i]))

    def texts(self, field: str) -> list[str]:
        """A column as trimmed text, which is empty for a missing value or a missing column."""
        cells = as_text(self.columns.get(field, [""] * len(self)))
        trimmed = {cell: "" if _is_blank(cell) else cell.strip() for cell in dict.fromkeys(cells)}
        if field != "node":  # Those get their warning as ids.
            self._warn_of_code_page(trimmed.values(), [cells])
        return [trimmed[cell] for cell in cells]

    def values_of(self, key: str) -> set[Decimal | str]:
        """The distinct values of a column that need not be numbers, without the missing ones."""
        return {self._value(c) for c in set(as_text(self.columns[key])) if not _is_blank(c)}

    def _value(self, cell: str) -> Any:
        return min(numerals.readings(cell, self.mark), default=cell.strip().casefold())

    def spare(self, field: str) -> list[str]:
        """The keys of the further columns that fit a field; or with `?`, that fit none."""
        return [key for key in self.columns if key.startswith(f"{field}:")]

    def telling(self, layout: Layout) -> list[str]:
        """The keys of the columns that fit no field, but look as if they should have an effect."""
        keys = []
        for key in self.spare("?"):
            name, values = self.header(key).casefold(), self.values_of(key)
            counts = 2 * sum(type(v) is Decimal or v in _YES | _NO for v in values) >= len(values)
            neutral = _ON_VALUES if re.search(_ON, name) else _OFF_VALUES
            keys += [key] * bool(values - neutral and (counts or re.search(layout.watched, name)))
        return keys

    def complaint(self, key: str) -> str:
        header = self.header(key)
        cure = f"with {option('columns')}, or confirm that with {option('ignore', [header])}"
        return f"{self.name}: the column {quoted(header)} is not used. Name its field {cure}."

    def report(self, kind: str, telling: Iterable[str], read: Container[str] | None = None) -> None:
        """Say which columns were `read`, by default those of all fields; warn of `telling` ones."""
        keys = [key for key in self.columns if (":" not in key if read is None else key in read)]
        fields = [key for key in keys if ":" not in key and self.header(key) != key]
        own = [f"{key} is {quoted(self.header(key))}" for key in fields]
        used = {"", *map(self.header, keys)}
        left = listing(cell for cell in map(str.strip, self.heading) if cell not in used)
        text = f"{self.name}: {len(self):,} rows of {kind}" + "; " * bool(own) + ", ".join(own)
        note(f"{text}." + f" Not used: {left}." * bool(left))
        for key in telling:
            warn(self.complaint(key))

    def settle_rivals(self) -> None:
        """Of several columns for one field, keep the only one that says anything different."""
        for name in filter(self.spare, list(self.columns)):
            nothing, rivals = {Decimal(0)} if name.startswith("toll") else set(), self.spare(name)
            best, *others = [k for k in (name, *rivals) if self.values_of(k) - nothing] or [name]
            for key in others:
                first, second = ([*map(self._value, as_text(self.columns[k]))] for k in (best, key))
                if first != second:
                    raise rivalry(self.heading_place, name, self.header(best), self.header(key))
            self.columns[name], self.positions[name] = self.columns[best], self.positions[best]
            self.columns = {key: cells for key, cells in self.columns.items() if key not in rivals}

    def in_period(self, period: str | None) -> "Table":
        """The rows of one period, and those that name none."""
        cells = self.texts("period") if "period" in self else []
        labels = {cell: label(str(self._value(cell))) for cell in dict.fromkeys(cells)}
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
        return self.take(np.flatnonzero([labels[cell] in (wanted, "") for cell in cells]))

    def settle_mark(self, skipped: Sequence[str], decimal: str | None) -> None:
        """Take the decimal mark from the user, or else from the numbers that leave no doubt."""
        own = (cells for key, cells in self.columns.items() if key.split(":")[0] not in skipped)
        texts = ["\n".join(cells) for cells in own if isinstance(cells, list)]
        if proven := {decimal} if decimal else numerals.proven_marks(texts):
            self.mark = proven.pop() if len(proven) == 1 else None
        elif any("," in text for text in texts):
            self.mark = None

    def numbers(self, key: str, blank: float | None = None) -> np.ndarray:
        """A column as float64. An empty cell, a dash, NaN or no column is `blank`, if given."""
        cells = self.columns.get(key, np.full(len(self), np.nan))
        name = quoted(self.header(key)) if ":" in key else key

        def number(cell: str) -> float:
            if blank is not None and _is_blank(cell):
                return blank
            if cell.strip().casefold() in ("inf", "+inf", "infinity"):
                return np.inf
            first, *others = sorted(map(float, numerals.readings(cell, self.mark))) or [np.nan]
            cause = f"{quoted(cell)}, which is not a finite number" if cell.strip() else "empty"
            if others or np.isnan(first):
                cure = f"Give the decimal mark with {option('decimal')}"
                doubt = others and f"{quoted(cell)} could be {first:g} or {others[0]:g}. {cure}"
                raise self.error(cells.index(cell), f"{name} {doubt or f'is {cause}'}.")
            return first

        try:
            values = numerals.plain_numbers(cells, self.mark)
        except ValueError:
            values = np.fromiter(map(lru_cache(None, typed=True)(number), cells), float, len(cells))
        return values if blank is None else np.where(np.isnan(values), blank, values)

    def flags(self, field: str, blank: bool) -> np.ndarray:
        """A yes-or-no column as booleans."""
        cells = self.texts(field)
        words, cause = [*map(str.casefold, cells)], field + " is {!r}, but it must be yes or no."
        self.refuse(~np.isin(words, [*_YES, *_NO, ""]), cause, cells)
        return np.array([word in _YES if word else blank for word in words], bool)

    def ids(self, *fields: str, whole: bool = False) -> list[np.ndarray]:
        """Columns of node ids: all int64 if every id is a whole number, or else all text."""
        given = [self.columns[field] for field in fields]
        if all(isinstance(cells, np.ndarray) and cells.dtype.kind == "i" for cells in given):
            return [cells.astype(np.int64) for cells in given]
        columns = [*map(as_text, given)]
        cells = Counter(chain.from_iterable(columns))
        numbers = {cell: spellings.whole_id(cell.strip(), self.mark, whole) for cell in cells}
        if None not in numbers.values():
            return [_look_up(numbers, own, np.int64) for own in columns]
        for cell in (cell.strip() for cell in numbers if whole and numbers[cell] is None):
            cause = f"the node id {quoted(cell)} is not a 64-bit whole number."
            raise self.error(_first_row(columns, cell), cause)
        counts = Counter[str]()
        for cell, count in cells.items():
            counts[cell.strip()] += count
        usual = spellings.usual_spellings(counts)
        unusable = spellings.unusable(usual, lambda name: self.position(_first_row(columns, name)))
        for name, cause in unusable:
            raise self.error(_first_row(columns, name), cause)
        self._warn_of_code_page(counts, columns)
        names = {cell: usual[cell.strip()] for cell in cells}
        return [_look_up(names, own, object) for own in columns]

    def _warn_of_code_page(self, names: Iterable[str], columns: list[list[str]]) -> None:
        if self.encoding_is_guess and (guessed := next(filterfalse(str.isascii, names), None)):
            warn(
                f"{self.place(_first_row(columns, guessed))}: the file is not Unicode, and was "
                f"read as Windows-1252, which gives {quoted(guessed)}. Confirm it as cp1252, "
                f"or give another code page, with {option('encoding')}."
            )


def _is_blank(cell: str) -> bool:
    return cell.strip().casefold() in _BLANKS


def _look_up(values: Mapping[str, Any], cells: list[str], dtype: Any) -> np.ndarray:
    return np.fromiter(map(values.__getitem__, cells), dtype, len(cells))


def _first_row(columns: list[list[str]], name: str) -> int:
    rows = enumerate(zip(*columns, strict=True))
    return next(row for row, cells in rows if name in map(str.strip, cells))


def as_text(cells: list[str] | np.ndarray) -> list[str]:
    if isinstance(cells, list):
        return cells
    # Each library has its own missing value, and some cannot even be compared.
    missing = {"nan", "None", "<NA>"}
    return [c if isinstance(c, str) else str(c) * (str(c) not in missing) for c in cells.tolist()]
