"""The `settings.yml` of Path4GMNS: its classes, periods and files of demand."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from nmjax.traffic.extras import require
from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.folder import ClassSettings, DemandFile, Folder, Project
from nmjax.traffic.reading.links import Roads
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.source import load
from nmjax.traffic.uses import label, usual_name

_MOST_CHARACTERS = 1_000_000


def with_settings(
    folder: Folder, path: Path, roads: Roads, request: Request, has_demand: bool
) -> Project:
    settings = _parse(path, request)
    agents, periods, files = (
        _entries(settings, key, path) for key in ("agents", "demand_periods", "demand_files")
    )
    period = _period(periods, request, path)
    if period is not None:
        number = str(periods.index(period) + 1)
        chosen = replace(request.chosen, period_number=number)
        request = replace(request, chosen=chosen, period=_text(period, "period"))
        for each in files:
            if _period_of(each) not in ("", *map(_period_of, periods)):
                name = _text(each, "period")
                raise ReadError(f"{path} has demand for the period {name!r}, but does not list it.")
        files = [each for each in files if _period_of(each) in ("", _period_of(period))]
        event = period.get("special_event")
        if isinstance(event, dict) and event.get("enable"):
            warn(f"{path}: the special event of this period is not applied. Change the capacities.")

    if not (files or has_demand) and _entries(settings, "demand_files", path):
        raise ReadError(f"{path} has no demand for this period. Give {option('demand')}.")
    classes, demands = {}, []
    for agent in agents:
        value_of_time = _number(agent, "vot", path)
        classes[usual_name(_name(agent))] = ClassSettings(
            _number(agent, "pce", path) or 1.0, 60 / value_of_time if value_of_time else None
        )
    for entry in [] if has_demand else files:
        name, kind = _text(entry, "file_name"), _text(entry, "agent_type")
        file = folder.path(name)
        users = [agent for agent in agents if kind in (_text(agent, "type"), _name(agent))]
        if file is None or (kind and not users):
            missing = f"the file {name!r}" if file is None else f"the agent type {kind!r}"
            raise ReadError(f"{path} names {missing}, which the project does not have.")
        if users and users[0].get("use_link_ffs") is False:
            warn(f"{path}: the class {_name(users[0])!r} is given the links' speeds, not its own.")
        demands.append(DemandFile(file, _name(users[0]) if users else None))
    note(f"{path}: Path4GMNS's classes. A unit of toll is worth 60 / vot minutes.")
    # Path4GMNS lets routes pass through the nodes of a zone.
    closed = False if roads.closed_zones is None else roads.closed_zones
    return Project(replace(roads, closed_zones=closed), request, demands, classes)


def _parse(path: Path, request: Request) -> dict[str, Any]:
    yaml, source = require("yaml", "settings.yml needs"), load(path, "settings", request.encoding)
    if len(source.text) > _MOST_CHARACTERS:
        raise ReadError(f"{path} is longer than the limit of {_MOST_CHARACTERS:,} characters.")
    try:
        settings = yaml.safe_load(source.text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ReadError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    return settings if isinstance(settings, dict) else {}


def _entries(settings: dict[str, Any], key: str, path: Path) -> list[dict[str, Any]]:
    entries = settings.get(key) or []
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise ReadError(f"{path}: {key} must be a list of entries with named values.")
    return entries


def _period(periods: list[dict[str, Any]], request: Request, path: Path) -> dict[str, Any] | None:
    if not periods or (len(periods) == 1 and request.period is None):
        return periods[0] if periods else None
    for number, period in enumerate(periods, 1):
        if label(request.period or "") in (_period_of(period), str(number)):
            return period
    names = listing(_text(period, "period") for period in periods)
    raise ReadError(f"{path} has the periods {names}. Choose one with {option('period')}.")


def _text(entry: dict[str, Any], key: str) -> str:
    value = entry.get(key)
    return str(value).strip() if isinstance(value, str | int | float) else ""


def _period_of(entry: dict[str, Any]) -> str:
    return label(_text(entry, "period"))


def _name(agent: dict[str, Any]) -> str:
    return _text(agent, "name") or _text(agent, "type")


def _number(agent: dict[str, Any], key: str, path: Path) -> float:
    """0 if it is not stated."""
    try:
        value = float(_text(agent, key) or 0)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise ReadError(f"{path}: {key} of {_name(agent)!r} must be a number from 0 up.")
    return value
