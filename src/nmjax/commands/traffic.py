"""`nmjax assign` and `nmjax demo traffic`.

`nmjax.traffic` is imported only when a command runs: it needs an extra, and numba is slow to load.
"""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nmjax.core.solution import SolveWarning, Status

if TYPE_CHECKING:
    from nmjax.traffic import Assignment, Demand, Network

SOLVED, NOT_CONVERGED, BAD_INPUT, MISSING_EXTRA, INTERRUPTED = 0, 1, 2, 3, 130

_EPILOG = (
    "Exit codes: 0 the gap was reached; 1 it was not, and the flows so far are written; 2 bad "
    "input or options; 3 an extra is not installed; 130 interrupted."
)
# Messages name Python's options; here they must name the flags.
_FLAGS = {
    r"switch the option `two_way` off": "pass --no-two-way",
    r"[Tt]he option `columns`": "--column FIELD=NAME",
    r"([Tt]he option )?`(decimal|encoding|nodes|gap|threads|time_limit|max_rounds|\w+_factor)`": (
        lambda match: "--" + match[2].replace("_", "-")
    ),
    r"one-way links,": "one-way links (--two-way makes every row run both ways),",
    r"`skip_unroutable=True`": "--skip-unroutable",
    r", or pass this result as `warm_start` to go on": "",
}


def add_assign_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `nmjax assign`."""
    parser.epilog = _EPILOG
    parser.add_argument("network", metavar="NET", help="the links, as TNTP or CSV")
    parser.add_argument("demand", metavar="TRIPS", help="the trips, as TNTP, CSV or a CSV matrix")

    add = parser.add_argument_group("output").add_argument
    add("--out", action="append", default=[], metavar="FILE", help="flows, as .csv or .tntp")
    add("--map", metavar="FILE", help="a map of congestion, as .png, .svg or .pdf; needs --nodes")
    add("--skipped", metavar="FILE", help="skip the trips with no route, and list them as .csv")
    add("--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("model").add_argument
    add("--toll-factor", type=float, metavar="W", help="time per unit of toll")
    add("--distance-factor", type=float, metavar="W", help="time per unit of length")
    add("--closed-zones", action="store_true", help="no route passes through a node of TRIPS")
    add("--system-optimum", action="store_true", help="minimise the total cost of all trips")
    add("--skip-unroutable", action="store_true", help="skip and report trips with no route")

    add = parser.add_argument_group("solver").add_argument
    add("--gap", type=float, default=1e-6, help="the relative gap to reach (default: 1e-6)")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this time")
    add("--max-rounds", type=int, metavar="N", help="stop after this many rounds")
    add("--threads", type=int, metavar="N", help="threads to use (default: one for each core)")

    add = parser.add_argument_group("input").add_argument
    add("--nodes", metavar="FILE", help="a table of node, x, y and perhaps through")
    add("--two-way", action=argparse.BooleanOptionalAction, help="each row of NET runs both ways")
    add(
        "--column",
        action="append",
        default=[],
        type=_field_and_name,
        metavar="FIELD=NAME",
        help="your own name for a column, such as capacity=Kapazitaet; may be repeated",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="'.' or ',': the decimal mark of numbers like 1,500, and of the CSV files written",
    )
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode")


def run_assign(arguments: argparse.Namespace) -> int:
    """Run `nmjax assign`, and return its exit code."""
    return _guarded(lambda: _assign(arguments))


def run_demo() -> int:
    """Run `nmjax demo traffic`, and return its exit code."""
    return _guarded(_demo)


def _field_and_name(text: str) -> tuple[str, str]:
    field, _, name = text.partition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not FIELD=NAME, such as capacity=Cap")
    return field.strip(), name


def _guarded(command: Callable[[], int]) -> int:
    """Run `command` with its warnings and failures as plain lines on standard error."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", SolveWarning)
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            importlib.import_module("nmjax.traffic")
            return command()
        except ModuleNotFoundError as error:
            _complain("error", error)
            return MISSING_EXTRA
        except OSError as error:
            _complain("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        except ValueError as error:
            _complain("error", error)
        except MemoryError:
            _complain("error", "This problem does not fit in memory.")
        except KeyboardInterrupt:
            _complain("error", "Interrupted.")
            return INTERRUPTED
    return BAD_INPUT


def _complain(level: str, message: Any) -> None:
    text = str(message)
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)  # type: ignore[call-overload]
    print(f"nmjax: {level}: {text}", file=sys.stderr)


