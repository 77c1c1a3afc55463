"""Writing link flows as CSV, TNTP or GeoJSON, and turning flows as CSV."""

import json
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from nmjax.traffic.checks import link_values
from nmjax.traffic.network import Network, congestion
from nmjax.traffic.options import option
from nmjax.traffic.result import Assignment
from nmjax.traffic.writing.files import format_of, write_csv, write_text

_LARGEST_EXACT = 2**53  # Programs read JSON's numbers as float64.


class Flows(Protocol):
    """An `Assignment`, as far as it must be written."""

    @property
    def flow(self) -> Any: ...

    @property
    def cost(self) -> Any: ...


def write_flows(
    path: str | os.PathLike[str],
    network: Network,
    result: Flows,
    *,
    decimal: str = ".",
    more: Mapping[str, Any] | None = None,
) -> None:
    """Write the flow and cost of each link, in link order and to full precision.

    The columns are `from_node`, `to_node`, `flow`, `cost` and `volume_capacity_ratio`; then
    `link_id` if the network has ids, and `flow_NAME` in vehicles for each of several classes. An
    existing file is replaced only once the new one is complete.

    Args:
        path: Ends in `.csv`, in `.geojson` for a line between each link's nodes, or in `.tntp` for
            a TNTP flow file, which has only the first four columns. Add `.gz` to compress.
        network: The network that was assigned.
        result: What `assign` returned.
        decimal: `","` writes CSV with decimal commas and semicolons, for spreadsheets set up so.
        more: Further columns by name, each with a number for each link.
    """
    flow = link_values(network, result.flow, "flow")
    columns = {"from_node": network.from_node, "to_node": network.to_node, "flow": flow}
    columns["cost"] = link_values(network, result.cost, "cost")
    suffix = flow_format(path, network)
    if suffix == ".tntp":
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        lines = (
            "\t".join(map(str, row)) + "\n" for row in (("From", "To", "Volume", "Cost"), *rows)
        )
        write_text(path, lines)
        return
    columns["volume_capacity_ratio"] = congestion(network, flow)
    if network.link_ids is not None:
        columns["link_id"] = network.link_ids
    by_class = getattr(result, "class_flow", {})
    if len(by_class) > 1 or not all(np.array_equal(own, flow) for own in by_class.values()):
        columns |= {
            f"flow_{name}": link_values(network, own, name) for name, own in by_class.items()
        }
    columns |= {name: link_values(network, own, name) for name, own in (more or {}).items()}
    if suffix == ".csv":
        write_csv(path, columns, decimal)
    else:
        write_text(path, _geojson(path, network, columns))


def write_turns(
    path: str | os.PathLike[str], network: Network, result: Assignment, *, decimal: str = "."
) -> None:
    """Write each movement that carries flow as a row of CSV.

    The columns are `from_node`, `via_node`, `to_node` and `flow`, and then `ib_link_id` and
    `ob_link_id` if the network has ids. The arguments are those of `write_flows`.
    """
    format_of(path, "turns", [".csv"])
    link_values(network, result.flow, "flow")
    in_link, out_link, flow = result.turns()
    columns = {"from_node": network.from_node[in_link], "via_node": network.to_node[in_link]}
    columns |= {"to_node": network.to_node[out_link], "flow": flow}
    if network.link_ids is not None:
        columns |= {
            "ib_link_id": network.link_ids[in_link],
            "ob_link_id": network.link_ids[out_link],
        }
    write_csv(path, columns, decimal)


def flow_format(path: str | os.PathLike[str], network: Network) -> str:
    """Return the format's suffix, or raise if the flows of `network` cannot go into such a file."""
    suffix = format_of(path, "flows", [".csv", ".tntp", ".geojson"])
    if suffix == ".tntp" and network.node_ids.dtype == object:
        raise ValueError(
            f"Cannot write {path}: TNTP numbers its nodes, and this network has names such as "
            f"{network.node_ids[-1]!r}. Write a .csv file."
        )
    points = network.coordinates
    if suffix == ".geojson" and (points is None or not np.isfinite(points).all(axis=1).any()):
        raise ValueError(
            f"Cannot write {path}: GeoJSON needs coordinates. Give a table of node, x and y with "
            f"{option('nodes')} when the network is read."
        )
    return suffix


def _geojson(
    path: str | os.PathLike[str], network: Network, columns: dict[str, np.ndarray]
) -> Iterator[str]:
    points = np.asarray(network.coordinates)
    code = re.fullmatch(r"EPSG:(\d+)", network.crs or "", re.IGNORECASE)
    head: dict[str, Any] = {"type": "FeatureCollection"}
    if code and code[1] != "4326":
        # RFC 7946 knows only degrees, but GDAL and QGIS follow this member of its forerunner.
        head["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code[1]}"}}
    elif np.any(np.abs(points) > (180, 90)):
        warnings.warn(
            f"The coordinates in {path} are not longitudes and latitudes, and have no EPSG code. "
            "Set their reference system in the program that opens it.",
            stacklevel=4,
        )
    yield json.dumps(head)[:-1] + ', "features": ['
    lines = np.stack([points[network.tail], points[network.head]], axis=1)
    values = zip(*map(_as_json, columns.values()), strict=True)
    for index, (line, row) in enumerate(zip(lines, values, strict=True)):
        shape = {"type": "LineString", "coordinates": line.tolist()}
        feature = {
            "type": "Feature",
            "geometry": shape if np.isfinite(line).all() else None,
            "properties": dict(zip(columns, row, strict=True)),
        }
        yield ",\n"[index == 0 :] + json.dumps(feature, ensure_ascii=False)
    yield "\n]}\n"


def _as_json(column: np.ndarray) -> list[Any]:
    if column.dtype.kind == "f":
        return [value if math.isfinite(value) else None for value in column.tolist()]
    if column.dtype.kind == "i" and np.any((column > _LARGEST_EXACT) | (column < -_LARGEST_EXACT)):
        return list(map(str, column.tolist()))
    return column.tolist()
