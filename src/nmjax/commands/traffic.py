"""`nmjax assign` and `nmjax demo traffic`.

`nmjax.traffic` is imported only when a command runs: it needs an extra, and numba is slow to load.
"""

import argparse
import importlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from nmjax.commands import interrupts
from nmjax.commands.assign_flags import add_assign_arguments, as_flag, check_combination
from nmjax.core.solution import Status

if TYPE_CHECKING:
    from nmjax.commands.assign_files import Inputs
    from nmjax.traffic import Assignment, Demand, Network, VehicleClass

__all__ = ["add_assign_arguments", "run_assign", "run_demo"]

SOLVED, NOT_CONVERGED, BAD_INPUT, MISSING_EXTRA = range(4)


def run_assign(arguments: argparse.Namespace) -> int:
    """Run `nmjax assign`, and return its exit code."""
    return _guarded(lambda: _assign(arguments))


def run_demo() -> int:
    """Run `nmjax demo traffic`, and return its exit code."""
    return _guarded(_demo)


def _guarded(command: Callable[[], int]) -> int:
    """Run `command` with its warnings and failures as plain lines on standard error."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", "Stopped at")  # The outcome is reported at the end.
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            with importlib.import_module("nmjax.traffic.options").spelled(as_flag):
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
            _complain("error", interrupts.MESSAGE)
            return interrupts.INTERRUPTED
    return BAD_INPUT


def _complain(level: str, message: Any) -> None:
    print(f"nmjax: {level}: {message}", file=sys.stderr)


def _say(text: str = "") -> None:
    """Print, even where the terminal's encoding lacks the letters of a name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def _notes(say: Callable[[str], None]) -> Iterator[None]:
    """Pass on what the readers say that each file means."""

    class Teller(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(f"  {record.getMessage()}")

    logger, teller = logging.getLogger("nmjax.traffic"), Teller()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(teller)
    try:
        yield
    finally:
        logger.removeHandler(teller)
        logger.setLevel(level)


def _assign(arguments: argparse.Namespace) -> int:
    from nmjax.commands.assign_files import check_outputs, outputs, read_inputs
    from nmjax.traffic import assign

    say: Callable[[str], None] = (lambda _: None) if arguments.quiet else _say
    check_combination(arguments)
    say("Reading:")
    with _notes(say):
        inputs = read_inputs(arguments)
    check_outputs(arguments, inputs)
    network = inputs.network
    say(f"\n{_describe(network, inputs.classes)}")
    shared = {
        "skip_unroutable": arguments.skip_unroutable or arguments.skipped is not None,
        "threads": arguments.threads,
    }
    inputs = _estimated(arguments, inputs, shared, say)
    limits = {} if arguments.max_rounds is None else {"max_rounds": arguments.max_rounds}

    def solve(network: "Network", classes: Any) -> "Assignment":
        return assign(
            network,
            classes,
            arguments.gap,
            system_optimum=arguments.system_optimum,
            time_limit=arguments.time_limit,
            progress=sys.stderr.isatty() and not arguments.quiet,
            **_route_choice(arguments, network, inputs.classes, shared),
            **shared,
            **limits,
        )

    base = solve(inputs.base, inputs.classes) if inputs.base else None
    if base and not base.success:
        _complain("error", f"On {arguments.base}: {base.message} Nothing was written.")
        return NOT_CONVERGED
    classes = dict(inputs.classes)
    for name, elasticity in inputs.elasticities.items():
        cost = (
            base.class_od_cost[name]
            if base and arguments.base_cost is None
            else arguments.base_cost
        )
        classes[name] = classes[name].replace(demand=classes[name].demand.elastic(elasticity, cost))
    result = solve(network, classes)
    if result.status == Status.NONFINITE:
        _complain("error", f"{result.message} Nothing was written.")
        return NOT_CONVERGED
    written, users = [], result.select_link(inputs.selected) if inputs.selected else None
    for path, write in outputs(arguments, inputs, result, base, users):
        with interrupts.raising():
            write()
        written.append(path)
    say(_summarise(network, result))
    if inputs.elasticities:
        say(f"\nTrips made: {result.trips.sum():,.8g}")
    if base:
        say(f"\nTotal cost on {arguments.base}: {base.total_cost:.12g}")
    if users is not None:
        say(_describe_users(classes, users.trips))
    say(f"\nWrote {', '.join(written)}." if written else "\n--out flows.csv saves all the flows.")
    if result.skipped.num_pairs:
        _complain("warning", _describe_skipped(result.skipped))
    if not result.success:
        _complain("error", result.message)
    return SOLVED if result.success else NOT_CONVERGED


def _route_choice(
    arguments: argparse.Namespace, network: "Network", classes: Any, shared: dict[str, Any]
) -> dict[str, Any]:
    from nmjax.traffic import assign

    time = assign(network, classes, **shared).time if arguments.congested_routes else None
    return {"logit": arguments.logit, "reference_time": time}


def _estimated(
    arguments: argparse.Namespace,
    inputs: "Inputs",
    shared: dict[str, Any],
    say: Callable[[str], None],
) -> "Inputs":
    """The inputs with their trips fitted to the counts, if there are any."""
    from nmjax.traffic import assign, estimate_demand

    given = {name: getattr(arguments, name) for name in ("count_error", "prior_error", "max_steps")}
    settings = {name: value for name, value in given.items() if value is not None}
    if inputs.counts is None:
        return inputs
    network = inputs.base or inputs.network  # Counts are of today's roads.
    shared = shared | _route_choice(arguments, network, inputs.classes, shared)
    estimate = estimate_demand(network, inputs.classes, inputs.counts, **settings, **shared)
    say(f"Fit to {np.count_nonzero(~np.isnan(inputs.counts)):,} counts:")
    for label, classes in ("before", inputs.classes), ("after", estimate):
        flow = assign(network, classes, arguments.gap, **shared).flow
        error = np.sqrt(np.nanmean((flow - inputs.counts) ** 2))
        trips = sum(vehicles.demand.trips.sum() for vehicles in classes.values())
        say(f"  {label}: root mean square error {error:,.4g}, with {trips:,.8g} trips")
    return inputs._replace(classes=estimate)


def _demo() -> int:
    from nmjax.traffic import VehicleClass, assign, generate_city

    network, demand = generate_city()
    _say("The morning peak of a generated city; times are in minutes.")
    _say(_describe(network, {"car": VehicleClass(demand)}))
    _say("The first run compiles the solver, which later runs load from a cache.")
    selfish = assign(network, demand, gap=1e-10, progress=sys.stderr.isatty())
    _say("\nUser equilibrium: no driver can find a quicker route.")
    _say(_summarise(network, selfish))
    planned = assign(network, demand, system_optimum=True, warm_start=selfish)
    saving = 1 - planned.total_cost / selfish.total_cost
    _say(f"\nSystem optimum: centrally planned routes would save {saving:.1%} of the time.")
    _say("\nFor your own network: nmjax assign NET TRIPS --out flows.csv")
    return SOLVED if selfish.success and planned.success else NOT_CONVERGED


def _describe(network: "Network", classes: Mapping[str, "VehicleClass"]) -> str:
    from nmjax.traffic.demand import factors_of

    closed = np.count_nonzero(~network.through)
    lines = [
        f"Network: {network.num_links:,} one-way links, {network.num_nodes:,} nodes"
        + (f" ({closed:,} closed to through traffic)" if closed else "")
        + (f", {len(network.turns):,} listed turns" if len(network.turns) else "")
    ]
    for name, vehicles in classes.items():
        demand, (toll, distance) = vehicles.demand, factors_of(network, vehicles)
        line = f"Demand:  {demand.trips.sum():,.8g} trips, {demand.num_pairs:,} pairs"
        shut = np.count_nonzero(~network.open_to(vehicles.use or name))
        if len(classes) > 1 or vehicles.pce != 1 or toll or distance or shut:
            line += (
                f"; class {name!r}: pce {vehicles.pce:g}, toll factor {toll:g}, distance factor "
                f"{distance:g}, {shut:,} closed links"
            )
        lines.append(line)
    return "\n".join(lines)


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
        values = (f"{result.flow[link]:,.1f}", f"{result.cost[link]:.4g}", f"{ratio[link]:.2f}")
        table.append([*ends, *values])
    return "\n".join(
        [
            f"Relative gap: {result.relative_gap:.2e} after {result.rounds} rounds",
            f"Objective:    {result.objective:.12g}",
            f"Total cost:   {result.total_cost:.12g}",
            f"\nThe most congested links ({np.count_nonzero(ratio > 1):,} over capacity):",
            _aligned(table),
        ]
    )


def _describe_users(classes: Mapping[str, "VehicleClass"], trips: np.ndarray) -> str:
    origins, destinations = (
        np.concatenate([getattr(each.demand, end) for each in classes.values()])
        for end in ("origins", "destinations")
    )
    names = np.repeat(list(classes), [each.demand.num_pairs for each in classes.values()])
    rows = [row for row in np.argsort(-trips, kind="stable")[:5] if trips[row]]
    table = [[origins[row], destinations[row], names[row], f"{trips[row]:,.1f}"] for row in rows]
    head = f"{trips.sum():,.8g} trips of {np.count_nonzero(trips):,} pairs use the selected links"
    return f"\n{head}. The most:\n{_aligned([['origin', 'destination', 'class', 'trips'], *table])}"


def _aligned(table: list[list[Any]]) -> str:
    rows = [[cell if cell.isprintable() else repr(cell) for cell in map(str, row)] for row in table]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return "\n".join("".join(map(str.rjust, row, widths)) for row in rows)