def _say(text: str = "") -> None:
    """Print, even where the terminal's encoding lacks the letters of a name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _assign(arguments: argparse.Namespace) -> int:
    from nmjax.traffic import assign

    network, demand = _read(arguments)
    _check_outputs(arguments, network)
    say: Callable[[str], None] = (lambda _: None) if arguments.quiet else _say
    say(_describe(network, demand))
    limits = {} if arguments.max_rounds is None else {"max_rounds": arguments.max_rounds}
    result = assign(
        network,
        demand,
        arguments.gap,
        system_optimum=arguments.system_optimum,
        time_limit=arguments.time_limit,
        skip_unroutable=arguments.skip_unroutable or arguments.skipped is not None,
        progress=sys.stderr.isatty() and not arguments.quiet,
        threads=arguments.threads,
        **limits,
    )
    if result.status == Status.NONFINITE:
        _complain("error", f"{result.message} Nothing was written.")
        return NOT_CONVERGED
    written = _write(arguments, network, result)
    say(_summarise(network, result))
    say(f"\nWrote {', '.join(written)}." if written else "\n--out flows.csv saves all the flows.")
    if result.skipped.num_pairs:
        _complain("warning", _describe_skipped(result.skipped))
    if not result.success:
        _complain("error", result.message)
    return SOLVED if result.success else NOT_CONVERGED


def _read(arguments: argparse.Namespace) -> tuple["Network", "Demand"]:
    from nmjax.traffic import read_demand, read_network
    from nmjax.traffic.reading.columns import LINKS, NODES, TRIPS, check_options

    columns = check_options(dict(arguments.column), arguments.decimal, LINKS, NODES, TRIPS)
    options = {"decimal": arguments.decimal, "encoding": arguments.encoding}
    network = read_network(
        arguments.network,
        arguments.toll_factor,
        arguments.distance_factor,
        nodes=arguments.nodes,
        two_way=arguments.two_way,
        columns={field: name for field, name in columns.items() if field not in TRIPS.names},
        **options,
    )
    demand = read_demand(
        arguments.demand,
        columns={field: name for field, name in columns.items() if field in TRIPS.names},
        **options,
    )
    try:
        zones = np.union1d(*map(network.node_index, (demand.origins, demand.destinations)))
    except ValueError as error:
        raise ValueError(f"{arguments.demand} does not fit {arguments.network}. {error}") from None
    if arguments.closed_zones:
        closed = np.union1d(zones, np.flatnonzero(~network.through))
        network = network.replace(no_through=network.node_ids[closed])
    return network, demand


def _check_outputs(arguments: argparse.Namespace, network: "Network") -> None:
    """Refuse now whatever would otherwise fail, or destroy an input, after a long solve."""
    from nmjax.traffic.maps import check_drawable
    from nmjax.traffic.writing import flow_format

    for path in arguments.out:
        flow_format(path, network)
    if arguments.map is not None:
        check_drawable(network, arguments.map)
    if arguments.skipped is not None and not arguments.skipped.lower().endswith(".csv"):
        raise ValueError(f"Cannot write {arguments.skipped}: its name must end in .csv.")
    inputs = (arguments.network, arguments.demand, arguments.nodes)
    taken = [Path(path).expanduser().resolve() for path in inputs if path is not None]
    for path in filter(None, (*arguments.out, arguments.map, arguments.skipped)):
        target = Path(path).resolve()
        if any(_is_same_file(target, other) for other in taken):
            raise ValueError(f"Cannot write {path}: this run already uses that file.")
        if target.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
        is_device = target.exists() and not target.is_file()
        if not is_device and not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
            raise ValueError(f"Cannot write {path}: {target.parent} is not a writable folder.")
        taken.append(target)


def _is_same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first == second


def _write(arguments: argparse.Namespace, network: "Network", result: "Assignment") -> list[str]:
    from nmjax.traffic import plot_congestion, write_flows
    from nmjax.traffic.writing import write_pairs

    decimal = arguments.decimal or "."
    for path in arguments.out:
        write_flows(path, network, result, decimal=decimal)
    if arguments.skipped is not None:
        write_pairs(arguments.skipped, result.skipped, decimal=decimal)
    if arguments.map is not None:
        plot_congestion(network, result.flow, arguments.map, title=Path(arguments.network).name)
    return list(filter(None, (*arguments.out, arguments.skipped, arguments.map)))


def _demo() -> int:
    from nmjax.traffic import assign, generate_city

    network, demand = generate_city()
    _say("The morning peak of a generated city; times are in minutes.")
    _say(_describe(network, demand))
    _say("The first run compiles the solver, which later runs load from a cache.")
    selfish = assign(network, demand, gap=1e-10, progress=sys.stderr.isatty())
    _say("\nUser equilibrium: no driver can find a quicker route.")
    _say(_summarise(network, selfish))
    planned = assign(network, demand, system_optimum=True, warm_start=selfish)
    saving = 1 - planned.total_cost / selfish.total_cost
    _say(f"\nSystem optimum: centrally planned routes would save {saving:.1%} of the time.")
    _say("\nFor your own network: nmjax assign NET TRIPS --out flows.csv")
    return SOLVED if selfish.success and planned.success else NOT_CONVERGED


def _describe(network: "Network", demand: "Demand") -> str:
    closed = np.count_nonzero(~network.through)
    return (
        f"Network: {network.num_links:,} one-way links, {network.num_nodes:,} nodes"
        + (f" ({closed:,} closed to through traffic)" if closed else "")
        + f"\nDemand:  {demand.trips.sum():,.8g} trips, {demand.num_pairs:,} pairs"
    )


def _describe_skipped(skipped: "Demand") -> str:
    from nmjax.traffic.ids import listing

    pairs = listing(zip(skipped.origins.tolist(), skipped.destinations.tolist(), strict=True))
    return f"Skipped {skipped.trips.sum():,.8g} trips with no route: {pairs}."


def _summarise(network: "Network", result: "Assignment") -> str:
    from nmjax.traffic.network import congestion

    ratio = congestion(network, result.flow)
    worst = np.argsort(-ratio, kind="stable")[:5]
    table = [["from", "to", "flow", "cost", "flow/capacity"]]
    for link in worst.tolist():
        ends = network.node_ids[[network.tail[link], network.head[link]]].tolist()
        names = [str(end) if str(end).isprintable() else repr(end) for end in ends]
        values = (f"{result.flow[link]:,.1f}", f"{result.cost[link]:.4g}", f"{ratio[link]:.2f}")
        table.append([*names, *values])
    widths = [max(map(len, column)) + 2 for column in zip(*table, strict=True)]
    return "\n".join(
        [
            f"Relative gap: {result.relative_gap:.2e} after {result.rounds} rounds",
            f"Objective:    {result.objective:.12g}",
            f"Total cost:   {result.total_cost:.12g}",
            f"\nThe most congested links ({np.count_nonzero(ratio > 1):,} over capacity):",
            *("".join(map(str.rjust, row, widths)) for row in table),
        ]
    )
