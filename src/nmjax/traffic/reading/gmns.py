"""Folders of tables: GMNS as its examples, Path4GMNS, osm2gmns and GMNS_Plus write it; and TNTP."""

import math
import re
from pathlib import Path
from typing import Any

import yaml

from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading import layouts
from nmjax.traffic.reading.columns import Chosen, Layout
from nmjax.traffic.reading.delimited import find_header, open_table
from nmjax.traffic.reading.errors import MAX_SETTINGS, ReadError, note, warn
from nmjax.traffic.reading.folder import Folder
from nmjax.traffic.reading.numerals import whole_number
from nmjax.traffic.reading.request import DemandFile, Request
from nmjax.traffic.reading.table import Table
from nmjax.traffic.reading.units import LENGTHS, SPEEDS, unit_in
from nmjax.traffic.uses import label, usual_name

# Tables that change a network from place to place or from time to time.
_UNREAD = ("link_tod", "movement_tod", "segment", "segment_tod", "lane_tod", "segment_lane_tod")
_OTHER_TURNS = re.compile("_tod|flow|volume|count|performance")  # Not penalties, nor bans.
_TRIPS = re.compile(r"demand|trips|\.omx$")
_MATRICES = re.compile(r"(?!.*skim).*\.omx$", re.IGNORECASE)
_MOST_YAML = 1_000_000  # Characters.


def complete(request: Request, folder: Folder) -> None:
    """Add what the folder says to the user's options."""
    ignored, has_demand = request.chosen.ignored, bool(request.demands)
    folder = folder._replace(names=[n for n in folder.names if n.casefold() not in ignored])

    def tables(layout: Layout, *stems: str) -> list[Table]:
        plain = Request(encoding=request.encoding, chosen=Chosen(ignored=ignored))
        request.files += (paths := [path for stem in stems for path in folder.tables(stem)])
        return [open_table(path, layout, plain, MAX_SETTINGS) for path in paths]

    _find_roads(request, folder)
    for table in tables(layouts.CONFIG, "config")[:1]:
        length, speed, crs = ((table.texts(name) or [""])[0] for name in layouts.CONFIG.names)
        request.project_units = (
            None if request.length_unit else unit_in(length, LENGTHS, f"{table.name}: long_length"),
            None if request.speed_unit else unit_in(speed, SPEEDS, f"{table.name}: speed"),
        )
        note(f"{table.name}: lengths in {length!r}, speeds in {speed!r}, coordinates in {crs!r}.")
        request.crs = str(whole_number(crs, ".") or whole_number(crs, ",") or crs) or None
    for table in tables(layouts.USE_GROUPS, "use_group")[:1]:
        request.use_groups = dict(zip(table.texts("group"), table.texts("uses"), strict=True))
    if settings := folder.path("settings.yml") or folder.path("settings.yaml"):
        _read_settings(request, folder, settings)
        unread = folder.tables(*_UNREAD, "mode_type")
    else:
        unread = folder.tables(*_UNREAD)
        for path in folder.tables("settings"):  # That of GMNS_Plus's solver has the period.
            if find_header(request.load(path, "settings"), layouts.HOURS, Chosen())[1]:
                unread.append(path)
            elif len(table := tables(layouts.HOURS, "settings")[0]):
                request.project_hours = float(table.numbers("end")[0] - table.numbers("start")[0])
        for table in tables(layouts.CLASSES, "use_definition", "mode_type"):
            _read_classes(request, folder, table, has_demand)
    if not request.demands:
        matrices = [folder.root / name for name in folder.names if _MATRICES.match(name)]
        found = folder.of_kind("demand", "demand") or matrices
        trips = folder.only(found, f"Choose with {option('demand')}.")
        request.demands = [DemandFile(trips)] if trips else []
        others = dict.fromkeys(folder.of_kind("demand") + matrices).keys() - {trips}
        unread += sorted(path for path in others if _TRIPS.search(path.name.casefold()))
    for path in unread:
        warn(f"{path} is not read. Confirm that with {option('ignore', [path.name])}.")


def _find_roads(request: Request, folder: Folder) -> None:
    request.links = folder.only(folder.of_kind("network", "link", "links"), "Keep one of them.")
    if request.links is None:
        raise ReadError(f"{folder.root} has no table of links but the one that is to be ignored.")
    if request.nodes is None:
        paths = folder.of_kind("node", "node", "nodes")
        if ".tntp" in request.links.name.casefold():  # Its folders have notes about the nodes too.
            paths = [p for p in paths if re.search(r"(nodes?|coordinates)\.", p.name.casefold())]
        request.nodes = folder.only(paths, f"Name the table of nodes with {option('nodes')}.")
    if request.turns is None:
        paths = folder.of_kind("turn", "movement", "movements", "turn", "turns")
        paths = [path for path in paths if not _OTHER_TURNS.search(path.name.casefold())]
        request.turns = folder.only(paths, f"Choose with {option('turns')}.")


