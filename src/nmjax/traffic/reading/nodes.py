"""The node table: coordinates, zones, and the nodes that no route passes through."""

import re
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.ids import describe_unknown, find, loose_key
from nmjax.traffic.reading import errors, tntp, unused
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.layouts import NODES
from nmjax.traffic.reading.request import Request, is_path
from nmjax.traffic.reading.source import load
from nmjax.traffic.reading.table import Table
from nmjax.traffic.uses import label

_NAMESAKE_SHARE = 0.9


class Nodes(NamedTuple):
    """What is known of each node of the network."""

    through: np.ndarray
    centroid: np.ndarray
    coordinates: np.ndarray | None = None
    zones: dict[Any, list[Any]] | None = None


def read_nodes(given: Any, node_ids: np.ndarray, request: Request) -> Nodes:
    """Read the table of these nodes. Those that no link touches are ignored."""
    if is_path(given):
        given = load(given, NODES.kind, request.encoding)
        if tntp.is_node_file(given):
            given = tntp.read_nodes(given, request.about(NODES))
    table = request.table(given, NODES, errors.MAX_NODES)
    table.settle_rivals()
    fields = table.columns.keys()
    if len(fields & {"x", "y"}) == 1 or not fields & {"x", "through", "zone", "centroid"}:
        raise ReadError(f"{table.name} needs the columns x and y, or through, or zone_id.")
    table.note_columns("nodes")
    [ids] = table.ids("node")
    unused.warn_of(table, (key for key in unused.telling(table) if not _is_moot(table, key)))
    indices = find(node_ids, ids)
    rows = np.flatnonzero(indices >= 0)
    if rows.size == 0:
        cause = describe_unknown(node_ids, ids) if ids.size else "It has no rows."
        raise ReadError(f"{table.name} lists none of the network's nodes. {cause}")

    def spread(values: np.ndarray, default: Any) -> np.ndarray:
        result = np.full(node_ids.size, default)
        result[indices[rows]] = values[rows]
        kept = result[indices[rows]]
        for row in rows[(kept != values[rows]) & (kept == kept)][:1].tolist():
            raise table.error(row, f"the node {ids.item(row)!r} comes again with other values.")
        return result

    coordinates, through = None, np.ones(ids.size, bool)
    if "x" in fields:
        axes = [table.numbers(axis, blank=np.nan) for axis in ("x", "y")]
        for row in np.flatnonzero(np.isinf(axes).any(axis=0))[:1].tolist():
            raise table.error(row, "a coordinate is infinite.")
        coordinates = np.column_stack([spread(values, np.nan) for values in axes])
    if "through" in fields:
        through = table.flags("through", blank=True)
        # A misspelt zone would stay open to through traffic in silence.
        for row in np.flatnonzero(~through & (indices < 0))[:1].tolist():
            warn(f"{table.place(row)}: {describe_unknown(node_ids, ids[row : row + 1])}")

    zone_ids, zone, centroid = _zones(table, ids)
    zones: dict[Any, list[Any]] = {zone_id: [] for zone_id in zone_ids}
    for node, position in enumerate(spread(zone, -1).tolist()):
        if position >= 0:
            zones[zone_ids[position]].append(node_ids.item(node))
    # The user's own column has the last word on which nodes are closed.
    centroid = spread(centroid & ("through" not in fields), False)
    return Nodes(spread(through, True), centroid, coordinates, zones or None)


def _is_moot(table: Table, key: str) -> bool:
    """Whether a column of zones is not the one that counts, or only repeats the nodes' ids."""
    if re.search("penalt|delay", table.header(key).casefold()):
        return False
    cells = zip(table.texts(key), table.texts("node"), strict=True)
    return "zone" in table.columns or all(zone in ("", "0", node) for zone, node in cells)


def _zones(table: Table, ids: np.ndarray) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The zones' ids; each row's position among them, or -1; and whether it is a centroid.

    GMNS gives every node the zone that it lies in. Trips use all of a zone's nodes only if it has
    no centroid: none so marked, nor one that has the zone's id where that is the custom.
    """
    centroid = np.array([label(cell) == "centroid" for cell in table.texts("node_type")], bool)
    if "centroid" in table.columns:
        centroid |= table.flags("centroid", blank=False)
    nodes = ids.tolist()
    own: dict[int, Any] = {}
    if "zone" in table.columns:
        cells = table.texts("zone")
        rows = np.flatnonzero([bool(cell) for cell in cells])
        own = dict(zip(rows.tolist(), table.take(rows).ids("zone")[0].tolist(), strict=True))
        if [nodes[row] for row, zone in own.items() if loose_key(zone) == 0] != [0]:
            own = {row: zone for row, zone in own.items() if loose_key(zone) != 0}  # 0 is no zone.
    zone_ids = list(dict.fromkeys(own.values()))

    row_of = {loose_key(node): row for row, node in enumerate(nodes)} if own else {}
    namesakes = {zone: row_of[loose_key(zone)] for zone in zone_ids if loose_key(zone) in row_of}
    at_home = sum(own.get(row) == zone for zone, row in namesakes.items())
    is_custom = at_home >= _NAMESAKE_SHARE * len(zone_ids) > 0
    # With few zones, a shared id may be chance. It is not, if the node is the zone's only one.
    if is_custom and not centroid.any() and (len(own) == len(zone_ids) or len(zone_ids) >= 10):
        centroid[list(namesakes.values())] = True
    for row in np.flatnonzero(centroid).tolist():
        if is_custom or row not in own:
            own[row] = nodes[row]
    with_centroid = {zone for row, zone in own.items() if centroid[row]}
    own = {row: zone for row, zone in own.items() if centroid[row] or zone not in with_centroid}

    position = {zone: index for index, zone in enumerate(dict.fromkeys([*zone_ids, *own.values()]))}
    zone = np.full(ids.size, -1)
    zone[list(own)] = [position[zone_id] for zone_id in own.values()]
    if position:
        note(
            f"{table.name}: {len(position):,} zones, whose trips start and end at {len(own):,} "
            f"nodes; {centroid.sum():,} of these are centroids."
        )
    return list(position), zone, centroid
