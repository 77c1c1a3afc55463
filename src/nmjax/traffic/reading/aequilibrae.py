"""AequilibraE projects: the tables of `project_database.sqlite`, and the folder `matrices`."""

import sqlite3
import struct
import unicodedata
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nmjax.traffic.options import option
from nmjax.traffic.reading import errors
from nmjax.traffic.reading.delimited import from_frame
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.folder import Folder
from nmjax.traffic.reading.layouts import LINKS, NODES, TURNS
from nmjax.traffic.reading.request import DemandFile, Request
from nmjax.traffic.reading.source import unpack
from nmjax.traffic.uses import CAR, UNPOWERED, usual_name

# A SpatiaLite point: a zero, the byte order, the reference system, a box, a mark, a type, x and y.
_POINT = "2xi32xxIdd"
_ENDS = ["from_node", "via_node", "to_node"]


def complete(request: Request, folder: Folder, database: Path) -> None:
    """Add what the project says to the user's options."""
    try:
        with closing(_connect(database)) as connection:
            tables = "links", "nodes", "modes", "turn_restrictions", "about"
            links, nodes, modes, turns, about = (_read(connection, t, database) for t in tables)
    except (sqlite3.Error, pd.errors.DatabaseError) as error:
        raise ReadError(f"{database} cannot be read; it may be cut short: {error}") from None
    if links.columns.empty:
        raise ReadError(f"{database} has no table of links.")
    note(f"{database}: an AequilibraE project.")
    request.files, request.crs, names = [database], _add_coordinates(nodes), {}
    request.is_aequilibrae, request.project_units = True, ("m", "km/h")
    request.capacity_per_lane = bool(request.capacity_per_lane)
    for mode in modes.to_dict("records") if "mode_id" in modes else ():
        name = names[_letters(mode["mode_id"])] = str(mode.get("mode_name", mode["mode_id"]))
        # AequilibraE writes 0 or nothing for a value that is not set.
        pce, vot = (pd.to_numeric(mode.get(key) or 0, errors="coerce") for key in ("pce", "vot"))
        request.classes[usual_name(name)] = pce if pce > 0 else 1.0, 1 / vot if vot > 0 else None
    if "modes" in links:
        lists = ([names.get(mode, mode) for mode in _letters(own)] for own in links.pop("modes"))
        links["allowed_uses"] = [", ".join(own) or "none" for own in lists]
    request.links = from_frame(links, LINKS, request.chosen, f"{database}/links")
    if request.nodes is None and not nodes.columns.empty:
        request.nodes = from_frame(nodes, NODES, request.chosen, f"{database}/nodes")
    if request.turns is None and len(turns):
        settings = dict(zip(about.get("infoname", ()), about.get("infovalue", ()), strict=False))
        request.ban_u_turns = str(settings.get("allow_uturns")) != "1"
        if {*_ENDS, "penalty"} <= {*turns}:
            turns = _restrictions(turns, names, request.ban_u_turns, database)
        request.turns = from_frame(turns, TURNS, request.chosen, f"{database}/turn_restrictions")
    request.demands = request.demands or _demand(folder)


def _connect(database: Path) -> sqlite3.Connection:
    if database.is_file():
        connection = sqlite3.connect(f"{database.resolve().as_uri()}?mode=ro", uri=True)
    else:
        content = bytearray(unpack(database, "network")[1])  # type: ignore[arg-type]
        content[18:20] = b"\1\1"  # A database in memory cannot have a write-ahead log.
        connection = sqlite3.connect(":memory:")
        connection.deserialize(content)
    connection.text_factory = lambda text: text.decode("utf-8", "replace")
    return connection


def _read(connection: sqlite3.Connection, name: str, database: Path) -> pd.DataFrame:
    """A table, which has no columns if there is no such table."""
    query = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND lower(name) = ?"
    if connection.execute(query, [name]).fetchone() is None:
        return pd.DataFrame()
    [count] = connection.execute(f"SELECT count(*) FROM {name}").fetchone()
    if count > errors.MAX_LINKS:
        raise ReadError(f"{database}/{name} has {count:,} rows; the limit is {errors.MAX_LINKS:,}.")
    return pd.read_sql(f"SELECT * FROM {name}", connection)


def _add_coordinates(nodes: pd.DataFrame) -> str | None:
    """Give the nodes the columns x and y, and return their reference system."""
    system, points = 0, np.full((len(nodes), 2), np.nan)
    for row, blob in enumerate(nodes.get("geometry", ())):
        if isinstance(blob, bytes) and len(blob) >= 60 and blob[38] == 0x7C:
            system, kind, *point = struct.unpack_from("><"[blob[1] == 1] + _POINT, blob)
            points[row] = point if kind % 1000 == 1 else np.nan
    if "geometry" in nodes and not {"x", "y"} & {*nodes}:
        nodes[["x", "y"]] = points
    return f"EPSG:{system}" if system > 0 else None


def _letters(cell: Any) -> str:
    """Each stands for a mode, so an accent must be one with its letter."""
    return unicodedata.normalize("NFC", "" if pd.isna(cell) else str(cell))


def _restrictions(
    rows: pd.DataFrame, names: dict[str, str], ban_u_turns: bool, database: Path
) -> Any:
    """A table of turns. Here no penalty is a ban, and `modes` are those that a row applies to."""
    motorised = {letter for letter, name in names.items() if usual_name(name) not in UNPOWERED}
    car = {mode for mode in [*names, "c"] if usual_name(names.get(mode, mode)) == CAR}
    by_turn: dict[tuple[Any, ...], list[tuple[set[str], Any]]] = {}
    for row in rows.to_dict("records"):
        entry = set(_letters(row.get("modes")) or names), row["penalty"]
        by_turn.setdefault(tuple(map(row.get, _ENDS)), []).append(entry)
    turns, partial = [], 0
    for turn, entries in by_turn.items():
        banned = set().union(*(modes for modes, penalty in entries if pd.isna(penalty)))
        charged = [(modes, penalty) for modes, penalty in entries if not pd.isna(penalty)]
        partial += sum(bool(modes & motorised and motorised - modes) for modes, _ in charged)
        if ban_u_turns and turn[0] == turn[2]:  # Only a penalty opens it to a mode.
            banned |= set(names).difference(*(modes for modes, _ in charged))
        users = [name for letter, name in names.items() if letter not in banned]
        cars = [p for modes, p in charged if not names or modes & car]
        penalty = cars[-1] if cars else 0.0 if users else np.inf
        turns.append((*turn, penalty, ", ".join(users) * (len(users) < len(names))))
    if partial:
        cause = f"{partial:,} turn penalties are for some modes only"
        warn(f"{database}: {cause}. A turn has one penalty here, so all vehicles get that of cars.")
    return pd.DataFrame(turns, columns=[*_ENDS, "penalty", "allowed_uses"])


def _demand(folder: Folder) -> list[DemandFile]:
    files = [folder.root / name for name in folder.names if name.casefold().startswith("matrices/")]
    files = [path for path in files if "skim" not in path.name.casefold()]
    matrices = [path for path in files if path.suffix.casefold() == ".omx"]
    if files and not matrices:
        warn(f"{files[0]} is not read. Export it from AequilibraE as OMX.")
    usual = [path for path in matrices if path.stem.casefold() == "demand"]
    chosen = folder.only(usual or matrices, f"Choose with {option('demand')}.")
    if chosen is not None and len(matrices) > 1:
        note(f"Of {len(matrices)} matrix files, {chosen.name} is taken (see {option('demand')}).")
    return [] if chosen is None else [DemandFile(chosen)]
