"""What `nmjax assign` reads and writes."""

import argparse
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nmjax import traffic
from nmjax.traffic import Assignment, Network, VehicleClass
from nmjax.traffic.comparison import comparison
from nmjax.traffic.ids import find
from nmjax.traffic.maps import check_drawable
from nmjax.traffic.reading import project as projects
from nmjax.traffic.reading.counts import counts_on
from nmjax.traffic.reading.layouts import COUNTS, NETWORK_LAYOUTS, TRIPS
from nmjax.traffic.reading.links import build_network
from nmjax.traffic.reading.request import DemandFile, Request, is_path, make_request
from nmjax.traffic.reading.source import split_archive_path
from nmjax.traffic.reading.trips import find_name, pick_all, pick_named
from nmjax.traffic.routes import SelectLink
from nmjax.traffic.skims import check_size
from nmjax.traffic.writing.files import format_of, write_csv
from nmjax.traffic.writing.flows import flow_format
from nmjax.traffic.writing.matrices import matrix_format
from nmjax.traffic.zones import locate


class Inputs(NamedTuple):
    network: Network
    classes: dict[str, VehicleClass]
    counts: np.ndarray | None
    num_zones: int
    paths: list[Any]  # Of the files that were read.
    selected: list[int]
    elasticities: dict[str, float]
    base: Network | None


def read_inputs(arguments: argparse.Namespace) -> Inputs:
    project, is_whole = _project(
        arguments, arguments.network, [*map(_demand_file, arguments.demand)]
    )
    if not project.demands:
        raise ValueError(f"{arguments.network} has no trips. Name their file after it.")
    takes_all = arguments.classes or (is_whole and not arguments.demand)
    pick = pick_all if takes_all and not arguments.matrix else pick_named(arguments.matrix)
    network, classes = projects.load_project(project, pick)
    elasticities = dict.fromkeys(
        classes if arguments.elasticity is not None else (), arguments.elasticity
    )
    for name, values in arguments.class_values:
        name = find_name(name, list(classes), "The demand")
        if "elasticity" in values:
            elasticities[name] = values.pop("elasticity")
        classes[name] = classes[name].replace(**values)
    projects.check_uses(network, classes)
    network, num_zones = _fitted(arguments, arguments.network, network, project, classes)
    paths, base = [arguments.network, arguments.counts, *(d.path for d in project.demands)], None
    paths += [project.links, project.nodes, project.turns, *project.files]
    if arguments.base is not None:
        other, _ = _project(arguments, arguments.base, project.demands)
        other.has_class_factors |= project.has_class_factors
        base, _ = _fitted(arguments, arguments.base, build_network(other), project, classes)
        paths += [arguments.base, other.links, other.nodes, other.turns, *other.files]
    counts = None
    if arguments.counts is not None:
        counts = counts_on(base or network, arguments.counts, project)
    selected = [link for text in arguments.select_link for link in _links_named(network, text)]
    paths = [*filter(is_path, paths)]
    return Inputs(network, classes, counts, num_zones, paths, selected, elasticities, base)


def _fitted(
    arguments: argparse.Namespace,
    path: str,
    network: Network,
    project: Request,
    classes: dict[str, VehicleClass],
) -> tuple[Network, int]:
    """The network with the closures that the flags ask for, and its number of zones."""
    zones, lenient = network._topology.zones, arguments.skip_unroutable or bool(arguments.skipped)
    ends = [ids for c in classes.values() for ids in (c.demand.origins, c.demand.destinations)]
    try:
        places = locate(network.node_ids, zones, ends, lenient).of_zones
    except ValueError as error:
        files = ", ".join(str(each.path) for each in project.demands)
        raise ValueError(f"{files} does not fit {path}. {error}") from None
    if arguments.closed_zones:
        closed = np.union1d(places[places < network.num_nodes], np.flatnonzero(~network.through))
        network = network.replace(no_through=network.node_ids[closed])
    if arguments.ban_u_turns:
        network = network.without_u_turns()
    return network, places.size


def _links_named(network: Network, text: str) -> list[int]:
    """The links with that id, or else those from one node to another. Names may hold commas."""
    links = [] if network.link_ids is None else network._topology.links_by_id("--select-link")(text)
    for comma in [] if links else re.finditer(",", text):
        ends = np.array([text[: comma.start()].strip(), text[comma.end() :].strip()], object)
        tail, head = find(network.node_ids, ends)
        links += np.flatnonzero((network.tail == tail) & (network.head == head)).tolist()
    if not links:
        raise ValueError(f"--select-link takes FROM,TO or a link's id, and no link is {text!r}.")
    return links


