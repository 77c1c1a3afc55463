"""The node table: coordinates, zones, and the nodes that no route passes through."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from nmjax.traffic.ids import describe_unknown, find, loose_key
from nmjax.traffic.options import option
from nmjax.traffic.reading import errors, tntp
from nmjax.traffic.reading.delimited import open_table
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.layouts import NODES
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.table import Table
from nmjax.traffic.uses import label


def read_nodes(request: Request, ids: np.ndarray, tags: Mapping[str, Decimal]) -> dict[str, Any]:
    """Arguments for `Network`, from the node table, TNTP's metadata and the options."""
    points, zones, (barred, closed) = None, {}, np.zeros((2, ids.size), bool)
    if request.nodes is not None:
        points, zones, barred, centroid = _read_table(request, ids)
        closed = centroid & ~centroid.all()
    if not zones and "NUMBER OF ZONES" in tags:
        zones = {n: [n] for n in ids[(ids >= 1) & (ids <= int(tags["NUMBER OF ZONES"]))].tolist()}
    if "FIRST THRU NODE" in tags:
        closed |= ids < int(tags["FIRST THRU NODE"])
    if request.closed_zones:
        closed |= np.isin(ids, [node for own in zones.values() for node in own])
    if (closed := closed & (request.closed_zones is not False)).any():
        note(f"No route passes through {closed.sum():,} zone nodes (see {option('closed_zones')}).")
    return {"no_through": ids[barred | closed], "coordinates": points, "zones": zones}


def _read_table(request: Request, node_ids: np.ndarray) -> tuple[Any, ...]:
    """The coordinates, zones, barred nodes and centroids, of the nodes that links touch."""
    given = tntp.as_nodes(request.load(request.nodes, NODES.kind), request.chosen)
    table = open_table(given, NODES, request, errors.MAX_NODES)
    is_of_use = any(field in table for field in ("x", "through", "zone", "centroid"))
    if ("x" in table) != ("y" in table) or not is_of_use:
        raise ReadError(f"{table.name} needs the columns x and y, or through, or zone_id.")
    table.report("nodes", (key for key in table.telling(NODES) if not _is_moot(table, key)))
    [ids] = table.ids("node")
    indices = find(node_ids, ids)
    if not (is_known := indices >= 0).any():
        cause = describe_unknown(node_ids, ids) if ids.size else "It has no rows."
        raise ReadError(f"{table.name} lists none of the network's nodes. {cause}")

    def spread(values: np.ndarray, default: Any) -> np.ndarray:
        result = np.full(node_ids.size, default)
        result[indices[is_known]] = values[is_known]
        differs = is_known & (result[indices] != values) & (result[indices] == result[indices])
        table.refuse(differs, "the node {!r} comes again with other values.", ids.tolist())
        return result

    axes = [table.numbers(axis, blank=np.nan) for axis in ("x", "y")]
    table.refuse(np.isinf(axes).any(axis=0), "a coordinate is infinite.")
    points = np.column_stack([spread(values, np.nan) for values in axes]) if "x" in table else None
    barred = ~table.flags("through", blank=True)
    # A misspelt zone would stay open to through traffic in silence.
    for row in np.flatnonzero(barred & ~is_known)[:1].tolist():
        warn(f"{table.place(row)}: {describe_unknown(node_ids, ids[row : row + 1])}")
    zone_ids, zone, centroid = _zones(table, ids.tolist(), request.centroids)
    zones: dict[Any, list[Any]] = {zone_id: [] for zone_id in zone_ids}
    for node in np.flatnonzero((zone := spread(zone, -1)) >= 0).tolist():
        zones[zone_ids[zone[node]]].append(node_ids.item(node))
    # The user's own column has the last word on which nodes are closed.
    return points, zones, spread(barred, False), spread(centroid & ("through" not in table), False)


def _is_moot(table: Table, key: str) -> bool:
    """Whether it is a column of zones that does not count, or only repeats the nodes' ids."""
    cells = zip(table.texts(key), table.texts("node"), strict=True)
    repeats = all(zone in ("", "0", node) for zone, node in cells)
    return table.header(key).casefold().startswith(("zone", "taz")) and ("zone" in table or repeats)


def _zones(table: Table, nodes: list[Any], by_id: bool | None) -> tuple[list[Any], Any, Any]:
    """The zones' ids; each row's position among them, or -1; and whether it is a centroid.

    GMNS gives every node the zone that it lies in, and has no centroids. In GMNS_Plus only the
    centroids have a zone, which is their own id. For a mixture of the two, `by_id` must decide.
    """
    centroid = np.array([label(cell) == "centroid" for cell in table.texts("node_type")], bool)
    centroid |= table.flags("centroid", blank=False)
    rows = np.flatnonzero([bool(cell) for cell in table.texts("zone")])
    given = table.take(rows).ids("zone")[0].tolist() if rows.size else []
    own = dict(zip(rows.tolist(), given, strict=True))
    if [nodes[row] for row, zone in own.items() if loose_key(zone) == 0] != [0]:
        own = {row: zone for row, zone in own.items() if loose_key(zone) != 0}  # 0 is no zone.
    zone_ids = {loose_key(zone): zone for zone in own.values()}
    at_home = sum(loose_key(nodes[row]) == loose_key(zone) for row, zone in own.items())
    if by_id is None and not centroid.any() and len(zone_ids) < 2 * at_home < 2 * len(own):
        raise ReadError(
            f"{table.name}: {at_home:,} of {len(zone_ids):,} zones hold a node of their own id. If "
            f"those are centroids, pass {option('centroids', True)}. If trips use all the nodes of "
            f"a zone, pass {option('centroids', False)}."
        )
    if by_id or (by_id is None and not centroid.any() and at_home == len(own) > 0):
        keys = enumerate(map(loose_key, nodes))
        namesakes = {row: zone_ids[key] for row, key in keys if key in zone_ids}
        own, centroid[list(namesakes)] = own | namesakes, True
    own = {row: nodes[row] for row in np.flatnonzero(centroid).tolist()} | own
    with_centroid = {zone for row, zone in own.items() if centroid[row]}
    own = {row: zone for row, zone in own.items() if centroid[row] or zone not in with_centroid}
    position = {z: i for i, z in enumerate(dict.fromkeys([*zone_ids.values(), *own.values()]))}
    if position:
        note(f"{table.name}: {len(position):,} zones, with {centroid.sum():,} centroids.")
    zone = np.array([position.get(own.get(row), -1) for row in range(len(nodes))])
    return list(position), zone, centroid
