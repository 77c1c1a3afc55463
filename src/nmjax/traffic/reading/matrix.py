"""Demand laid out as a matrix: a row for each origin and a column for each destination."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nmjax.traffic.ids import loose_key
from nmjax.traffic.reading import delimited, numerals
from nmjax.traffic.reading.columns import Chosen, normalise
from nmjax.traffic.reading.delimited import Header
from nmjax.traffic.reading.errors import quoted, warn
from nmjax.traffic.reading.layouts import BASIC_LINKS, BASIC_TRIPS
from nmjax.traffic.reading.source import Source
from nmjax.traffic.reading.table import Table

_MARGINS = delimited.TOTALS | {"", "note", "notes", "remark", "remarks", "comment", "comments"}
_CORNER = re.compile(r"(from|origins?|o)(to|destinations?|dest|d)|")
_TRANSPOSED_CORNER = re.compile(r"(to|destinations?|dest|d)(from|origins?|o)?")


def find_header(source: Source) -> tuple[Header, int] | None:
    """The row of destinations and the position of the column of origins, if there are such."""
    for separator, rows in delimited.heads(source):
        head = [(n, r) for n, r in rows if r[1:] and not r[0].startswith(delimited.COMMENT_MARKS)]
        for index, ((line, cells), (_, below)) in enumerate(pairwise(head)):
            column = next((i for i, cell in enumerate(below) if cell.strip()), 0)
            origins = [row[column] for _, row in head[index + 1 :] if len(row) > column]
            if separator == " " and len(cells) == len(below) - 1:
                cells = ["", *cells]  # Spaces leave no trace of an empty corner.
            if _heads_matrix(cells[column:], below[column:], origins):
                return Header(cells, line, separator), column
    return None


def _heads_matrix(cells: list[str], below: list[str], origins: list[str]) -> bool:
    labels = [cell for cell in cells[1:] if cell.strip()]
    if not labels or not cells[1].strip() or numerals.is_number(cells[0]):
        return False
    filled = [cell for cell in below[1:4] if re.search(r"[^\WxX]", cell)]
    if filled and not any(map(numerals.is_number, filled)):
        return False  # The row above is a title, and `below` may be the header.
    if set(map(loose_key, labels)) & set(map(loose_key, origins)):
        return True
    fields = {f for kind in (BASIC_TRIPS, BASIC_LINKS) for f in kind.candidates(labels, Chosen())}
    is_long_table = any(len(label) > 2 for label in labels) and fields - {"trips"}
    return bool(_CORNER.fullmatch(normalise(cells[0]))) and not is_long_table


def read_matrix(
    source: Source, header: Header, column: int, decimal: str | None
) -> tuple[Table, np.ndarray, np.ndarray, np.ndarray]:
    """The table of cells, and the origin, destination and trips of each of them."""
    if _TRANSPOSED_CORNER.fullmatch(normalise(corner := header.cells[column])):
        cure = "They must be origins: transpose the matrix if need be, and write from/to there."
        cause = f"the corner {quoted(corner)} suggests that the rows are destinations. {cure}"
        raise source.error(header.line, cause)
    start, stop = column + 1, len(header.cells)
    while (
        stop > start + 1 and (normalise(last := header.cells[stop - 1]) or last.strip()) in _MARGINS
    ):
        stop -= 1
    width = stop - start
    # The destinations come first among the labels, as if they were rows on the header's line.
    labels, label_lines, cells = header.cells[start:stop], [header.line] * width, []
    ends_with_total = False
    for line, row in delimited.data_rows(source, header, [column], stop):
        ends_with_total = normalise(row[column]) in delimited.TOTALS
        if not ends_with_total:
            labels.append(row[column])
            label_lines.append(line)
            cells += row[start:stop]

    def position(cell: int) -> str:
        return f"line {label_lines[width + cell // width]}, column {quoted(labels[cell % width])}"

    table = delimited.table_at(source, header, {"trips": cells}, position)
    table.settle_mark((), decimal)
    zones = replace(table, columns={"zone": labels}, position=lambda i: f"line {label_lines[i]}")
    [ids] = zones.ids("zone")
    destinations, origins = ids[:width], ids[width:]
    for what, own, offset in ("column", destinations, 0), ("row", origins, width):
        for again in np.setdiff1d(np.arange(own.size), np.unique(own, return_index=True)[1])[:1]:
            cause = f"the matrix has a second {what} for {own.item(again)!r}."
            raise zones.error(offset + again, cause)
    is_short = 0 < origins.size < width and np.array_equal(origins, destinations[: origins.size])
    if is_short and not ends_with_total:
        warn(
            f"{zones.place(ids.size - 1)}: the matrix ends after {origins.size} of its {width} "
            "zones. Is the file cut short? If not, add an empty row for each of the others."
        )
    origins, destinations = np.repeat(origins, width), np.tile(destinations, origins.size)
    for cell in np.flatnonzero(origins == destinations).tolist():  # People cross it out.
        cells[cell] = "" if cells[cell].strip() in ("x", "X") else cells[cell]
    return table, origins, destinations, table.numbers("trips", blank=0.0)
