"""From a table of links, and perhaps those of nodes and turns, to a `Network`."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from nmjax.traffic import uses
from nmjax.traffic.checks import FACTORS
from nmjax.traffic.ids import listing, number_ends
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.network import Network
from nmjax.traffic.options import option
from nmjax.traffic.reading import errors, tntp, unused
from nmjax.traffic.reading.delimited import TOTALS
from nmjax.traffic.reading.directions import find_sides
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.layouts import LINKS, MOVEMENTS, NODES, TURNS
from nmjax.traffic.reading.link_ids import read_link_ids
from nmjax.traffic.reading.link_values import LinkValues, Meaning
from nmjax.traffic.reading.nodes import Nodes, read_nodes
from nmjax.traffic.reading.request import Request, check_lines, is_path, make_request
from nmjax.traffic.reading.source import load
from nmjax.traffic.reading.spellings import likely_slips
from nmjax.traffic.reading.table import Table
from nmjax.traffic.reading.turns import TurnMeaning, with_restricted_nodes, with_turn_table
from nmjax.traffic.reading.units import stated_units

NETWORK_LAYOUTS = (LINKS, NODES, TURNS, MOVEMENTS)
_MEANING_OPTIONS = ("capacity_per_lane", "delay_function", "b", "power", "defaults")
_ROAD_OPTIONS = ("nodes", "turns", *FACTORS, "two_way", "closed_zones", "ban_unlisted_turns")


@dataclass(frozen=True)
class Roads:
    """The tables of a network, as paths, data frames or `Table`s, and what is known of them."""

    links: Any
    nodes: Any = None
    turns: Any = None
    meaning: Meaning = field(default_factory=Meaning)
    toll_factor: float | None = None
    distance_factor: float | None = None
    two_way: bool | None = None
    closed_zones: bool | None = None
    ban_unlisted_turns: bool = False
    ban_u_turns: bool = False  # Those that `turns` does not list.
    crs: str | None = None
    has_class_factors: bool = False  # Whether tolls may count through a class's own factor.

    @classmethod
    def from_options(cls, links: Any, options: Mapping[str, Any]) -> "Roads":
        """From those of `options` that are arguments of `read_network`."""
        names = "length_unit", "speed_unit"
        units = stated_units(*((options[name], option(name)) for name in names))
        meaning = Meaning(units, **{name: options[name] for name in _MEANING_OPTIONS})
        return cls(links, meaning=meaning, **{name: options[name] for name in _ROAD_OPTIONS})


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
    capacity_per_lane: bool | None = None,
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
        capacity_per_lane: Whether to multiply capacities by the lanes. By default, if the column's
            name says so or the table is GMNS.
        length_unit: `"m"`, `"km"`, `"ft"`, `"yd"` or `"mi"`, for times that come from speeds.
        speed_unit: `"km/h"`, `"mph"`, `"m/s"` or `"ft/s"`, likewise. Such times are in minutes.
        delay_function: `"bpr"`, `"conical"` or `"akcelik"` for all links, whatever the file says.
        b: The delay's first parameter for all links, whatever the file says.
        power: Its second.
        defaults: Values for empty cells, by field, such as `{"speed": 30, "capacity": 900}`.
        period: Which period to take, where rows or numbered columns give several.
        ignore: Columns to leave out on purpose.
    """
    roads = Roads.from_options(path, locals())
    request = make_request(NETWORK_LAYOUTS, columns, ignore, decimal, encoding, period)
    return build_network(roads, request)


def build_network(roads: Roads, request: Request) -> Network:
    table, tags = _link_table(roads, request)
    from_node, to_node = table.ids(*LINKS.ids, whole=tags is not None)
    if not 0 < from_node.size <= errors.MAX_LINKS:
        cause = f"has {from_node.size:,} links; a network has from 1 to {errors.MAX_LINKS:,}."
        raise ReadError(f"{table.name} {cause}")
    declared = {name: tag.value for name, tag in (tags or {}).items()}
    node_ids, tail, head = number_ends(from_node, to_node)
    if node_ids.dtype == object:
        _warn_of_slips(table, from_node, to_node)
    sides = find_sides(table, tail, head, roads.two_way)
    tail, head = sides.pick(tail, head), sides.pick(head, tail)
    nodes = _nodes(roads, node_ids, declared, request)
    ends = None if nodes.coordinates is None else nodes.coordinates[np.column_stack([tail, head])]
    reader = LinkValues(table, sides, roads.meaning)
    values, link_ids = reader.read(ends), read_link_ids(table)
    unread = [] if reader.uses_speed else [key for key in table.columns if key.startswith("speed")]
    table.note_columns("links" if tags is None else "TNTP links", unread)
    factors = _factors(roads, table, declared, values["toll"])
    _check_unused(table, request, bool(factors["toll_factor"]) or roads.has_class_factors)
    try:
        network = Network(
            node_ids[tail],
            node_ids[head],
            **values,
            **factors,
            no_through=node_ids[~nodes.through],
            coordinates=nodes.coordinates,
            crs=roads.crs,
            link_ids=None if link_ids is None else link_ids[sides.rows],
            zones=nodes.zones,
        )
    except EntryError as error:
        raise table.error(int(sides.rows[error.index]), error.cause) from None
    _report_uses(table, network)
    if roads.turns is not None:
        reading = TurnMeaning(roads.ban_unlisted_turns, reader.time_unit, roads.meaning.use_groups)
        network = with_turn_table(network, roads.turns, request, reading)
        if roads.ban_u_turns:
            note("The project does not allow U-turns, so those that it does not list are banned.")
            network = network.without_u_turns()
    elif roads.ban_unlisted_turns:
        raise ValueError(f"{option('ban_unlisted_turns')} needs a table of {option('turns')}.")
    return with_restricted_nodes(network, table)


