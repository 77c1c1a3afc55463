"""What `nmjax assign` reads and writes."""

import argparse
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nmjax import traffic
from nmjax.traffic import Assignment, Network, VehicleClass
from nmjax.traffic.maps import check_drawable
from nmjax.traffic.reading import project as projects
from nmjax.traffic.reading.counts import counts_on
from nmjax.traffic.reading.folder import DemandFile, Project
from nmjax.traffic.reading.layouts import COUNTS, TRIPS
from nmjax.traffic.reading.links import NETWORK_LAYOUTS, Roads
from nmjax.traffic.reading.request import make_request
from nmjax.traffic.reading.source import split_archive_path
from nmjax.traffic.reading.trips import find_name, pick_all, pick_named
from nmjax.traffic.skims import check_size
from nmjax.traffic.writing.files import format_of
from nmjax.traffic.writing.flows import flow_format
from nmjax.traffic.writing.matrices import matrix_format
from nmjax.traffic.zones import locate


class Inputs(NamedTuple):
    network: Network
    classes: dict[str, VehicleClass]
    counts: np.ndarray | None
    num_zones: int
    paths: list[Any]  # Of the files that were read.


def read_inputs(arguments: argparse.Namespace) -> Inputs:
    project, is_whole = _project(arguments)
    if not project.demands:
        raise ValueError(f"{arguments.network} has no trips. Name their file after it.")
    takes_all = arguments.classes or (is_whole and not arguments.demand)
    pick = pick_all if takes_all and not arguments.matrix else pick_named(arguments.matrix)
    network, classes = projects.load_project(project, pick, arguments.lookup)
    for name, values in arguments.class_values:
        name = find_name(name, list(classes), "The demand")
        classes[name] = classes[name].replace(**values)

    zones, lenient = network._topology.zones, arguments.skip_unroutable or bool(arguments.skipped)
    ends = [ids for c in classes.values() for ids in (c.demand.origins, c.demand.destinations)]
    try:
        places = locate(network.node_ids, zones, ends, lenient).of_zones
    except ValueError as error:
        files = ", ".join(str(each.path) for each in project.demands)
        raise ValueError(f"{files} does not fit {arguments.network}. {error}") from None
    if arguments.closed_zones:
        closed = np.union1d(places[places < network.num_nodes], np.flatnonzero(~network.through))
        network = network.replace(no_through=network.node_ids[closed])
    if arguments.ban_u_turns:
        network = network.without_u_turns()
    counts = None
    if arguments.counts is not None:
        counts = counts_on(network, arguments.counts, project.request)
    paths = [arguments.network, arguments.nodes, arguments.turns, arguments.counts, *project.files]
    paths += [each.path for each in project.demands]
    return Inputs(network, classes, counts, places.size, [*filter(None, paths)])


def _project(arguments: argparse.Namespace) -> tuple[Project, bool]:
    """The files to read, and whether they are those of a project."""
    layouts = (*NETWORK_LAYOUTS, TRIPS, COUNTS)
    options = arguments.ignore, arguments.decimal, arguments.encoding, arguments.period
    request = make_request(layouts, dict(arguments.column), *options)
    given = vars(arguments) | {"defaults": dict(arguments.defaults)}
    roads = Roads.from_options(arguments.network, given)
    has_factors = any("toll_factor" in values for _, values in arguments.class_values)
    roads = replace(roads, has_class_factors=has_factors)
    demands = [_demand_file(text) for text in arguments.demand]
    if demands and not projects.is_project(arguments.network):
        return Project(roads, request, demands), False
    return projects.open_project(arguments.network, roads, request, demands), True


def _demand_file(text: str) -> DemandFile:
    name, _, path = text.partition("=")
    is_named = name and path and not split_archive_path(Path(text).expanduser())[0].exists()
    return DemandFile(path, name) if is_named else DemandFile(text)


def check_outputs(arguments: argparse.Namespace, inputs: Inputs) -> None:
    """Refuse now whatever would otherwise fail, or destroy an input, after a long solve."""
    for path in arguments.out:
        flow_format(path, inputs.network)
    for path in arguments.skims:
        matrix_format(path, "skims", inputs.classes)
        check_size(inputs.num_zones)
    if arguments.demand_out is not None:
        matrix_format(arguments.demand_out, "trips", inputs.classes)
    if arguments.turn_flows is not None:
        format_of(arguments.turn_flows, "turns", [".csv"])
    if arguments.skipped is not None:
        format_of(arguments.skipped, "skipped trips", [".csv"])
    if arguments.map is not None:
        check_drawable(inputs.network, arguments.map)
    taken = [split_archive_path(Path(path).expanduser())[0].resolve() for path in inputs.paths]
    singles = arguments.turn_flows, arguments.demand_out, arguments.skipped, arguments.map
    for path in filter(None, (*arguments.out, *arguments.skims, *singles)):
        target = Path(path).resolve()
        if target.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
        if any(_is_same_file(target, other) for other in taken):
            raise ValueError(f"Cannot write {path}: this run already uses that file.")
        is_device = target.exists() and not target.is_file()
        if not is_device and not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
            raise ValueError(f"Cannot write {path}: {target.parent} is not a writable folder.")
        taken.append(target)


def _is_same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first == second


def outputs(
    arguments: argparse.Namespace, inputs: Inputs, result: Assignment
) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each file to write, with the function that writes it."""
    network, classes, decimal = inputs.network, inputs.classes, arguments.decimal or "."
    trips = classes if len(classes) > 1 else next(iter(classes.values()))
    writers: list[tuple[list[str], Callable[..., None], tuple[Any, ...]]] = [
        (arguments.out, traffic.write_flows, (network, result)),
        (arguments.skims, traffic.write_skims, (result,)),
        ([arguments.turn_flows], traffic.write_turns, (network, result)),
        ([arguments.demand_out], traffic.write_demand, (trips,)),
        ([arguments.skipped], traffic.write_demand, (result.skipped,)),
    ]
    for paths, write, values in writers:
        for path in filter(None, paths):
            yield path, partial(write, path, *values, decimal=decimal)
    if arguments.map is not None:
        title = Path(arguments.network).name
        yield (
            arguments.map,
            partial(traffic.plot_congestion, network, result.flow, arguments.map, title=title),
        )