def _add_class(request: Request, name: str, pce: Any, value_of_time: Any, place: str) -> None:
    """A value of time is per hour. Either number is 0 or empty if it is not stated."""
    try:
        pce, value_of_time = float(pce or 1), float(value_of_time or math.inf)
    except ValueError:
        pce = math.nan
    if not (0 <= pce < math.inf and value_of_time >= 0):
        raise ReadError(f"{place}: the pce and the vot of {name!r} must be numbers from 0 up.")
    request.classes[usual_name(name)] = pce or 1.0, 60 / (value_of_time or math.inf) or None


def _read_classes(request: Request, folder: Folder, table: Table, has_demand: bool) -> None:
    """GMNS_Plus's `mode_type.csv`. GMNS's `use_definition.csv` is such a table, without files."""
    table.report("classes", table.telling(layouts.CLASSES))
    values = table.numbers("pce", 0.0), table.numbers("vot", 0.0), table.texts("demand_file")
    for row, (name, pce, vot, file) in enumerate(zip(table.texts("name"), *values, strict=True)):
        _add_class(request, name, pce, vot, table.place(row))
        if file and not has_demand:
            if folder.path(file) is None:
                cure = f"leave this table out with {option('ignore', [Path(table.name).name])}"
                raise table.error(row, f"the project has no file {file!r}. Add it, or {cure}.")
            request.demands.append(DemandFile(folder.path(file), name))


def _read_settings(request: Request, folder: Folder, path: Path) -> None:
    """Path4GMNS's `settings.yml`: its classes, periods and files of demand."""
    agents, periods, listed = _parse(request, path, ("agents", "demand_periods", "demand_files"))
    files, names = listed, [*map(_period, periods)]
    if periods:
        wanted = label(request.period or "1" * (len(periods) == 1))
        numbers = [n for n, name in enumerate(names, 1) if wanted and wanted in (name, str(n))]
        if not numbers:
            given = listing(_text(each, "period") for each in periods)
            raise ReadError(f"{path} has the periods {given}. Choose one with {option('period')}.")
        period = periods[numbers[0] - 1]
        request.period = _text(period, "period")
        request.chosen = request.chosen._replace(period_number=str(numbers[0]))
        for name in {_text(f, "period") for f in listed if _period(f) not in ("", *names)}:
            raise ReadError(f"{path} has demand for the period {name!r}, but does not list it.")
        files = [f for f in listed if _period(f) in ("", _period(period))]
        if clock := re.findall(r"(\d\d?):?(\d\d)(?!\d)", _text(period, "time_period")):
            minutes = [60 * int(hour) + int(minute) for hour, minute in clock]
            request.project_hours = (minutes[-1] - minutes[0]) % 1440 / 60 or 24
        if isinstance(event := period.get("special_event"), dict) and event.get("enable"):
            warn(f"{path}: the special event of this period is not applied. Change the capacities.")
    if listed and not (files or request.demands):
        raise ReadError(f"{path} has no demand for this period. Give {option('demand')}.")
    kinds, own_speed = {}, []
    for agent in reversed(agents):
        name = kinds[_text(agent, "type")] = _text(agent, "name") or _text(agent, "type")
        kinds[name] = name
        own_speed += [name] * (agent.get("use_link_ffs") is False)
        _add_class(request, name, _text(agent, "pce"), _text(agent, "vot"), str(path))
    for entry in [] if request.demands else files:
        name, kind = _text(entry, "file_name"), _text(entry, "agent_type")
        if (file := folder.path(name)) is None or (kind and kind not in kinds):
            missing = f"the file {name!r}" if file is None else f"the agent type {kind!r}"
            raise ReadError(f"{path} names {missing}, which the project does not have.")
        if kinds.get(kind) in own_speed:
            warn(f"{path}: the class {kinds[kind]!r} is given the links' speeds, not its own.")
        request.demands.append(DemandFile(file, kinds.get(kind)))
    note(f"{path}: Path4GMNS's classes. A unit of toll is worth 60 / vot minutes.")
    request.closed_zones = bool(request.closed_zones)  # Path4GMNS lets routes pass through zones,
    request.centroids = bool(request.centroids)  # and lets trips use all their nodes.


def _parse(request: Request, path: Path, keys: tuple[str, ...]) -> list[list[dict[str, Any]]]:
    if len(text := request.load(path, "settings").text) > _MOST_YAML:
        raise ReadError(f"{path} is longer than the limit of {_MOST_YAML:,} characters.")
    try:
        settings = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ReadError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    found = [(settings.get(key) if isinstance(settings, dict) else None) or [] for key in keys]
    for key, entries in zip(keys, found, strict=True):
        if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
            raise ReadError(f"{path}: {key} must be a list of entries with named values.")
    return found


def _text(entry: dict[str, Any], key: str) -> str:
    return str(value).strip() if isinstance(value := entry.get(key), str | int | float) else ""


def _period(entry: dict[str, Any]) -> str:
    return label(_text(entry, "period"))
