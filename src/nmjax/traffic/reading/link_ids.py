"""Users' own ids of links, which may be any text and need not be distinct."""

import re
from collections.abc import Callable

import numpy as np

from nmjax.traffic.ids import loose_key
from nmjax.traffic.network import Network
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.table import Table

_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?", re.ASCII)


def read_link_ids(table: Table) -> np.ndarray | None:
    """Integers if all are written as such, and otherwise the text as it stands."""
    cells = table.texts("link_id")
    if not any(cells):
        return None
    if all(map(_INTEGER.fullmatch, cells)):
        return np.array([int(cell.partition(".")[0]) for cell in cells], np.int64)
    return np.array(cells, dtype=object)


def links_by_id(network: Network, asker: str) -> Callable[[str], list[int]]:
    """A function from the text of an id to the links that have it."""
    if network.link_ids is None:
        raise ReadError(f"{asker} names links by their ids, but the links have no column link_id.")
    exact: dict[str, list[int]] = {}
    loose: dict[int | str, list[int]] = {}
    for link, link_id in enumerate(network.link_ids.tolist()):
        exact.setdefault(str(link_id), []).append(link)
        loose.setdefault(loose_key(link_id), []).append(link)
    return lambda text: exact.get(text) or loose.get(loose_key(text), [])
