"""From a table of links, and perhaps those of nodes and turns, to a `Network`."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from nmjax.traffic import uses
from nmjax.traffic.checks import FACTORS
from nmjax.traffic.ids import listing, number_ends
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.network import Network
from nmjax.traffic.options import option
from nmjax.traffic.reading import errors, tntp
from nmjax.traffic.reading.delimited import TOTALS, check_lines, open_table
from nmjax.traffic.reading.directions import find_sides
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.layouts import LINKS, NETWORK_LAYOUTS
from nmjax.traffic.reading.link_values import LinkValues
from nmjax.traffic.reading.nodes import read_nodes
from nmjax.traffic.reading.request import Request, make_request
from nmjax.traffic.reading.spellings import likely_slips
from nmjax.traffic.reading.table import Table
from nmjax.traffic.reading.turns import with_restricted_nodes, with_turn_table

_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?", re.ASCII)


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
    turns: str | os.PathLike[str] | Any = None,
    ban_unlisted_turns: bool = False,
    closed_zones: bool | None = None,
    centroids: bool | None = None,
    capacity_per_lane: bool | None = None,
    period_hours: float | None = None,
    time_unit: str | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    delay_function: str | None = None,
    b: float | None = None,
    power: float | None = None,
    defaults: Mapping[str, float] | None = None,
    period: str | int | None = None,
    ignore: Iterable[str] | None = None,
) -> Network:
    """Read a road network from a TNTP file, a CSV table or sheet of links, or a data frame.

    The links keep the order of the rows. A broken or ambiguous input raises `ReadError`, a
    `ValueError` that gives the file, the line and the cause. What each file was taken to mean
    goes to the logger `nmjax.traffic`, at the level `INFO`.

    Args:
        path: The file, which may be compressed; or a data frame or dict of columns.
        toll_factor: Time per unit of toll. By default the file's `<TOLL FACTOR>`, or else 0.
        distance_factor: Time per unit of length. By default its `<DISTANCE FACTOR>`, or else 0.
        nodes: A table with the column `node`, and any of `x` and `y`, `through` and `zone_id`.
        two_way: `True` makes every row a road in both directions, and `False` none. By default a
            column such as `two_way` or `direction` decides. The links back follow all the others.
        columns: Your own column names by field, such as `{"capacity": "Kapazität"}`.
        decimal: `"."` or `","`: the decimal mark of numbers that read both ways, like `1,500`.
        encoding: The code page of a file that is not Unicode, such as `"cp1250"`.
        turns: A table of `from_node`, `via_node`, `to_node` and `penalty`, or GMNS's movements.
        ban_unlisted_turns: At each junction that `turns` lists, ban the turns that it does not.
        closed_zones: Whether no route may pass through a zone's nodes. By default, none may pass
            through a centroid, unless every node is one.
        centroids: Whether the node that has a zone's id is its centroid, where none is marked.
        capacity_per_lane: Whether to multiply capacities by the lanes. By default, if the column's
            name says so or the table is GMNS.
        period_hours: The hours of the trips' period, by which hourly capacities are multiplied.
        time_unit: `"s"`, `"min"` or `"h"`: that of the times. By default the header's, or minutes.
        length_unit: `"m"`, `"km"`, `"ft"`, `"yd"` or `"mi"`, for times that come from speeds.
        speed_unit: `"km/h"`, `"mph"`, `"m/s"` or `"ft/s"`, likewise.
        delay_function: `"bpr"`, `"conical"` or `"akcelik"` for all links, whatever the file says.
        b: The delay's first parameter for all links, whatever the file says.
        power: Its second.
        defaults: Values for empty cells, by field, such as `{"speed": 30, "capacity": 900}`.
        period: Which period to take, where rows or numbered columns give several.
        ignore: Columns to leave out on purpose.
    """
    return build_network(make_request(NETWORK_LAYOUTS, locals() | {"links": path}))


def build_network(request: Request) -> Network:
    table, tags = _link_table(request)
    from_node, to_node = table.ids(*LINKS.ids, whole=tags is not None)
    if not 0 < from_node.size <= errors.MAX_LINKS:
        cause = f"has {from_node.size:,} links; a network has from 1 to {errors.MAX_LINKS:,}."
        raise ReadError(f"{table.name} {cause}")
    node_ids, tail, head = number_ends(from_node, to_node)
    # A misspelt name makes a new node, and the network is solved all the same.
    names = Counter([*from_node, *to_node] if node_ids.dtype == object else ())
    for name, near in islice(likely_slips(names), 5):
        row = int(np.argmax((from_node == name) | (to_node == name)))
        warn(f"{table.place(row)}: {name!r} is on this row only. Is it meant to be {near!r}?")
    sides = find_sides(table, tail, head, request.two_way)
    ends = np.column_stack([sides.pick(tail, head), sides.pick(head, tail)])
    declared = {name: tag.value for name, tag in (tags or {}).items()}
    nodes, reader = read_nodes(request, node_ids, declared), LinkValues(table, sides, request)
    points = nodes["coordinates"]
    values = reader.read(np.full((len(ends), 2, 2), np.nan) if points is None else points[ends])
    factors = {}
    for name in FACTORS:
        tag, given = name.upper().replace("_", " "), getattr(request, name)
        if given is None and tag in declared:
            note(f"{table.name}: the {tag.lower()} is {declared[tag]}.")
        factors[name] = declared.get(tag) if given is None else given
    if factors["toll_factor"] is None and values["toll"].any() and not request.has_class_factors:
        cure = f"until {option('toll_factor')} gives the time that a unit of toll is worth"
        warn(f"{table.name} has tolls, but they do not count {cure}.")
    telling = table.telling(LINKS)
    tolls = [key for key in telling if "toll" in table.header(key).casefold()]
    if "toll" in request.chosen.names:
        telling = [key for key in telling if key not in tolls]
    elif tolls and (factors["toll_factor"] or request.has_class_factors):
        raise ReadError(table.complaint(tolls[0]))
    read = table.columns.keys() & LINKS.names.keys() - set(reader.unread)
    table.report("links" if tags is None else "TNTP links", telling, read)
    values |= nodes | {name: value or 0.0 for name, value in factors.items()}
    try:
        ids = _link_ids(table.texts("link_id"), sides.rows)
        network = Network(*node_ids[ends.T], **values, crs=request.crs, link_ids=ids)
    except EntryError as error:
        raise table.error(int(sides.rows[error.index]), error.cause) from None
    _report_uses(table, network)
    if request.turns is not None:
        network = with_turn_table(network, request, reader.time_unit)
    elif request.ban_unlisted_turns:
        raise ValueError(f"{option('ban_unlisted_turns')} needs a table of {option('turns')}.")
    return with_restricted_nodes(network, table)


def _link_table(request: Request) -> tuple[Table, dict[str, tntp.Tag] | None]:
    """The table, and the metadata if it is from a TNTP file."""
    given, tags = request.load(request.links, LINKS.kind), None
    if tntp.is_tntp(source := given):
        tags = tntp.read_tags(source)
        check_lines(source, errors.MAX_LINKS)
        given = tntp.read_links(source, tags, request.chosen)
        if request.capacity_per_lane is None and tntp.says_per_lane(source):
            warn(
                f"{source.name}: a header says that the capacity is per lane, but it is taken "
                "as that of the whole link, as TNTP has it. Multiply it by the lanes, or "
                f"confirm it with {option('capacity_per_lane', False)}."
            )
    table = open_table(given, LINKS, request, errors.MAX_LINKS)
    # A spreadsheet's row of totals may have summed the nodes' ids too.
    if any(uses.label(cell) in TOTALS for cell in table.texts("link_id")[-1:]):
        table = table.take(np.arange(len(table) - 1))
    return table, tags


def _link_ids(cells: list[str], rows: np.ndarray) -> np.ndarray | None:
    """Integers if all are written as such, and otherwise the text as it stands."""
    if all(map(_INTEGER.fullmatch, cells)):
        return np.array([int(cell.partition(".")[0]) for cell in cells], np.int64)[rows]
    return np.array(cells, dtype=object)[rows] if any(cells) else None


def _report_uses(table: Table, network: Network) -> None:
    if named := network._topology.named_uses() - {uses.NOBODY}:
        shut, strange = np.count_nonzero(~network.open_to(uses.CAR)), sorted(named - uses.FAMILIAR)
        note(f"{table.name}: the uses are {listing(sorted(named))}; cars keep off {shut:,} links.")
        if shut and strange and not named & {uses.CAR, "sov"}:
            cause = f"no link names cars among its uses, so they keep off {shut:,} links"
            cure = f"If they are one of {listing(strange)}, say so with {option('use')}"
            warn(f"{table.name}: {cause}. {cure}.")
