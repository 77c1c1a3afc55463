"""From a table of links, and perhaps one of nodes, to a `Network`."""

import os
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from nmjax.traffic.ids import describe_unknown, find, number_ends
from nmjax.traffic.network import LINK_VALUES, EntryError, Network
from nmjax.traffic.reading import delimited, errors, tntp
from nmjax.traffic.reading.columns import LINKS, NODES, check_options
from nmjax.traffic.reading.errors import ReadError, warn
from nmjax.traffic.reading.source import load
from nmjax.traffic.reading.spellings import likely_slips
from nmjax.traffic.reading.table import Table, from_frame


def read_network(
    path: str | os.PathLike[str] | Any,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    *,
    nodes: str | os.PathLike[str] | Any = None,
    two_way: bool | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a road network from a TNTP file, a CSV table of links, or a data frame.

    The links keep the order of the rows. A broken or ambiguous input raises `ReadError`, a
    `ValueError` that gives the file, the line and the cause.

    Args:
        path: The file, which may be compressed; or a data frame or dict of columns.
        toll_factor: Time per unit of toll. By default the file's `<TOLL FACTOR>`, or else 0.
        distance_factor: Time per unit of length. By default its `<DISTANCE FACTOR>`, or else 0.
        nodes: A file or data frame with the columns `node`, `x` and `y`, and perhaps `through`.
        two_way: `True` makes every row a road in both directions, and `False` none. By default a
            column `two_way` or `one_way` decides. The links back follow all the others.
        columns: Your own column names by field, such as `{"capacity": "Kapazität"}`.
        decimal: `"."` or `","`: the decimal mark of numbers that read both ways, like `1,500`.
        encoding: The code page of a file that is not Unicode, such as `"cp1250"`.
    """
    chosen = check_options(columns, decimal, LINKS, NODES)
    table, tags, is_tntp = _link_table(path, chosen, encoding)
    table.settle_mark(LINKS.ids, decimal)
    from_node, to_node = table.ids(*LINKS.ids, whole=is_tntp)
    if not 0 < from_node.size <= errors.MAX_LINKS:
        cause = f"has {from_node.size:,} links; a network has from 1 to {errors.MAX_LINKS:,}."
        raise ReadError(f"{table.name} {cause}")
    values = {
        field: table.numbers(field, blank=0.0 if field in ("length", "toll") else None)
        for field in LINK_VALUES
        if field in table.columns
    }
    if toll_factor is None and "TOLL FACTOR" not in tags and np.any(values.get("toll", 0)):
        warn(
            f"{table.name} has tolls, but they do not count until the option `toll_factor` gives "
            "the time that a unit of toll is worth."
        )
    declared = {name: float(tag.value) for name, tag in tags.items()}
    factors = {
        "toll_factor": declared.get("TOLL FACTOR", 0.0) if toll_factor is None else toll_factor,
        "distance_factor": (
            declared.get("DISTANCE FACTOR", 0.0) if distance_factor is None else distance_factor
        ),
    }
    node_ids, tail, head = number_ends(from_node, to_node)
    if node_ids.dtype == object:
        _warn_of_slips(table, from_node, to_node)
    through = np.ones(node_ids.size, dtype=bool)
    if "FIRST THRU NODE" in tags:
        through = node_ids >= int(tags["FIRST THRU NODE"].value)
    coordinates = None
    if nodes is not None:
        node_table = _node_table(nodes, chosen, encoding)
        node_table.settle_mark(NODES.ids, decimal)
        coordinates, through = _node_values(node_table, node_ids, through)
    back = _two_way_rows(table, tail, head, two_way)
    rows = np.concatenate([np.arange(tail.size), back])
    try:
        return Network(
            np.concatenate([from_node, to_node[back]]),
            np.concatenate([to_node, from_node[back]]),
            **{field: column[rows] for field, column in values.items()},
            **factors,
            no_through=node_ids[~through],
            coordinates=coordinates,
        )
    except EntryError as error:
        raise table.error(int(rows[error.index]), error.cause) from None


def _link_table(
    path: Any, chosen: Mapping[str, str], encoding: str | None
) -> tuple[Table, dict[str, tntp.Tag], bool]:
    if not isinstance(path, str | os.PathLike):
        return from_frame(path, LINKS, chosen), {}, False
    source = load(path, LINKS.kind, encoding)
    if tntp.is_tntp(source):
        tags = tntp.read_tags(source)
        return tntp.read_links(source, tags, chosen), tags, True
    header, _ = delimited.find_header(source, LINKS, chosen)
    return delimited.read_table(source, LINKS, header, chosen), {}, False


def _warn_of_slips(table: Table, from_node: np.ndarray, to_node: np.ndarray) -> None:
    """A misspelt name makes a new node, and the network is solved all the same."""
    for name, near in islice(likely_slips(Counter([*from_node, *to_node])), 5):
        row = int(np.argmax((from_node == name) | (to_node == name)))
        warn(f"{table.place(row)}: {name!r} is on this row only. Is it meant to be {near!r}?")


def _two_way_rows(
    table: Table, tail: np.ndarray, head: np.ndarray, two_way: bool | None
) -> np.ndarray:
    """The rows that also stand for a link in the other direction."""
    if two_way is None and "two_way" in table.columns:
        marked = table.flags("two_way", blank=False)
    elif two_way is None and "one_way" in table.columns:
        marked = ~table.flags("one_way", blank=False)
    else:
        marked = np.full(tail.size, bool(two_way))
    rows = np.flatnonzero(marked & (tail != head))
    listed = {(tail.item(row), head.item(row)): row for row in rows.tolist()}
    for (start, end), row in listed.items():
        if (end, start) in listed:
            other = table.position(listed[end, start])
            raise table.error(
                row,
                f"this road is two-way, and so is its reverse on {other}, which would double "
                "both. If each row is one direction, switch the option `two_way` off; if they are "
                "two roads, write them in the same direction.",
            )
    return rows


def _node_table(nodes: Any, chosen: Mapping[str, str], encoding: str | None) -> Table:
    if not isinstance(nodes, str | os.PathLike):
        return from_frame(nodes, NODES, chosen)
    source = load(nodes, NODES.kind, encoding)
    if tntp.is_node_file(source):
        return tntp.read_nodes(source, chosen)
    header, _ = delimited.find_header(source, NODES, chosen)
    return delimited.read_table(source, NODES, header, chosen)


def _node_values(
    table: Table, node_ids: np.ndarray, through: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """The coordinates and the through flags of the network's nodes. Other nodes are ignored."""
    fields = table.columns.keys()
    if fields & {"x", "y"} != {"x", "y"} and (fields & {"x", "y"} or "through" not in fields):
        raise ReadError(f"{table.name} needs the columns x and y, or the column through.")
    [ids] = table.ids("node")
    indices = find(node_ids, ids)
    rows = np.flatnonzero(indices >= 0)
    if rows.size == 0:
        cause = describe_unknown(node_ids, ids) if ids.size else "It has no rows."
        raise ReadError(f"{table.name} lists none of the network's nodes. {cause}")

    def spread(values: np.ndarray, default: np.ndarray) -> np.ndarray:
        result = default.copy()
        result[indices[rows]] = values[rows]
        kept = result[indices[rows]]
        for row in rows[(kept != values[rows]) & (kept == kept)][:1].tolist():
            raise table.error(row, f"the node {ids.item(row)!r} comes again with other values.")
        return result

    coordinates = None
    if "x" in fields:
        axes = [table.numbers(axis, blank=np.nan) for axis in ("x", "y")]
        for row in np.flatnonzero(np.isinf(axes).any(axis=0))[:1].tolist():
            raise table.error(row, "a coordinate is infinite.")
        unknown = np.full(node_ids.size, np.nan)
        coordinates = np.column_stack([spread(values, unknown) for values in axes])
    if "through" in fields:
        flags = table.flags("through", blank=True)
        # A misspelt zone would stay open to through traffic in silence.
        for row in np.flatnonzero(~flags & (indices < 0))[:1].tolist():
            warn(f"{table.place(row)}: {describe_unknown(node_ids, ids[row : row + 1])}")
        through = through & spread(flags, through)
    return coordinates, through
