"""Tables in files and data frames: finding the header, and telling rows from remarks."""

import csv
import json
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading import numerals
from nmjax.traffic.reading.columns import Chosen, Layout, normalise
from nmjax.traffic.reading.errors import ReadError, quoted
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.source import Source
from nmjax.traffic.reading.spellings import SPREADSHEET_ERROR
from nmjax.traffic.reading.table import Table, as_text

TOTALS = {"total", "totals", "sum", "grandtotal"}
COMMENT_MARKS = ("#", "~", "//")
_HEAD_ROWS, _MOST_REMARKS = 100, 1000
Rows = Iterator[tuple[int, list[str]]]  # Each with the line on which it ends.


class Header(NamedTuple):
    """The row that names the columns, the line on which it ends, and the file's separator."""

    cells: list[str]
    line: int
    separator: str


def open_table(given: Any, layout: Layout, request: Request, most_rows: int) -> Table:
    """A table from a path, a `Source` or a data frame, ready to have its numbers read."""
    table = given = request.load(given, layout.kind)
    if isinstance(given, Source):
        check_lines(given, most_rows)
        is_json = re.match(r'\s*\{\s*"', given.text)
        table = (_read_geojson if is_json else read_table)(given, layout, request.chosen)
    elif not isinstance(given, Table):
        table = from_frame(given, layout, request.chosen, f"The {layout.kind} table")
    table.settle_mark([*layout.ids, *layout.texts.split(), "?"], request.decimal)
    if layout.kind != "demand":  # There, each is a set of trips.
        table.settle_rivals()
    return table.in_period(request.period)


def check_lines(source: Source, most_rows: int) -> None:
    """Refuse a table that is too long, before any of it is split into cells."""
    if (lines := source.text.count("\n")) > most_rows + _MOST_REMARKS:
        raise ReadError(f"{source.name} has {lines:,} lines; the limit is {most_rows:,} rows.")


