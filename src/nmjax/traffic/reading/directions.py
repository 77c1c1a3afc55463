"""From the rows of a link table to one-way links."""

import re
from typing import NamedTuple

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import note, quoted, warn
from nmjax.traffic.reading.numerals import whole_number
from nmjax.traffic.reading.table import Table

_WORDS = {
    **dict.fromkeys(("", "ab", "ft", "forward", "oneway"), 1),
    **dict.fromkeys(("ba", "tf", "backward", "reverse", "reversed"), -1),
    **dict.fromkeys(("both", "bothways", "twoway"), 0),
}
# Where a road heads is only its label.
_HEADING = re.compile(
    "(n|s|e|w|[ns][ew]|north|south|east|west)(b|bound)?|(north|south)(east|west)|"
    "(in|out)(bound)?|up|down|c?cw|(anti|counter)?clockwise"
)


class Sides(NamedTuple):
    """For each one-way link, its row, and whether it runs against the order of the row's nodes.

    Each row gives one link, in order. The links back of two-way rows follow them all.
    """

    rows: np.ndarray
    backward: np.ndarray

    def pick(self, forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
        return np.where(self.backward, backward[self.rows], forward[self.rows])


def find_sides(table: Table, tail: np.ndarray, head: np.ndarray, two_way: bool | None) -> Sides:
    direction = _direction(table)
    marked = _marked(table) if two_way is None else np.full(tail.size, bool(two_way))
    # Tables with a direction list each road once, so there a second one is a parallel road.
    _refuse_doubling(table, tail, head, np.flatnonzero(marked & (tail != head)))
    if two_way is None:
        marked |= direction == 0
    back = np.flatnonzero(marked & (tail != head))
    if back.size or np.any(direction < 0):
        note(f"{table.name}: {back.size:,} rows are two-way, {np.sum(direction < 0):,} reversed.")
    rows = np.concatenate([np.arange(tail.size), back])
    return Sides(rows, np.concatenate([direction < 0, direction[back] >= 0]))


def _marked(table: Table) -> np.ndarray:
    """The rows that a yes-or-no column calls two-way."""
    fields = [field for field in ("two_way", "one_way", "directed") if field in table]
    marks = [table.flags(field, field == "directed") == (field == "two_way") for field in fields]
    marked = marks[0] if fields else np.zeros(len(table), bool)
    for field, own in zip(fields[1:], marks[1:], strict=True):
        is_stated = np.array([bool(cell) for cell in table.texts(field)], bool)
        for row in np.flatnonzero(is_stated & (own != marked))[:1].tolist():
            first, second = table.header(fields[0]), table.header(field)
            warn(
                f"{table.place(row)}: {quoted(first)} is followed, though {quoted(second)} says "
                f"otherwise. Leave one out with {option('ignore', [second])}."
            )
    return marked


def _direction(table: Table) -> np.ndarray:
    """1 from the first node to the second, -1 from the second to the first, and 0 both ways."""
    cells, header = table.texts("direction"), table.header("direction")
    words = {cell: re.sub(r"(?<=[a-z])[ _-]", "", cell.casefold()) for cell in set(cells)}
    values = {cell: _WORDS.get(word, whole_number(cell, ".")) for cell, word in words.items()}
    values |= {cell: 1 for cell, word in words.items() if _HEADING.fullmatch(word)}
    for row in (row for row, cell in enumerate(cells) if values[cell] not in (1, -1, 0)):
        cure = f"If the column means something else, pass {option('ignore', [header])}."
        cause = f"is {quoted(cells[row])}, but a direction is 1, -1, or 0 for both ways. {cure}"
        raise table.error(row, f"{quoted(header)} {cause}")
    return np.array([values[cell] for cell in cells])


def _refuse_doubling(table: Table, tail: np.ndarray, head: np.ndarray, rows: np.ndarray) -> None:
    listed = {(tail.item(row), head.item(row)): row for row in rows.tolist()}
    for (start, end), row in listed.items():
        if (end, start) in listed:
            other = table.position(listed[end, start])
            raise table.error(
                row,
                f"this road is two-way, and so is its reverse on {other}, which would double "
                f"both. If each row is one direction, pass {option('two_way', False)}; if they "
                "are two roads, write them in the same direction.",
            )
