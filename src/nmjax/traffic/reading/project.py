"""A whole project: its network and its demand, from whichever format it has."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nmjax.traffic.checks import FACTORS
from nmjax.traffic.demand import Demand, VehicleClass
from nmjax.traffic.ids import listing
from nmjax.traffic.network import Network
from nmjax.traffic.options import option
from nmjax.traffic.reading import gmns
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.folder import DATABASE, Folder, open_folder
from nmjax.traffic.reading.layouts import NETWORK_LAYOUTS, TRIPS
from nmjax.traffic.reading.links import build_network
from nmjax.traffic.reading.request import DemandFile, Request, is_path, make_request
from nmjax.traffic.reading.source import SQLITE, members, split_archive_path, starts_with
from nmjax.traffic.reading.trips import Picker, find_name, pick_all, pick_named, read_trips
from nmjax.traffic.uses import CAR, FAMILIAR, is_car, usual_name


def read_project(
    path: str | os.PathLike[str],
    *,
    demand: str | os.PathLike[str] | Any = None,
    matrix: str | Sequence[str] | None = None,
    lookup: str | None = None,
    uses: Mapping[str, str] | None = None,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    nodes: str | os.PathLike[str] | Any = None,
    turns: str | os.PathLike[str] | Any = None,
    ban_unlisted_turns: bool = False,
    two_way: bool | None = None,
    closed_zones: bool | None = None,
    centroids: bool | None = None,
    capacity_per_lane: bool | None = None,
    period_hours: float | None = None,
    time_unit: str | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    delay_function: str | None = None,
    b: float | None = None,
    power: float | None = None,
    defaults: Mapping[str, float] | None = None,
    period: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: Iterable[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Network, Demand | dict[str, VehicleClass] | None]:
    """Read the network and the demand of a GMNS folder or an AequilibraE project.

    Either may be zipped. A folder of TNTP files, or a workbook with a sheet for each table, will
    do as well. The options that are not listed here are those of `read_network` and `read_demand`.

    Args:
        path: The folder, zip file, workbook or database.
        demand: The file of trips, if not the project's usual one: a path, or a name within it.
        matrix: Which of that file's sets of trips to take. By default each is a vehicle class.
        uses: What the links' `allowed_uses` call some classes, such as `{"van": "car"}`.

    Returns:
        The network, and what `assign` takes with it: a `Demand`, or a dict of vehicle classes
        where the project has several. The second is `None` if the project has no trips.
    """
    request = make_request((*NETWORK_LAYOUTS, TRIPS), locals())
    request.demands = [] if demand is None else [DemandFile(demand)]
    open_project(path, request)
    network, classes = load_project(request, pick_named(matrix) if matrix else pick_all)
    for name, use in (uses or {}).items():
        name = find_name(name, list(classes), "The demand")
        classes[name] = classes[name].replace(use=use)
    check_uses(network, classes)
    if len(classes) != 1:
        return network, classes or None
    [(name, only)] = classes.items()
    is_plain = only.pce == 1 and np.all(network.open_to(only.use or name) == network.open_to(CAR))
    if not is_plain:
        return network, classes
    if only.toll_factor is not None:
        network = network.replace(toll_factor=only.toll_factor)
    return network, only.demand


def is_project(path: str | os.PathLike[str]) -> bool:
    """Whether `path`, given with trips of its own, is a project rather than a table of links.

    An archive is one only if it has GMNS's or AequilibraE's files.
    """
    file, inner = split_archive_path(path)
    if file.is_dir() or starts_with(file, SQLITE):
        return True
    packed = members(file) or []
    names = {name.casefold().rpartition("/")[2] for name in packed}
    return inner not in packed and (DATABASE in names or {"link.csv", "node.csv"} <= names)


def open_project(path: str | os.PathLike[str], request: Request) -> None:
    """Find a project's tables, and add them to what the user has given."""
    if starts_with(database := Path(path).expanduser(), SQLITE):
        matrices = [f"matrices/{each.name}" for each in sorted(database.parent.glob("matrices/*"))]
        folder = Folder(database.parent, matrices)
    else:
        folder = open_folder(path)
        database = folder.path(DATABASE)  # type: ignore[assignment]
    request.demands = [each._replace(path=_within(folder, each.path)) for each in request.demands]
    if database is None:
        gmns.complete(request, folder)
    else:
        from nmjax.traffic.reading import aequilibrae  # It needs pandas, which is slow to load.

        aequilibrae.complete(request, folder, database)


