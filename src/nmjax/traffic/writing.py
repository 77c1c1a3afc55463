"""Writing link flows as CSV or TNTP."""

import gzip
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from nmjax.core.files import atomic_path
from nmjax.traffic.network import Demand, Network, congestion, link_values

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


class Flows(Protocol):
    """An `Assignment`, as far as it is written."""

    @property
    def flow(self) -> Any: ...

    @property
    def cost(self) -> Any: ...


def write_flows(
    path: str | os.PathLike[str], network: Network, result: Flows, *, decimal: str = "."
) -> None:
    """Write the flow and cost of each link, in link order and to full precision.

    An existing file is replaced only once the new one is complete.

    Args:
        path: Ends in `.csv` for the columns `from_node`, `to_node`, `flow`, `cost` and
            `volume_capacity_ratio`, or in `.tntp` for a TNTP flow file. Add `.gz` to compress.
        network: The network that was assigned.
        result: What `assign` returned.
        decimal: `","` writes CSV with decimal commas and semicolons, for spreadsheets set up so.
    """
    flow = link_values(network, result.flow, "flow")
    cost = link_values(network, result.cost, "cost")
    ends = {"from_node": network.from_node, "to_node": network.to_node}
    if flow_format(path, network) == ".tntp":
        columns = (column.tolist() for column in (*ends.values(), flow, cost))
        _write_rows(path, [("From", "To", "Volume", "Cost"), *zip(*columns, strict=True)], "\t")
    else:
        values = {"flow": flow, "cost": cost, "volume_capacity_ratio": congestion(network, flow)}
        _write_csv(path, ends, values, decimal)


def write_pairs(path: str | os.PathLike[str], demand: Demand, *, decimal: str = ".") -> None:
    """Write a demand as a CSV table of origin, destination and trips."""
    ends = {"origin": demand.origins, "destination": demand.destinations}
    _write_csv(path, ends, {"trips": np.asarray(demand.trips)}, decimal)


def flow_format(path: str | os.PathLike[str], network: Network) -> str:
    """Return `.csv` or `.tntp`, or raise if the flows of `network` cannot go into such a file."""
    suffix = Path(Path(path).name.lower().removesuffix(".gz")).suffix or ".csv"
    if suffix not in (".csv", ".tntp"):
        raise ValueError(f"Cannot write {path}: a flow file's name ends in .csv or .tntp.")
    if suffix == ".tntp" and network.node_ids.dtype == object:
        raise ValueError(
            f"Cannot write {path}: TNTP numbers its nodes, and this network has names such as "
            f"{network.node_ids[-1]!r}. Write a .csv file."
        )
    return suffix


def _write_csv(
    path: str | os.PathLike[str],
    ids: Mapping[str, np.ndarray],
    values: Mapping[str, np.ndarray],
    decimal: str,
) -> None:
    if decimal not in (".", ","):
        raise ValueError(f"The option `decimal` is {decimal!r}, but it must be '.' or ','.")
    columns = [[_id_cell(node_id) for node_id in column.tolist()] for column in ids.values()]
    columns += [[str(x).replace(".", decimal) for x in c.tolist()] for c in values.values()]
    rows = [(*ids, *values), *zip(*columns, strict=True)]
    _write_rows(path, rows, ";" if decimal == "," else ",")


def _write_rows(path: str | os.PathLike[str], rows: list[tuple[Any, ...]], separator: str) -> None:
    text = "".join(separator.join(map(str, row)) + "\n" for row in rows)
    # Spreadsheets take UTF-8 for a legacy code page unless it is marked.
    data = text.encode("ascii" if text.isascii() else "utf-8-sig")
    if Path(path).suffix.lower() == ".gz":
        data = gzip.compress(data, mtime=0)
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


def _id_cell(node_id: int | str) -> str:
    """Text is always quoted, so that it stays one cell whichever separator a reader assumes."""
    if not isinstance(node_id, str):
        return str(node_id)
    guard = "'" if node_id.lstrip(" ").startswith(_FORMULA_STARTS) else ""
    return '"' + guard + node_id.replace('"', '""') + '"'
