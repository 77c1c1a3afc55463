"""Writing link flows as CSV or TNTP."""

import codecs
import gzip
import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from nmjax.core.files import atomic_path
from nmjax.traffic.network import Network, link_values, saturation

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
    if decimal not in (".", ","):
        raise ValueError(f"The option `decimal` is {decimal!r}, but it must be '.' or ','.")
    flow, cost = (
        link_values(network, result.flow, "flow"),
        link_values(network, result.cost, "cost"),
    )
    if flow_format(path, network) == ".tntp":
        data = _tntp(network, flow, cost)
    else:
        data = _csv(network, flow, cost, decimal)
    if Path(path).suffix.lower() == ".gz":
        data = gzip.compress(data, mtime=0)
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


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


def _tntp(network: Network, flow: np.ndarray, cost: np.ndarray) -> bytes:
    columns = (network.from_node, network.to_node, flow, cost)
    rows = [("From", "To", "Volume", "Cost"), *zip(*(c.tolist() for c in columns), strict=True)]
    return "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()


def _csv(network: Network, flow: np.ndarray, cost: np.ndarray, decimal: str) -> bytes:
    separator = ";" if decimal == "," else ","
    ids = np.array([_id_cell(node_id) for node_id in network.node_ids.tolist()], dtype=object)
    numbers = [
        [str(value).replace(".", decimal) for value in column.tolist()]
        for column in (flow, cost, saturation(network, flow))
    ]
    header = ("from_node", "to_node", "flow", "cost", "volume_capacity_ratio")
    rows = [header, *zip(ids[network.tail], ids[network.head], *numbers, strict=True)]
    text = "".join(separator.join(row) + "\n" for row in rows)
    # Spreadsheets take UTF-8 for a legacy code page unless it is marked.
    return (b"" if text.isascii() else codecs.BOM_UTF8) + text.encode()


def _id_cell(node_id: int | str) -> str:
    """Text is always quoted, so that it stays one cell whichever separator a reader assumes."""
    if not isinstance(node_id, str):
        return str(node_id)
    guard = "'" if node_id.lstrip(" ").startswith(_FORMULA_STARTS) else ""
    return '"' + guard + node_id.replace('"', '""') + '"'
