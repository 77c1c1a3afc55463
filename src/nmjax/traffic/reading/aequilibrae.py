"""AequilibraE projects: the tables of `project_database.sqlite`, and the folder `matrices`."""

import sqlite3
import struct
import unicodedata
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading import errors
from nmjax.traffic.reading.columns import Layout
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.folder import ClassSettings, DemandFile, Folder, Project
from nmjax.traffic.reading.layouts import LINKS, NODES, TURNS
from nmjax.traffic.reading.links import Roads
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.source import load_bytes
from nmjax.traffic.reading.table import Table, from_frame
from nmjax.traffic.reading.units import Units
from nmjax.traffic.uses import CAR, UNPOWERED, usual_name

Columns = dict[str, Any]

# A SpatiaLite point: a zero, the byte order, the reference system, a box, a mark, a type, x and y.
_POINT = "2xi32xxIdd"


def open_project(
    folder: Folder, database: Path, roads: Roads, request: Request, has_demand: bool
) -> Project:
    """Complete `roads`, which has the user's options. `has_demand` if the user names one."""
    try:
        with closing(_connect(database)) as connection:
            links, nodes, modes, turns, about = (
                _columns(connection, name, database)
                for name in ("links", "nodes", "modes", "turn_restrictions", "about")
            )
    except sqlite3.Error as error:
        raise ReadError(f"{database} cannot be read; it may be cut short: {error}") from None
    if not links:
        raise ReadError(f"{database} has no table of links.")
    note(f"{database}: an AequilibraE project.")

    def table(columns: Columns, layout: Layout, name: str) -> Table:
        columns.pop("geometry", None)
        return from_frame(columns, layout, request.about(layout), f"{database}/{name}")

    crs = _add_coordinates(nodes)
    classes, names = _modes(modes)
    if "modes" in links:
        links["allowed_uses"] = [
            ", ".join(names.get(letter, letter) for letter in _letters(letters)) or "none"
            for letters in links.pop("modes")
        ]
    is_per_lane = bool(roads.meaning.capacity_per_lane)
    meaning = replace(roads.meaning, usual_units=Units("m", "km/h"), capacity_per_lane=is_per_lane)
    roads = replace(roads, links=table(links, LINKS, "links"), meaning=meaning, crs=crs)
    if roads.nodes is None and nodes:
        roads = replace(roads, nodes=table(nodes, NODES, "nodes"))
    if roads.turns is None and any(map(len, turns.values())):
        ban_u_turns = not _allows_u_turns(about)
        restrictions = _restrictions(turns, names, ban_u_turns, database)
        listed = table(restrictions, TURNS, "turn_restrictions")
        roads = replace(roads, turns=listed, ban_u_turns=ban_u_turns)
    return Project(roads, request, [] if has_demand else _demand(folder), classes, [database])


def _connect(database: Path) -> sqlite3.Connection:
    if database.is_file():
        connection = sqlite3.connect(f"{database.resolve().as_uri()}?mode=ro", uri=True)
    else:
        content = bytearray(load_bytes(database, "network")[1])
        content[18:20] = b"\1\1"  # A database in memory cannot have a write-ahead log.
        connection = sqlite3.connect(":memory:")
        connection.deserialize(content)
    connection.text_factory = lambda text: text.decode("utf-8", "replace")
    return connection


def _columns(connection: sqlite3.Connection, name: str, database: Path) -> Columns:
    """A table's columns; none if there is no such table."""
    query = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND lower(name) = ?"
    if connection.execute(query, [name]).fetchone() is None:
        return {}
    [count] = connection.execute(f"SELECT count(*) FROM {name}").fetchone()
    if count > errors.MAX_LINKS:
        raise ReadError(f"{database}/{name} has {count:,} rows; the limit is {errors.MAX_LINKS:,}.")
    cursor = connection.execute(f"SELECT * FROM {name}")
    rows = cursor.fetchall()
    return {
        column[0]: _as_column([row[index] for row in rows])
        for index, column in enumerate(cursor.description)
    }


