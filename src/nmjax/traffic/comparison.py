"""Two assignments side by side, link by link."""

from collections import defaultdict, deque
from typing import TYPE_CHECKING

import numpy as np

from nmjax.traffic.network import Network
from nmjax.traffic.result import Assignment

if TYPE_CHECKING:
    from pandas import DataFrame

_STATUSES = np.array(["kept", "added", "removed"], object)


def compare(before: Assignment, after: Assignment) -> "DataFrame":
    """A pandas table of two assignments, whose networks may differ.

    It has a row for each link of `before`, and then for each that only `after` has. Links are
    matched by their nodes, and by their ids if both networks have them. The columns are
    `from_node`, `to_node` and any `link_id`; `status`, which is `"kept"`, `"added"` or
    `"removed"`; and `flow_before`, `flow_after`, `flow_change` and the same for `cost`. A link
    that a network lacks has the flow 0 and the cost NaN there.
    """
    from pandas import DataFrame  # It is slow to load.

    return DataFrame(comparison(before, after))


def comparison(before: Assignment, after: Assignment) -> dict[str, np.ndarray]:
    """The columns of `compare`."""
    for result in before, after:
        if not isinstance(result, Assignment):
            raise TypeError(f"Expected two results of `assign`, not {type(result).__name__}.")
    old, new = before.network, after.network
    names = {"from_node": "from_node", "to_node": "to_node"}
    if old.link_ids is not None and new.link_ids is not None:
        names["link_id"] = "link_ids"
    match = _matches(old, new, list(names.values()))
    added = np.setdiff1d(np.arange(new.num_links), match)
    first, second = np.append(np.arange(old.num_links), 0 * added - 1), np.append(match, added)
    columns = {}
    for column, name in names.items():
        columns[column] = np.append(getattr(old, name), getattr(new, name)[added])
    columns["status"] = _STATUSES[(first < 0) + 2 * (second < 0)]
    for name, missing in ("flow", 0.0), ("cost", np.nan):
        was = np.append(getattr(before, name), missing)[first]
        now = np.append(getattr(after, name), missing)[second]
        columns |= {f"{name}_before": was, f"{name}_after": now, f"{name}_change": now - was}
    return columns


def _matches(old: Network, new: Network, names: list[str]) -> np.ndarray:
    """For each old link, the new one or -1. Among parallel links, equal values decide first."""
    match = np.full(old.num_links, -1)
    for values in ["free_flow_time", "length", "capacity"], ["free_flow_time", "length"], []:
        was, now = (_keys(each, [*names, *values]) for each in (old, new))
        free = defaultdict[tuple[str, ...], deque[int]](deque)
        for link in np.setdiff1d(np.arange(new.num_links), match).tolist():
            free[now[link]].append(link)
        for link in np.flatnonzero(match < 0).tolist():
            if free[was[link]]:
                match[link] = free[was[link]].popleft()
    return match


def _keys(network: Network, names: list[str]) -> list[tuple[str, ...]]:
    return list(zip(*(map(str, getattr(network, name).tolist()) for name in names), strict=True))
