"""Traffic counts on the links of a network."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nmjax.traffic.ids import find
from nmjax.traffic.network import Network
from nmjax.traffic.reading import errors
from nmjax.traffic.reading.delimited import open_table
from nmjax.traffic.reading.layouts import COUNTS
from nmjax.traffic.reading.request import Request, make_request
from nmjax.traffic.reading.table import Table


def read_counts(
    path: str | os.PathLike[str] | Any,
    network: Network,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    period: str | int | None = None,
    ignore: Iterable[str] | None = None,
) -> np.ndarray:
    """Read counts for `estimate_demand`: one for each link of `network`, and NaN where it has none.

    The table has the column `count`, and names one direction of a link by `from_node` and
    `to_node`, or by `link_id`. The options are those of `read_demand`.
    """
    return counts_on(network, path, make_request([COUNTS], locals()))


def counts_on(network: Network, given: Any, request: Request) -> np.ndarray:
    table = open_table(given, COUNTS, request, errors.MAX_LINKS)
    table.report("counts", table.telling(COUNTS))
    values, counts = table.numbers("count", blank=np.nan), np.full(network.num_links, np.nan)
    table.refuse((values < 0) | np.isinf(values), "the count is {:g}, not 0 or more.", values)
    for row, links in enumerate(_links(network, table)):
        if np.isnan(values[row]):
            continue
        if len(links) != 1:
            cure = " Name one direction of one link, by its nodes and its link_id." * bool(links)
            raise table.error(row, f"the network has {len(links) or 'no'} such links.{cure}")
        if not np.isnan(counts[links[0]]):
            raise table.error(row, "this link has a count already.")
        counts[links[0]] = values[row]
    return counts


def _links(network: Network, table: Table) -> list[list[int]]:
    """The links that fit each row. Its nodes come first, and its id decides between parallels."""
    has_ends = set(COUNTS.ids) <= table.columns.keys()
    found: list[list[int]] = [[] for _ in range(len(table))]
    if has_ends:
        tail, head = (find(network.node_ids, ids) for ids in table.ids(*COUNTS.ids))
        rows = np.flatnonzero((tail >= 0) & (head >= 0))
        positions, links = network._topology.links_between(tail[rows], head[rows])
        for row, link in zip(rows[positions].tolist(), links.tolist(), strict=True):
            found[row].append(link)
    if has_ends and (network.link_ids is None or "link_id" not in table):
        return found
    named = map(network._topology.links_by_id(table.name), table.texts("link_id"))
    if not has_ends:
        return list(named)
    return [
        links if len(links) < 2 else [link for link in links if link in own] or links
        for links, own in zip(found, named, strict=True)
    ]