def _as_column(values: list[Any]) -> np.ndarray:
    kinds = set(map(type, values))
    if kinds <= {int}:
        return np.array(values, np.int64)
    return np.array(
        values, float if float in kinds and kinds <= {int, float, type(None)} else object
    )


def _add_coordinates(nodes: Columns) -> str | None:
    """Give the nodes the columns x and y, and return their reference system."""
    system, points = 0, []
    for blob in nodes.get("geometry", ()):
        points.append((np.nan, np.nan))
        if isinstance(blob, bytes) and len(blob) >= 60 and blob[38] == 0x7C:
            system, kind, x, y = struct.unpack_from("><"[blob[1] == 1] + _POINT, blob)
            points[-1] = (x, y) if kind % 1000 == 1 else points[-1]
    if points and not {"x", "y"} & nodes.keys():
        nodes["x"], nodes["y"] = np.array(points).T
    return f"EPSG:{system}" if system > 0 else None


def _modes(modes: Columns) -> tuple[dict[str, ClassSettings], dict[str, str]]:
    """The settings of each mode by its name and by its letter; and the uses of each letter."""
    classes, names = {}, {}
    for row, letter in enumerate(map(_letters, modes.get("mode_id", ()))):
        name = str(modes["mode_name" if "mode_name" in modes else "mode_id"][row])
        pce, value_of_time = (_positive(modes, key, row) for key in ("pce", "vot"))
        settings = ClassSettings(pce or 1.0, 1 / value_of_time if value_of_time else None)
        classes[usual_name(name)] = settings
        names[letter] = name
    return classes, names


def _letters(cell: Any) -> str:
    """Each stands for a mode, so an accent must be one with its letter."""
    return unicodedata.normalize("NFC", "" if cell is None else str(cell))


def _positive(modes: Columns, key: str, row: int) -> float | None:
    """AequilibraE writes 0 or nothing for a value that is not set."""
    value = modes[key][row] if key in modes else None
    return float(value) if isinstance(value, int | float | np.number) and value > 0 else None


def _allows_u_turns(about: Columns) -> bool:
    settings = dict(zip(about.get("infoname", ()), about.get("infovalue", ()), strict=False))
    return str(settings.get("allow_uturns")) == "1"


def _restrictions(
    rows: Columns, names: dict[str, str], ban_u_turns: bool, database: Path
) -> Columns:
    """A table of turns. Here no penalty is a ban, and `modes` are those that a row applies to."""
    if not {"from_node", "via_node", "to_node", "penalty"} <= rows.keys():
        return rows
    banned: dict[Any, set[str]] = {}
    charged: dict[Any, set[str]] = {}
    penalties: dict[Any, Any] = {}
    motorised = {letter for letter, name in names.items() if usual_name(name) not in UNPOWERED}
    partial = 0
    for row, penalty in enumerate(rows["penalty"].tolist()):
        turn = tuple(rows[end].item(row) for end in ("from_node", "via_node", "to_node"))
        letters = set(_letters(rows["modes"][row]) or names) if "modes" in rows else set(names)
        banned.setdefault(turn, set())
        charged.setdefault(turn, set())
        if penalty is None or penalty != penalty:
            banned[turn] |= letters
            continue
        charged[turn] |= letters
        partial += bool(letters & motorised and motorised - letters)
        if not names or any(usual_name(names.get(letter, letter)) == CAR for letter in letters):
            penalties[turn] = penalty
    if partial:
        warn(
            f"{database}: {partial:,} turn penalties are for some modes only. A turn has one "
            "penalty here, so all vehicles get that of cars."
        )
    for turn in banned:
        if ban_u_turns and turn[0] == turn[2]:  # Only a penalty opens it to a mode.
            banned[turn] |= names.keys() - charged[turn]
    allowed = [[names[m] for m in names if m not in banned[turn]] for turn in banned]
    ends = ([turn[index] for turn in banned] for index in range(3))
    return {
        **dict(zip(("from_node", "via_node", "to_node"), ends, strict=True)),
        "penalty": [
            penalties.get(turn, 0.0) if users or turn in penalties else np.inf
            for turn, users in zip(banned, allowed, strict=True)
        ],
        "allowed_uses": [", ".join(users) * (len(users) < len(names)) for users in allowed],
    }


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