def _project(
    arguments: argparse.Namespace, path: str, demands: list[DemandFile]
) -> tuple[Request, bool]:
    """The files to read, and whether they are those of a project."""
    given: dict[str, Any] = {
        "columns": dict(arguments.column),
        "defaults": dict(arguments.defaults),
    }
    given |= {"links": path, "demands": demands, "classes": None}
    request = make_request((*NETWORK_LAYOUTS, TRIPS, COUNTS), vars(arguments) | given)
    request.has_class_factors = any("toll_factor" in own for _, own in arguments.class_values)
    if is_whole := not demands or projects.is_project(path):
        projects.open_project(path, request)
    return request, is_whole


def _demand_file(text: str) -> DemandFile:
    name, _, path = text.partition("=")
    is_named = name and path and not split_archive_path(text)[0].exists()
    return DemandFile(path, name) if is_named else DemandFile(text)


def check_outputs(arguments: argparse.Namespace, inputs: Inputs) -> None:
    """Refuse now whatever would otherwise fail, or destroy an input, after a long solve."""
    for path in arguments.out:
        flow_format(path, inputs.network)
    for path in arguments.skims:
        matrix_format(path, "skims", inputs.classes)
        check_size(inputs.num_zones)
    for path in filter(None, (arguments.demand_out, arguments.select_out)):
        matrix_format(path, "trips", inputs.classes)
    if arguments.turn_flows is not None:
        format_of(arguments.turn_flows, "turns", [".csv"])
    if arguments.skipped is not None:
        format_of(arguments.skipped, "skipped trips", [".csv"])
    for path in filter(None, (arguments.map, *filter(_is_map, arguments.compare))):
        check_drawable(inputs.network, path)
    taken = [split_archive_path(path)[0].resolve() for path in inputs.paths]
    singles = arguments.turn_flows, arguments.demand_out, arguments.skipped, arguments.map
    for path in filter(
        None, (*arguments.out, *arguments.skims, *arguments.compare, arguments.select_out, *singles)
    ):
        target = Path(path).resolve()
        if target.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
        if any(_is_same_file(target, other) for other in taken):
            raise ValueError(f"Cannot write {path}: this run already uses that file.")
        is_device = target.exists() and not target.is_file()
        if not is_device and not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
            raise ValueError(f"Cannot write {path}: {target.parent} is not a writable folder.")
        taken.append(target)


def _is_map(path: str) -> bool:
    return not path.lower().endswith((".csv", ".csv.gz"))


def _is_same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first == second


def outputs(
    arguments: argparse.Namespace,
    inputs: Inputs,
    result: Assignment,
    base: Assignment | None,
    users: SelectLink | None,
) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each file to write, with the function that writes it."""
    network, title = inputs.network, Path(arguments.network).name
    more = None if users is None else {"select_link_flow": users.flow}
    made = _as_demand(inputs.classes, result.trips)
    tables: list[tuple[list[str], Callable[..., None]]] = [
        (arguments.out, partial(traffic.write_flows, network=network, result=result, more=more)),
        (arguments.skims, partial(traffic.write_skims, result=result)),
        ([arguments.turn_flows], partial(traffic.write_turns, network=network, result=result)),
        ([arguments.demand_out], partial(traffic.write_demand, demand=made)),
        ([arguments.skipped], partial(traffic.write_demand, demand=result.skipped)),
    ]
    if users is not None:
        selected = _as_demand(inputs.classes, users.trips, users.trips > 0)
        tables.append(([arguments.select_out], partial(traffic.write_demand, demand=selected)))
    if base is not None:
        changes = [path for path in arguments.compare if not _is_map(path)]
        tables.append((changes, partial(write_csv, columns=comparison(base, result))))
        for path in filter(_is_map, arguments.compare):
            yield path, partial(traffic.plot_difference, base, result, path, title=title)
    for paths, write in tables:
        for path in filter(None, paths):
            yield path, partial(write, path, decimal=arguments.decimal or ".")
    for path in filter(None, [arguments.map]):
        yield path, partial(traffic.plot_congestion, network, result.flow, path, title=title)


def _as_demand(classes: dict[str, VehicleClass], trips: np.ndarray, kept: Any = True) -> Any:
    """The `kept` pairs of all classes with other trips: a `Demand`, or one for each of several."""
    demands, stop = {}, 0
    for name, vehicles in classes.items():
        own = vehicles.demand
        start, stop = stop, stop + own.num_pairs
        rows = np.broadcast_to(kept, trips.shape)[start:stop]
        demands[name] = traffic.Demand(
            own.origins[rows], own.destinations[rows], trips[start:stop][rows]
        )
    return demands if len(demands) > 1 else demands.popitem()[1]
