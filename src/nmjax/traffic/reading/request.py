"""The options that all readers share, and the one way in which they open a table."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from nmjax.traffic.options import option
from nmjax.traffic.reading import delimited
from nmjax.traffic.reading.columns import SIDES, Chosen, Layout
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.source import Source, load
from nmjax.traffic.reading.table import Table, from_frame

_MOST_REMARKS = 1000  # Lines.


@dataclass(frozen=True)
class Request:
    """How the user wants files read."""

    chosen: Chosen = Chosen()
    decimal: str | None = None
    encoding: str | None = None
    period: str | None = None

    def about(self, layout: Layout) -> Chosen:
        """The user's names for the fields of one kind of table."""
        names = {key: name for key, name in self.chosen.names.items() if key in layout.names}
        return replace(self.chosen, names=names)

    def table(self, given: Any, layout: Layout, most_rows: int) -> Table:
        """A table from a path, a `Source` or a data frame, ready to have its numbers read."""
        if isinstance(given, Table):
            table = given
        elif isinstance(given, Source) or is_path(given):
            source = given if isinstance(given, Source) else load(given, layout.kind, self.encoding)
            check_lines(source, most_rows)
            header, _ = delimited.find_header(source, layout, self.about(layout))
            table = delimited.read_table(source, layout, header, self.about(layout))
        else:
            table = from_frame(given, layout, self.about(layout))
        table.settle_mark(layout.ids + layout.texts, self.decimal)
        return table.in_period(self.period)


def make_request(
    layouts: Iterable[Layout],
    columns: Mapping[str, str] | None,
    ignore: Iterable[str] | None,
    decimal: str | None,
    encoding: str | None,
    period: str | int | None,
) -> Request:
    """Check the readers' arguments of these names."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} is {decimal!r}, but it must be '.' or ','.")
    fields = list(dict.fromkeys(field for layout in layouts for field in layout.names))
    if unknown := [field for field in columns or {} if field not in fields]:
        usual = [field for field in fields if not field.endswith(SIDES)]
        raise ValueError(
            f"{option('columns')} maps a field to the name of its column, but {unknown[0]!r} is "
            f"not one of the fields: {', '.join(usual)}."
        )
    ignored = [ignore] if isinstance(ignore, str) else ignore or ()
    name = None if period is None else str(period).strip()
    names = {field: str(name) for field, name in (columns or {}).items()}
    chosen = Chosen(names, frozenset(str(cell).strip().casefold() for cell in ignored), name)
    return Request(chosen, decimal, encoding, name)


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def check_lines(source: Source, most_rows: int) -> None:
    """Refuse a table that is too long, before any of it is split into cells."""
    lines = source.text.count("\n")
    if lines > most_rows + _MOST_REMARKS:
        raise ReadError(f"{source.name} has {lines:,} lines; the limit is {most_rows:,} rows.")
