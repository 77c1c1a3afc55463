"""Folders of tables: GMNS as its examples, Path4GMNS, osm2gmns and GMNS_Plus write it; and TNTP."""

import re
from dataclasses import replace
from pathlib import Path

from nmjax.traffic.options import option
from nmjax.traffic.reading import gmns_plus, path4gmns
from nmjax.traffic.reading.columns import Chosen
from nmjax.traffic.reading.errors import MAX_SETTINGS, ReadError, note, warn
from nmjax.traffic.reading.folder import DemandFile, Folder, Project
from nmjax.traffic.reading.layouts import CONFIG, USE_GROUPS
from nmjax.traffic.reading.links import Roads
from nmjax.traffic.reading.numerals import whole_number
from nmjax.traffic.reading.request import Request, is_path
from nmjax.traffic.reading.units import stated_units

# Tables that change a network from place to place or from time to time.
_UNREAD = ("link_tod", "movement_tod", "segment", "segment_tod", "lane_tod", "segment_lane_tod")
_OTHER_TURNS = re.compile("_tod|flow|volume|count|performance")  # Not penalties, nor bans.
_TRIPS = re.compile(r"demand|trips|\.omx$")


def open_project(folder: Folder, roads: Roads, request: Request, has_demand: bool) -> Project:
    """Complete `roads`, which has the user's options. `has_demand` if the user names one."""
    ignored = request.chosen.ignored
    folder = replace(folder, names=[n for n in folder.names if n.casefold() not in ignored])
    plain = Request(Chosen(ignored=ignored), encoding=request.encoding)
    roads, unread = _roads(folder, roads, plain), folder.tables(*_UNREAD)
    class_tables = folder.tables("use_definition") + folder.tables("mode_type")
    files = [roads.links, roads.nodes, roads.turns, *folder.tables("config", "use_group")]
    if settings := folder.path("settings.yml") or folder.path("settings.yaml"):
        project = path4gmns.with_settings(folder, settings, roads, request, has_demand)
        unread += folder.tables("mode_type")
    else:
        project = Project(roads, request, [])
        unread += folder.tables("settings")
        for path in class_tables:
            classes, demands = gmns_plus.read_mode_types(folder, path, plain, has_demand)
            project = replace(project, classes={**project.classes, **classes}, demands=demands)
    if not (project.demands or has_demand):
        trips, others = _trips(folder)
        project, unread = replace(project, demands=trips), unread + others
    for path in unread:
        warn(f"{path} is not read. Confirm that with {option('ignore', [path.name])}.")
    return replace(project, files=[path for path in files + class_tables if is_path(path)])


def _roads(folder: Folder, roads: Roads, request: Request) -> Roads:
    links = folder.only(folder.of_kind("network", "link", "links"), "Keep one table of links.")
    if links is None:
        raise ReadError(f"{folder.root} has no table of links but the one that is to be ignored.")
    roads = replace(roads, links=links)
    if roads.nodes is None:
        cure = f"Name the table of nodes with {option('nodes')}."
        roads = replace(roads, nodes=folder.only(folder.of_kind("node", "node", "nodes"), cure))
    if roads.turns is None:
        tables = folder.of_kind("turn", "movement", "movements", "turn", "turns")
        tables = [path for path in tables if not _OTHER_TURNS.search(path.name.casefold())]
        roads = replace(roads, turns=folder.only(tables, f"Choose with {option('turns')}."))
    for path in folder.tables("config")[:1]:
        roads = _configured(roads, path, request)
    for path in folder.tables("use_group")[:1]:
        table = request.table(path, USE_GROUPS, MAX_SETTINGS)
        groups = dict(zip(table.texts("group"), table.texts("uses"), strict=True))
        roads = replace(roads, meaning=replace(roads.meaning, use_groups=groups))
    return roads


def _trips(folder: Folder) -> tuple[list[DemandFile], list[Path]]:
    """The usual file of trips, if there is one, and the others that seem to hold trips."""
    matrices = [
        folder.root / name
        for name in folder.names
        if name.casefold().endswith(".omx") and "skim" not in name.casefold()
    ]
    found = folder.of_kind("demand", "demand") or matrices
    trips = folder.only(found, f"Choose with {option('demand')}.")
    others = [path for path in folder.of_kind("demand") + matrices if path != trips]
    others = [path for path in dict.fromkeys(others) if _TRIPS.search(path.name.casefold())]
    return [] if trips is None else [DemandFile(trips)], others


def _configured(roads: Roads, path: Path, request: Request) -> Roads:
    table = request.table(path, CONFIG, MAX_SETTINGS)
    length, speed, crs = ((table.texts(name) or [""])[0] for name in CONFIG.names)
    given = roads.meaning.units
    units = stated_units(
        (None if given.length else length, f"{table.name}: long_length"),
        (None if given.speed else speed, f"{table.name}: speed"),
    )
    note(f"{table.name}: lengths in {length!r}, speeds in {speed!r}, coordinates in {crs!r}.")
    codes = [code for code in (whole_number(crs, mark) for mark in ".,") if code]
    meaning = replace(roads.meaning, usual_units=units)
    return replace(roads, meaning=meaning, crs=str(codes[0]) if codes else crs or None)
