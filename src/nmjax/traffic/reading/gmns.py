"""Folders of tables: GMNS as its examples, Path4GMNS, osm2gmns and GMNS_Plus write it; and TNTP."""

from dataclasses import replace
from pathlib import Path

from nmjax.traffic.options import option
from nmjax.traffic.reading import path4gmns
from nmjax.traffic.reading.errors import note, warn
from nmjax.traffic.reading.folder import DemandFile, Folder, Project
from nmjax.traffic.reading.layouts import CONFIG, USE_GROUPS
from nmjax.traffic.reading.links import Roads
from nmjax.traffic.reading.request import Request, is_path
from nmjax.traffic.reading.units import stated_units

# Tables that change a network from place to place or from time to time, or that define classes.
_UNREAD = (
    *("link_tod", "movement_tod", "segment", "segment_tod", "lane_tod", "segment_lane_tod"),
    "mode_type",
)
_MOST_SETTINGS = 100_000  # Rows.


def open_project(folder: Folder, roads: Roads, request: Request, has_demand: bool) -> Project:
    """Complete `roads`, which has the user's options. `has_demand` if the user names one."""
    links = folder.only(folder.of_kind("network", "link", "links"), "Keep one table of links.")
    roads = replace(roads, links=links)
    if roads.nodes is None:
        cure = f"Name the table of nodes with {option('nodes')}."
        roads = replace(roads, nodes=folder.only(folder.of_kind("node", "node", "nodes"), cure))
    if roads.turns is None:
        tables = folder.tables("movement", "movements", "turn", "turns")
        roads = replace(roads, turns=folder.only(tables, f"Choose with {option('turns')}."))
    plain = Request(encoding=request.encoding)
    for path in folder.tables("config")[:1]:
        roads = _configured(roads, path, plain)
    for path in folder.tables("use_group")[:1]:
        table = plain.table(path, USE_GROUPS, _MOST_SETTINGS)
        groups = dict(zip(table.texts("group"), table.texts("uses"), strict=True))
        roads = replace(roads, meaning=replace(roads.meaning, use_groups=groups))
    for path in folder.tables(*_UNREAD):
        if path.name.casefold() not in request.chosen.ignored:
            warn(f"{path} is not read. Confirm that with {option('ignore', [path.name])}.")

    files = [roads.links, roads.nodes, roads.turns, *folder.tables("config", "use_group")]
    if settings := folder.path("settings.yml") or folder.path("settings.yaml"):
        project = path4gmns.with_settings(folder, settings, roads, request, has_demand)
    else:
        project = Project(roads, request, [])
    project = replace(project, files=[path for path in files if is_path(path)])
    if project.demands or has_demand:
        return project
    found = folder.of_kind("demand", "demand") or [
        folder.root / name for name in folder.names if name.casefold().endswith(".omx")
    ]
    trips = folder.only(found, f"Choose with {option('demand')}.")
    return replace(project, demands=[] if trips is None else [DemandFile(trips)])


def _configured(roads: Roads, path: Path, request: Request) -> Roads:
    table = request.table(path, CONFIG, _MOST_SETTINGS)
    length, speed, crs = ((table.texts(name) or [""])[0] for name in CONFIG.names)
    given = roads.meaning.units
    units = stated_units(
        (None if given.length else length, f"{table.name}: long_length"),
        (None if given.speed else speed, f"{table.name}: speed"),
    )
    note(f"{table.name}: lengths in {length!r}, speeds in {speed!r}, coordinates in {crs!r}.")
    return replace(roads, meaning=replace(roads.meaning, usual_units=units), crs=crs or None)
