"""From the rows of a link table to one-way links."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import note, quoted
from nmjax.traffic.reading.numerals import whole_number
from nmjax.traffic.reading.table import Table

_WORDS = {"ab": 1, "ba": -1, "both": 0, "": 1}
_COMPASS = {
    point + ending
    for point in ("n", "s", "e", "w", "ne", "nw", "se", "sw", "north", "south", "east", "west")
    for ending in ("", "b", "bound")
}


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
    marked = np.full(tail.size, bool(two_way))
    if two_way is None and "two_way" in table.columns:
        marked = table.flags("two_way", blank=False)
    elif two_way is None and "one_way" in table.columns:
        marked = ~table.flags("one_way", blank=False)
    elif two_way is None and "directed" in table.columns:
        marked = ~table.flags("directed", blank=True)
    # Tables with a direction list each road once, so there a second one is a parallel road.
    _refuse_doubling(table, tail, head, np.flatnonzero(marked & (tail != head)))
    if two_way is None:
        marked |= direction == 0
    back = np.flatnonzero(marked & (tail != head))
    if back.size or np.any(direction < 0):
        note(f"{table.name}: {back.size:,} rows are two-way, {np.sum(direction < 0):,} reversed.")
    rows = np.concatenate([np.arange(tail.size), back])
    return Sides(rows, np.concatenate([direction < 0, direction[back] >= 0]))


def _direction(table: Table) -> np.ndarray:
    """1 from the first node to the second, -1 from the second to the first, and 0 both ways."""
    cells = table.texts("direction")
    if {cell.casefold() for cell in set(cells)} <= _COMPASS | {""}:
        return np.ones(len(cells), int)
    values = {cell: _WORDS.get(cell.casefold(), whole_number(cell, ".")) for cell in set(cells)}
    for row in (row for row, cell in enumerate(cells) if values[cell] not in (1, -1, 0)):
        header = table.header("direction")
        raise table.error(
            row,
            f"{quoted(header)} is {quoted(cells[row])}, but a direction is 1, -1, or 0 for both "
            f"ways. If the column means something else, pass {option('ignore', [header])}.",
        )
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