def _link_table(roads: Roads, request: Request) -> tuple[Table, dict[str, tntp.Tag] | None]:
    """The table, and the metadata if it is from a TNTP file."""
    given, tags = roads.links, None
    if is_path(given):
        given = source = load(given, LINKS.kind, request.encoding)
        if tntp.is_tntp(source):
            tags = tntp.read_tags(source)
            check_lines(source, errors.MAX_LINKS)
            given = tntp.read_links(source, tags, request.about(LINKS))
            if roads.meaning.capacity_per_lane is None and tntp.says_per_lane(source):
                warn(
                    f"{source.name}: a header says that the capacity is per lane, but it is taken "
                    "as that of the whole link, as TNTP has it. Multiply it by the lanes, or "
                    f"confirm it with {option('capacity_per_lane', False)}."
                )
    table = request.table(given, LINKS, errors.MAX_LINKS)
    # A spreadsheet's row of totals may have summed the nodes' ids too.
    if any(uses.label(cell) in TOTALS for cell in table.texts("link_id")[-1:]):
        table = table.take(np.arange(len(table) - 1))
    table.settle_rivals()
    return table, tags


def _nodes(
    roads: Roads, node_ids: np.ndarray, declared: Mapping[str, Decimal], request: Request
) -> Nodes:
    """The nodes, with `through` as TNTP's metadata, the node table and the options leave it."""
    nodes = Nodes(np.ones(node_ids.size, bool), np.zeros(node_ids.size, bool))
    if roads.nodes is not None:
        nodes = read_nodes(roads.nodes, node_ids, request)
    through, zones = nodes.through, nodes.zones
    if zones is None and "NUMBER OF ZONES" in declared:
        numbered = node_ids[(node_ids >= 1) & (node_ids <= int(declared["NUMBER OF ZONES"]))]
        zones = {node: [node] for node in numbered.tolist()}
    closed = nodes.centroid & ~nodes.centroid.all()
    if "FIRST THRU NODE" in declared:
        closed = closed | (node_ids < int(declared["FIRST THRU NODE"]))
    if roads.closed_zones:
        members = {node for each in (zones or {}).values() for node in each}
        closed = closed | np.array([node in members for node in node_ids.tolist()])
    if roads.closed_zones is not False and closed.any():
        through = through & ~closed
        note(f"No route passes through {closed.sum():,} zone nodes (see {option('closed_zones')}).")
    return nodes._replace(through=through, zones=zones or None)


def _factors(
    roads: Roads, table: Table, declared: Mapping[str, Decimal], toll: np.ndarray
) -> dict[str, Any]:
    factors = {"toll_factor": roads.toll_factor, "distance_factor": roads.distance_factor}
    for name, value in factors.items():
        tag = name.upper().replace("_", " ")
        if value is None and tag in declared:
            factors[name] = float(declared[tag])
            note(f"{table.name}: the {tag.lower()} is {declared[tag]}.")
    if factors["toll_factor"] is None and toll.any() and not roads.has_class_factors:
        warn(
            f"{table.name} has tolls, but they do not count until {option('toll_factor')} gives "
            "the time that a unit of toll is worth."
        )
    return {name: 0.0 if value is None else value for name, value in factors.items()}


def _check_unused(table: Table, request: Request, tolls_count: bool) -> None:
    for key in unused.telling(table):
        is_toll = "toll" in table.header(key).casefold()
        if is_toll and "toll" in request.chosen.names:
            continue
        if is_toll and tolls_count:
            raise ReadError(unused.complaint(table, key))
        warn(unused.complaint(table, key))


def _report_uses(table: Table, network: Network) -> None:
    named = network._topology.named_uses() - {uses.NOBODY}
    if not named:
        return
    shut = np.count_nonzero(~network.open_to(uses.CAR))
    note(f"{table.name}: the uses are {listing(sorted(named))}; {shut:,} links are closed to cars.")
    strange = sorted(named - uses.FAMILIAR)
    if shut and strange and not named & {uses.CAR, "sov"}:
        warn(
            f"{table.name}: no link names cars among its uses, so they keep off {shut:,} links. If "
            f"they are one of {listing(strange)}, give their class that name or {option('use')}."
        )


def _warn_of_slips(table: Table, from_node: np.ndarray, to_node: np.ndarray) -> None:
    """A misspelt name makes a new node, and the network is solved all the same."""
    for name, near in islice(likely_slips(Counter([*from_node, *to_node])), 5):
        row = int(np.argmax((from_node == name) | (to_node == name)))
        warn(f"{table.place(row)}: {name!r} is on this row only. Is it meant to be {near!r}?")