def _within(folder: Folder, given: Any) -> Any:
    """The project's file of that name, with or without its folder and suffix; or else `given`."""
    if not is_path(given):
        return given
    name = os.fspath(given)
    options = (start + name + end for start in ("", "matrices/") for end in ("", ".omx", ".csv"))
    return next(filter(None, map(folder.path, options)), given)


def load_project(request: Request, pick: Picker) -> tuple[Network, dict[str, VehicleClass]]:
    """Read a project's tables."""
    try:
        classes = {name: _vehicles(request, name, d) for name, d in _demands(request, pick).items()}
    except ReadError:
        build_network(request)  # If the files are swapped, this says so.
        raise
    unknown = [name for name in classes if usual_name(name) not in request.classes]
    if request.classes and unknown and len(classes) > 1:
        warn(f"The project has no mode called {listing(unknown)}, so each counts as one car.")
    owners = [owner for each in classes.values() for owner in (each, each.demand)]
    request.has_class_factors |= any(owner.toll_factor is not None for owner in owners)
    return build_network(request), classes


def check_uses(network: Network, classes: Mapping[str, VehicleClass]) -> None:
    """Refuse a class that the files do not tell whether it may go where only cars are listed."""
    topology = network._topology
    lists = [own.uses for own in (topology, topology.turns) if own and own.uses]
    named = frozenset().union(*(uses.named() for uses in lists))
    for name, vehicles in classes.items():
        if vehicles.use or usual_name(name) in named or is_car(name):
            continue
        for uses in lists:
            as_listed = uses.open_to(name, frozenset([usual_name(name)]))
            if np.any(uses.open_to(name, topology.distinguished_uses()) != as_listed):
                raise ReadError(
                    f"The network lists the uses {listing(sorted(named))}, but not the class "
                    f"{name!r}. Say which of them it is with {option('uses', {name: CAR})}."
                )


def _demands(request: Request, pick: Picker) -> dict[str, Demand]:
    """Files for one class add up, and any others are a class each."""
    demands: dict[str, Demand] = {}
    for path, given in request.demands:
        found = read_trips(path, request, pick)
        for name, demand in found.items():
            if len(found) == 1 and (given or len(request.demands) > 1):
                name = given or Path(path).name.partition(".")[0]
            elif len(found) == 1 and usual_name(name) not in {*request.classes, *FAMILIAR}:
                name = CAR  # A lone set called "volume" or "matrix".
            if name in demands and not given:
                raise ValueError(f"Two files hold trips called {name!r}. Give each its own name.")
            demands[name] = _joined(demands[name], demand) if name in demands else demand
    return demands


def _vehicles(request: Request, name: str, demand: Demand) -> VehicleClass:
    """The user's own factors come before those of any file."""
    overridden = {key: None for key in FACTORS if getattr(request, key) is not None}
    if any(getattr(demand, key) is not None for key in overridden):
        note(f"The factors that were given take the place of those of the trips {name!r}.")
        demand = demand.replace(**overridden)
    pce, toll_factor = request.classes.get(usual_name(name), (1.0, None))
    toll_factor = None if "toll_factor" in overridden else toll_factor
    return VehicleClass(demand, pce=pce, toll_factor=toll_factor)


def _joined(first: Demand, second: Demand) -> Demand:
    if (first.toll_factor, first.distance_factor) != (second.toll_factor, second.distance_factor):
        raise ValueError("Two files for one vehicle class state different factors.")
    names = "origins", "destinations", "trips"
    both = {name: [getattr(first, name), getattr(second, name)] for name in names}
    return first.replace(**{name: np.concatenate(parts) for name, parts in both.items()})
