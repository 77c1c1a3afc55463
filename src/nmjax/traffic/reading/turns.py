"""Turns from a table of three nodes, from GMNS's movements, or from a link's banned nodes."""

import re
from typing import Any

import numpy as np

from nmjax.traffic import turns, uses
from nmjax.traffic.ids import describe_unknown, find
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.network import Network, add_turns
from nmjax.traffic.options import option
from nmjax.traffic.reading import delimited, errors
from nmjax.traffic.reading.errors import note, quoted, warn
from nmjax.traffic.reading.layouts import MOVEMENTS, TURNS
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.source import Source
from nmjax.traffic.reading.table import Table
from nmjax.traffic.reading.units import TIMES, unit_in

_BAN = re.compile(r"\s*(ban(ned)?|prohibited|forbidden)\s*", re.IGNORECASE)


def with_turn_table(network: Network, request: Request, time_unit: str) -> Network:
    """Add the turns of `request`, with penalties in the links' `time_unit`."""
    given = request.load(request.turns, TURNS.kind)
    if isinstance(given, Source):
        lacking = delimited.find_header(given, MOVEMENTS, request.chosen)[1]
    else:
        header = [*map(str, getattr(given, "columns", given))]
        lacking = len(MOVEMENTS.missing(MOVEMENTS.candidates(header, request.chosen)))
    layout, strict = MOVEMENTS if lacking < 2 else TURNS, request.ban_unlisted_turns
    table = delimited.open_table(given, layout, request, errors.MAX_LINKS)
    table.report("turns", table.telling(layout))
    penalty, allowed = _penalties(table, time_unit, layout is MOVEMENTS), table.texts("turn_uses")
    lists = {cell: uses.expanded(cell, request.use_groups) for cell in set(allowed)}
    add = _with_movements if layout is MOVEMENTS else _with_triples
    network = add(network, table, penalty, [lists[cell] for cell in allowed], strict)
    if strict and (listed := network._topology.turns) is not None:
        in_link, out_link = turns.unlisted_movements(network._topology)
        there = np.isin(network.head[in_link], listed.nodes[:, 1])
        network = _with(network, in_link[there], out_link[there], np.inf)
    others = "banned at the junctions that it lists" if strict else "free"
    others += ", but U-turns are banned" * request.ban_u_turns
    note(f"{table.name}: other turns are {others} (see {option('ban_unlisted_turns')}).")
    return network.without_u_turns() if request.ban_u_turns else network


def _with(network: Network, first: Any, second: Any, penalty: Any, users: Any = None) -> Network:
    new = turns.turns_between_links(network._topology, first, second, users)
    return add_turns(network, new, penalty)


def _penalties(table: Table, time_unit: str, is_gmns: bool) -> np.ndarray:
    if isinstance(cells := table.columns.get("penalty"), list):
        table.columns["penalty"] = ["inf" if _BAN.fullmatch(cell) else cell for cell in cells]
    penalty = table.numbers("penalty", blank=0.0 if is_gmns or "banned" in table else None)
    table.refuse(~(penalty >= 0), "the penalty is {:g}. For a ban, write inf.", penalty)
    unit = unit_in(table.header("penalty"), TIMES) or ("s" if is_gmns else time_unit)
    if unit != time_unit:
        note(f"{table.name}: penalties are in {unit}, and the links' times in {time_unit}.")
        penalty = penalty * TIMES[unit][0] / TIMES[time_unit][0]
    return np.where(table.flags("banned", blank=False), np.inf, penalty)


def _with_triples(network: Network, table: Table, penalty: Any, allowed: Any, _: bool) -> Network:
    start, via, end = ends = table.ids(*TURNS.ids)
    for ids in ends:
        for row in np.flatnonzero(find(network.node_ids, ids) < 0)[:1].tolist():
            raise table.error(row, describe_unknown(network.node_ids, ids[row : row + 1]))
    try:
        return network.with_turns(start, via, end, penalty, allowed_uses=allowed)
    except EntryError as error:
        raise table.error(error.index, error.cause) from None


def _with_movements(
    roads: Network, table: Table, penalty: Any, allowed: Any, strict: bool
) -> Network:
    """A turn may have a row for each range of lanes. Drivers take the quickest that they may."""
    links, [junction_ids] = roads._topology.links_by_id(table.name), table.ids("junction")
    junctions = find(roads.node_ids, junction_ids)
    rows: dict[tuple[int, int], list[int]] = {}
    misfits = []
    for row, ids in enumerate(zip(table.texts("in_link"), table.texts("out_link"), strict=True)):
        arriving = [link for link in links(ids[0]) if roads.head[link] == junctions[row]]
        leaving = [link for link in links(ids[1]) if roads.tail[link] == junctions[row]]
        for movement in ((first, second) for first in arriving for second in leaving):
            rows.setdefault(movement, []).append(row)
        if not (arriving and leaving):
            cause = f"no link {ids[0]!r} leads into a link {ids[1]!r} at {junction_ids.item(row)!r}"
            if strict or penalty[row] or allowed[row]:
                raise table.error(row, f"{cause}.")
            misfits.append(f"{table.place(row)}: {cause}, so the row is left out")
    if misfits:
        warn(f"{misfits[0]} (rows in all: {len(misfits):,}).")
    in_link, out_link = np.array(list(rows), np.int64).reshape(-1, 2).T
    users, least = [], []
    for same in rows.values():
        passable = [row for row in same if penalty[row] < np.inf] or same
        lists = {allowed[row].casefold() for row in passable}
        if len(lists) > 1 and len({penalty[row] for row in passable}) > 1:
            cause = "a turn has one penalty for all who may make it, and this one has several."
            raise table.error(passable[-1], f"{cause} Keep one row for it.")
        users.append("" if "" in lists else ", ".join(sorted(lists)))
        least.append(penalty[same].min())
    return _with(roads, in_link, out_link, least, users)


def with_restricted_nodes(network: Network, table: Table) -> Network:
    """DTALite's bans: on the link from i to j, the nodes k for which i-j-k is banned."""
    marks = r"[;,|]" if network.node_ids.dtype == object else r"[;,|\s]"
    cells = enumerate(table.texts("restricted_turn_nodes"))
    header = table.header("restricted_turn_nodes")
    listed = [(row, n.strip()) for row, c in cells if c for n in re.split(marks, c) if n.strip()]
    if not listed:
        return network
    # A row's first link has the row's own position.
    in_link, names = np.array([row for row, _ in listed]), np.array(listed, object)[:, 1]
    targets = find(network.node_ids, names)
    known = np.flatnonzero(targets >= 0)
    found, out_link = network._topology.links_between(network.head[in_link[known]], targets[known])
    for entry in np.setdiff1d(np.arange(len(listed)), known[found]).tolist():
        if names[entry] != "0":  # Written for no node.
            cause = f"has {quoted(names[entry])}, but no link leads there from the end of this one."
            raise table.error(in_link[entry], f"{quoted(header)} {cause}")
    in_link, out_link = np.unique([in_link[known[found]], out_link], axis=1)
    note(f"{table.name}: {in_link.size:,} turns are banned.")
    return _with(network, in_link, out_link, np.inf)
