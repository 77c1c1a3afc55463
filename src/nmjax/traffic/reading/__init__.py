"""Reading networks and demand from files."""

import os
import re
from pathlib import Path

import numpy as np

from nmjax.traffic.network import Demand, Network


def read_network(
    path: str | os.PathLike[str],
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    """Read a TNTP network file."""
    header, body = Path(path).read_text().split("<END OF METADATA>")
    first_through = re.search(r"<FIRST THRU NODE>\s*(\d+)", header)
    rows = [line.split("~")[0].replace(";", " ").split() for line in body.splitlines()]
    table = np.array([row[:9] for row in rows if row], dtype=float)
    nodes = np.unique(table[:, :2])
    return Network(
        table[:, 0],
        table[:, 1],
        capacity=table[:, 2],
        length=table[:, 3],
        free_flow_time=table[:, 4],
        b=table[:, 5],
        power=table[:, 6],
        toll=0.0 if "critical_speed" in body else table[:, 8],
        toll_factor=toll_factor or 0.0,
        distance_factor=distance_factor or 0.0,
        no_through=nodes[nodes < (int(first_through[1]) if first_through else 0)],
    )


def read_demand(path: str | os.PathLike[str]) -> Demand:
    """Read a TNTP trips file. Pairs with no trips are left out."""
    body = re.sub("~.*", "", Path(path).read_text().split("<END OF METADATA>")[1])
    blocks = []
    for block in body.replace(":", " ").replace(";", " ").split("Origin")[1:]:
        numbers = np.array(block.split(), dtype=float)
        entries = numbers[1:].reshape(-1, 2)
        blocks.append(np.column_stack([np.full(len(entries), numbers[0]), entries]))
    table = np.concatenate(blocks)
    return Demand(*table[table[:, 2] > 0].T)
