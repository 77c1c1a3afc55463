"""Turns from a table of three nodes, from GMNS's movements, or from a link's banned nodes."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic import turns, uses
from nmjax.traffic.ids import describe_unknown, find
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.network import Network, add_turns
from nmjax.traffic.options import option
from nmjax.traffic.reading import delimited, errors, units, unused
from nmjax.traffic.reading.columns import Layout
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.reading.layouts import MOVEMENTS, TURNS
from nmjax.traffic.reading.link_ids import links_by_id
from nmjax.traffic.reading.request import Request, is_path
from nmjax.traffic.reading.source import Source, load
from nmjax.traffic.reading.table import Table

_BAN = re.compile(r"ban(ned)?|prohibited|forbidden", re.IGNORECASE)


class TurnMeaning(NamedTuple):
    """What the user and the table of links say about a table of turns."""

    ban_unlisted: bool
    time_unit: str  # Of the links.
    use_groups: Mapping[str, str]


def with_turn_table(
    network: Network, given: Any, request: Request, meaning: TurnMeaning
) -> Network:
    """Add the turns of a file, a data frame or a table that is already read."""
    if is_path(given):
        given = load(given, TURNS.kind, request.encoding)
    layout = _layout(given, request)
    table = request.table(given, layout, errors.MAX_LINKS)
    table.settle_rivals()
    table.note_columns("turns")
    for key in unused.telling(table):
        header = table.header(key)
        warn(
            f"{table.name}: {quoted(header)} is not used, since a turn has only a constant "
            f"penalty, a ban and allowed uses. Confirm that with {option('ignore', [header])}."
        )
    if meaning.use_groups:
        cells = table.texts("turn_uses")
        lists = {cell: uses.expanded(cell, meaning.use_groups) for cell in set(cells)}
        table.columns["turn_uses"] = [lists[cell] for cell in cells]
    penalty = _penalties(table, meaning.time_unit, is_gmns=layout is MOVEMENTS)
    ban_unlisted = meaning.ban_unlisted
    if layout is MOVEMENTS:
        network = _with_movements(network, table, penalty, ban_unlisted)
    else:
        network = _with_triples(network, table, penalty)
    bans, topology = np.count_nonzero(np.isinf(penalty)), network._topology
    if ban_unlisted and topology.turns is not None:
        in_link, out_link = turns.unlisted_movements(topology)
        there = np.isin(network.head[in_link], topology.turns.nodes[:, 1])
        new = turns.turns_between_links(topology, in_link[there], out_link[there])
        network = add_turns(network, new, np.inf)
    unlisted = "banned at the junctions that it lists" if ban_unlisted else "free"
    note(
        f"{table.name}: {np.count_nonzero(penalty) - bans:,} penalties and {bans:,} bans. Other "
        f"turns are {unlisted} (see {option('ban_unlisted_turns')})."
    )
    return network


def _layout(given: Any, request: Request) -> Layout:
    chosen = request.about(MOVEMENTS)
    if isinstance(given, Source):
        named = delimited.find_header(given, MOVEMENTS, chosen)[1]
    elif isinstance(given, Table):
        return TURNS
    else:
        header = [str(label) for label in getattr(given, "columns", given)]
        named = len(MOVEMENTS.covered(MOVEMENTS.candidates(header, chosen)))
    return MOVEMENTS if named > 1 else TURNS


def _penalties(table: Table, time_unit: str, is_gmns: bool) -> np.ndarray:
    penalty = np.zeros(len(table))
    if "penalty" in table.columns:
        cells = table.columns["penalty"]
        if isinstance(cells, list):
            table.columns["penalty"] = ["inf" if _BAN.fullmatch(c.strip()) else c for c in cells]
        may_be_blank = is_gmns or "banned" in table.columns
        penalty = table.numbers("penalty", blank=0.0 if may_be_blank else None)
        for row in np.flatnonzero(~(penalty >= 0))[:1].tolist():
            raise table.error(row, f"the penalty is {penalty[row]:g}. For a ban, write inf.")
        unit = units.unit_in(table.header("penalty"), units.TIMES) or ("s" if is_gmns else None)
        if unit not in (None, time_unit):
            note(f"{table.name}: penalties are in {unit}, and the links' times in {time_unit}.")
            penalty = penalty * units.TIMES[unit] / units.TIMES[time_unit]
    if "banned" in table.columns:
        penalty[table.flags("banned", blank=False)] = np.inf
    return penalty


def _with_triples(network: Network, table: Table, penalty: np.ndarray) -> Network:
    ends = table.ids(*TURNS.ids)
    for ids in ends:
        for row in np.flatnonzero(find(network.node_ids, ids) < 0)[:1].tolist():
            raise table.error(row, describe_unknown(network.node_ids, ids[row : row + 1]))
    try:
        return network.with_turns(*ends, penalty, allowed_uses=table.texts("turn_uses"))  # type: ignore[call-arg, misc]
    except EntryError as error:
        raise table.error(error.index, error.cause) from None


def _with_movements(network: Network, table: Table, penalty: np.ndarray, strict: bool) -> Network:
    """A turn may have a row for each range of lanes. Drivers take the quickest that they may."""
    links = links_by_id(network, table.name)
    [junction_ids] = table.ids("junction")
    junctions, allowed = find(network.node_ids, junction_ids), table.texts("turn_uses")
    rows: dict[tuple[int, int], list[int]] = {}
    misfits = []
    for row, ids in enumerate(zip(table.texts("in_link"), table.texts("out_link"), strict=True)):
        arriving = [link for link in links(ids[0]) if network.head[link] == junctions[row]]
        leaving = [link for link in links(ids[1]) if network.tail[link] == junctions[row]]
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
    return add_turns(
        network, turns.turns_between_links(network._topology, in_link, out_link, users), least
    )


def with_restricted_nodes(network: Network, table: Table) -> Network:
    """DTALite's bans: on the link from i to j, the nodes k for which i-j-k is banned."""
    listed = [
        (row, name)
        for row, cell in enumerate(table.texts("restricted_turn_nodes"))
        if cell
        for name in re.split(r"[;,|]" if network.node_ids.dtype == object else r"[;,|\s]", cell)
        if name.strip()
    ]
    if not listed:
        return network
    # A row's first link has the row's own position.
    in_link = np.array([row for row, _ in listed])
    names = np.array([name.strip() for _, name in listed], dtype=object)
    targets = find(network.node_ids, names)
    known = np.flatnonzero(targets >= 0)
    found, out_link = network._topology.links_between(network.head[in_link[known]], targets[known])
    for entry in np.setdiff1d(np.arange(len(listed)), known[found]).tolist():
        row = int(in_link[entry])
        if names[entry] != "0":  # Written for no node.
            raise ReadError(
                f"{table.place(row)}: {quoted(table.header('restricted_turn_nodes'))} has "
                f"{quoted(names[entry])}, but no link leads there from the end of this one."
            )
    in_link, out_link = np.unique([in_link[known[found]], out_link], axis=1)
    note(f"{table.name}: {in_link.size:,} turns are banned.")
    return add_turns(
        network, turns.turns_between_links(network._topology, in_link, out_link), np.inf
    )