def from_frame(frame: Any, layout: Layout, chosen: Chosen, name: str) -> Table:
    """The fields of a pandas or Polars data frame, or of a mapping from names to columns."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        kind = type(frame).__name__
        raise TypeError(f"{name} must be a path, a data frame or a dict of columns, not {kind}.")
    labels, columns = list(getattr(frame, "columns", frame)), dict[str, Any]()
    positions = layout.match(heading := [*map(str, labels)], chosen, name)
    for key, index in positions.items():
        values = np.asarray(column := frame[labels[index]])
        if values.ndim != 1:
            raise ReadError(f"{name}: the column {labels[index]!r} has shape {values.shape}.")
        columns[key] = values if values.dtype.kind in "iuf" else as_text(np.asarray(column, object))
    if len({*(lengths := {key: len(cells) for key, cells in columns.items()}).values()}) > 1:
        raise ReadError(f"{name} has columns of different lengths: {lengths}.")
    position = "row {} (counting from 0)".format
    return Table(name, columns, position, heading=heading, heading_place=name, positions=positions)


def _read_geojson(source: Source, layout: Layout, chosen: Chosen) -> Table:
    """A row for each feature, with its properties, and the x and y of a point."""
    try:
        features = json.loads(source.text)["features"]
        rows = [each["properties"] for each in features]
        for row, each in zip(rows, features, strict=True):
            if (each["geometry"] or {}).get("type") == "Point":
                row["x"], row["y"] = each["geometry"]["coordinates"][:2]
        names = dict.fromkeys(name for row in rows for name in row)
        frame = {name: np.fromiter((row.get(name) for row in rows), object) for name in names}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ReadError(f"{source.name} is not a GeoJSON collection: {error!r}") from None
    return from_frame(frame, layout, chosen, source.name)


def _rows(source: Source, separator: str, after: int = 0) -> Rows:
    """The rows that follow the line `after`."""
    if source.sheet is not None:
        yield from enumerate(source.sheet[after:], after + 1)
        return
    lines: Iterator[str] = islice(source.lines(), after, None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), after
    try:
        for row in reader:
            # A cell may span lines, but a stray quotation mark must not swallow whole rows.
            if after + reader.line_num > line + 1:
                inner = (text for cell in row for text in cell.split("\n")[1:])
                if any(text.count(separator) >= max(len(row) - 2, 2) for text in inner):
                    raise csv.Error
            yield (line := after + reader.line_num), row
    except csv.Error:
        raise source.error(line + 1, "a quotation mark is left open, or a cell too long.") from None


def heads(source: Source) -> Iterator[tuple[str, list[tuple[int, list[str]]]]]:
    """For each separator, the first rows that hold anything, as far as they can be split."""
    # The space comes last, since the words of a title could pass for a header.
    for separator in "\t;,| " if source.sheet is None else "\t":
        head: list[tuple[int, list[str]]] = []
        with suppress(ReadError):  # The separator is wrong, or the body meets the same fault.
            head.extend(islice((r for r in _rows(source, separator) if any(r[1])), _HEAD_ROWS))
        yield separator, head


def find_header(source: Source, layout: Layout, chosen: Chosen) -> tuple[Header | None, int]:
    """The row that most resembles a header, and how many required fields it lacks."""
    best, least = None, (len(layout.missing(())), 0)
    for separator, head in heads(source):
        for line, row in head:
            row = row[separator == " " and row[0] in COMMENT_MARKS :]
            if 1 < len(row) <= 1000 and re.search(r"[^\W\deE]", "".join(row)):
                found = layout.candidates(row, chosen)
                if (score := (len(layout.missing(found)), -len(found))) < least:
                    best, least = Header(row, line, separator), score
        if least[0] == 0:
            break
    return best, least[0]


def table_at(source: Source, header: Header, columns: dict[str, Any], position: Any) -> Table:
    # Semicolons go with decimal commas so often that `1.500` is in doubt among them.
    mark, place = None if header.separator == ";" else ".", f"{source.name}, line {header.line}"
    name, guessed = source.name, source.encoding_is_guess
    return Table(name, columns, position, mark, guessed, header.cells, place)


def read_table(source: Source, layout: Layout, chosen: Chosen) -> Table:
    """The cells of each field, from the rows below the header."""
    header, _ = find_header(source, layout, chosen)
    if header is None:
        line, first = next(iter(next(heads(source))[1]), (1, [source.text]))
        matrix = " A matrix needs the zones along its first row and column."
        raise source.error(
            line,
            f"the file starts with {quoted(' '.join(first))}, and no row names the columns of a "
            f"{layout.kind} table: {', '.join(layout.missing(()))}. Add such a row, or give your "
            f"own names with {option('columns')}.{matrix * (layout.kind == 'demand')}",
        )
    lines = array("q")
    table = table_at(source, header, {}, lambda row: f"line {lines[row]}")
    positions = table.positions = layout.match(header.cells, chosen, table.heading_place)
    table.columns = {key: [] for key in positions}
    ids = [positions[key] for key in layout.ids if key in positions] or [min(positions.values())]
    # Programs leave off the empty cells at the end of a row, but a cut file must not lose a value.
    vital = positions.keys() & layout.names.keys() - set(layout.texts.split())
    vital -= {"speed", "speed_ab", "speed_ba"}
    rows = data_rows(source, header, ids, 1 + max(map(positions.__getitem__, vital), default=0))
    spelt: dict[str, str] = {}  # One copy of each id keeps the memory small.
    while batch := list(islice(rows, 256)):  # Short batches keep the garbage collector idle.
        numbers, cells = zip(*batch, strict=True)
        lines.extend(numbers)
        columns: Sequence[Any] = list(zip_longest(*cells, fillvalue=""))
        for key, index in positions.items():
            own = columns[index] if index < len(columns) else [""] * len(batch)
            table.columns[key] += map(spelt.setdefault, own, own) if key in layout.ids else own
    return table


def data_rows(source: Source, header: Header, ids: list[int], needed: int) -> Rows:
    """The rows below `header` that hold data, each with at least `needed` cells."""
    width, first, last = len(header.cells), ids[0], ids[-1]
    named = max(index for index, cell in enumerate(header.cells, 1) if cell.strip())
    # Without separators to mark an empty cell, a short row could lack any of them.
    needed, is_after_gap = named if header.separator == " " else needed, True
    unusual = "", header.cells[last]
    for line, row in _rows(source, header.separator, header.line):
        is_full = len(row) == width and row[first] and row[last] not in unusual
        if is_after_gap or not is_full or row[0].startswith(COMMENT_MARKS) or any(row[named:]):
            if not (filled := [cell.strip() for cell in row if cell.strip()]):
                is_after_gap = True
                continue
            if len(row) == width and min(ids) > 0 and re.match(r"#\d", row[0]):
                cause = f"is {quoted(row[0])} a label, or a comment? Delete the # or the row."
                raise source.error(line, cause)
            if _is_remark(row, filled, header, ids) or (is_after_gap and _is_footnote(filled)):
                continue
            text = f"the row {quoted(header.separator.join(row))} has"
            if len(row) < needed:
                cure = "Is the file cut short? If the row is a remark, start it with #."
                raise source.error(line, f"{text} {len(row)} of the header's {named} cells. {cure}")
            # Spreadsheets pad the header above a note in the margin. A number there is pushed out.
            extra = [cell for cell in row[named:] if cell.strip(" ;")]
            if (extra and len(row) > width) or any(map(numerals.is_number, extra)):
                cure = f"Name each column, and quote any cell that holds {header.separator!r}."
                raise source.error(line, f"{text} more cells than the header's {named}. {cure}")
        is_after_gap = False
        yield line, row


def _is_remark(row: list[str], filled: list[str], header: Header, ids: list[int]) -> bool:
    """Whether a row is a comment, the header once more, a total, a rule or a row of units."""
    if row[0].startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.fullmatch(filled[0]):
        return not any(cell.startswith("#") for cell in filled[1:])
    names = [row[index].strip() for index in ids if index < len(row) and row[index].strip()]
    is_unnamed = not any(re.search(r"^[^([]*\w", name) for name in names)
    return (
        filled == [cell.strip() for cell in header.cells if cell.strip()]
        or (len(names) < len(ids) and normalise(filled[0]) in TOTALS)
        or (is_unnamed and not any(map(numerals.is_number, filled)))
    )


def _is_footnote(filled: list[str]) -> bool:
    """Whether a row is a sentence, rather than data with the wrong separator."""
    text = filled[0]
    is_data = re.search(r"^\d|[,;\t|]\s*[\d.]+$", text) or (text[-1].isdigit() and ":" not in text)
    return len(filled) == 1 and " " in text and not is_data
