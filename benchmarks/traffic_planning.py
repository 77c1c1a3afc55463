"""What vehicle classes, turns and skims cost beside the plain solve, and classes beside TAP-B."""

import argparse
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import publish, table, timed
from benchmarks.traffic_networks import load
from benchmarks.traffic_speed import GAP, run_tapb
from nmjax.traffic import Demand, Network, VehicleClass, assign
from nmjax.traffic.engine.team import available_cores

NETWORKS = ["Winnipeg", "Barcelona", "Chicago-Sketch", "Berlin-Center"]
# Each class's share of every pair's trips, and how much its weight of distance adds to the mean
# link's free-flow time. The weights differ, so that no two classes are routed as one.
CLASSES = {"business": (0.3, 0.1), "private": (0.6, 0.3), "goods": (0.1, 0.9)}


def three_classes(network: Network, demand: Demand) -> dict[str, VehicleClass]:
    pace = network.free_flow_time.sum() / network.length.sum()
    return {
        name: VehicleClass(
            demand.replace(trips=share * demand.trips), distance_factor=weight * pace
        )
        for name, (share, weight) in CLASSES.items()
    }


def with_every_turn(network: Network) -> Network:
    """U-turns are banned, and every other turn takes up to half of the median link's time."""
    leaving: list[list[int]] = [[] for _ in range(network.num_nodes)]
    for tail, head in zip(network.tail.tolist(), network.head.tolist(), strict=True):
        leaving[tail].append(head)
    links = zip(network.tail.tolist(), network.head.tolist(), strict=True)
    turns = np.unique(
        [(i, j, k) for i, j in links if network.through[j] for k in leaving[j]], axis=0
    )
    typical = np.median(network.free_flow_time[network.free_flow_time > 0])
    penalty = np.random.default_rng(0).uniform(0, typical / 2, len(turns))
    # At a dead end, turning back is the only way on.
    is_banned = (turns[:, 0] == turns[:, 2]) & [len(leaving[j]) > 1 for j in turns[:, 1]]
    return network.with_turns(*network.node_ids[turns.T], np.where(is_banned, np.inf, penalty))


def by_turns(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds of each call. They take turns, so that a drift in speed affects them all."""
    times = [[timed(call)[0] for call in calls.values()] for _ in range(repeats + 1)]
    return dict(zip(calls, map(statistics.median, zip(*times[1:], strict=True)), strict=True))


def save_trips(path: Path, vehicles: VehicleClass, zones: int) -> Path:
    demand, lines = vehicles.demand, []
    for origin in np.unique(demand.origins).tolist():
        rows = np.flatnonzero(demand.origins == origin)
        entries = zip(demand.destinations[rows].tolist(), demand.trips[rows].tolist(), strict=True)
        lines += [f"Origin {origin}", *(f"{end} : {trips!r};" for end, trips in entries)]
    tags = f"<NUMBER OF ZONES> {zones}\n<TOTAL OD FLOW> {demand.trips.sum()}\n"
    tags += f"<DISTANCE FACTOR> {vehicles.distance_factor}\n<END OF METADATA>\n"
    path.write_text(tags + "\n".join(lines) + "\n")
    return path


def compare(name: str, options: argparse.Namespace, folder: Path) -> list[list[object]]:
    network, demand = load(name)
    classes, turning = three_classes(network, demand), with_every_turn(network)
    plain, several = assign(network, demand, GAP), assign(network, classes, GAP)
    assert plain.success and several.success and assign(turning, demand, GAP).success
    calls = {
        "plain": lambda: assign(network, demand, GAP).flow,
        "classes": lambda: assign(network, classes, GAP).flow,
        "turns": lambda: assign(turning, demand, GAP).flow,
        "cost": lambda: plain.skim("cost"),
        "distance": lambda: plain.skim("distance"),
    }
    seconds = by_turns(calls, options.repeats)
    clocks = (assign(network, demand, GAP).history.seconds for _ in range(options.repeats))
    one_round = statistics.median(np.diff(clock).mean() for clock in clocks)

    peer: list[object] = ["not run", "", ""]
    if options.tapb:
        zones = len(network.zones)
        files = [save_trips(folder / f"{key}.txt", each, zones) for key, each in classes.items()]
        run = run_tapb(options.tapb, name, network, options.limit, folder, files)
        # By convexity this is at most TAP-B's true gap, and at least minus ours.
        excess = (run.objective - several.objective) / several.total_cost
        assert excess >= -GAP
        ratio = f"{'over ' * (max(run.gap, excess) > GAP)}{run.seconds / seconds['classes']:.1f}"
        peer = [run, f"{excess:.0e}", ratio]
    ratios = {key: f"{value / seconds['plain']:.1f}" for key, value in seconds.items()}
    skims = [f"{seconds[key] / one_round:.2f}" for key in ("cost", "distance")]
    rows = [
        [name, seconds["plain"], seconds["classes"], ratios["classes"], *peer],
        [
            name,
            f"{len(turning.turns):,}",
            seconds["turns"],
            ratios["turns"],
            1e3 * one_round,
            *skims,
        ],
    ]
    print(*rows, file=sys.stderr)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help="a trial on these, which publishes nothing")
    parser.add_argument("--tapb", default=os.environ.get("NMJAX_TAPB"), help="TAP-B's binary")
    parser.add_argument("--limit", type=float, default=20, help="seconds for each run of TAP-B")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if not (options.tapb or options.networks):
        parser.error("Pass --tapb, or set NMJAX_TAPB, to a build of github.com/spartalab/tap-b.")
    with tempfile.TemporaryDirectory() as folder:
        rows = [compare(name, options, Path(folder)) for name in options.networks or NETWORKS]
    if options.networks:
        return
    first = ["Network", "One class, s", "Three, s", "Over one", "TAP-B with three, s"]
    first += ["Its excess", "Speed-up"]
    second = ["Network", "Turns", "With turns, s", "Over plain", "One round, ms"]
    second += ["Cost skim, rounds", "Distance skim, rounds"]
    publish(
        "traffic_planning",
        f"""
## Traffic assignment: classes, turns and skims

`python -m benchmarks.traffic_planning --tapb PATH`. Medians of whole calls to a relative gap of
1e-7 on {available_cores()} cores, once the kernels are compiled. The networks are real, but
**the classes and turns are synthetic**. Three classes have 30%, 60% and 10% of every pair's trips,
and each its own weight of distance, so none are routed together.

TAP-B solves the same classes in a batch each, which it keeps on disk. Its time is that of its
iterations, each counted once. With batches it only estimates its gap, and may stop early: its
excess is that of its objective over ours, as a share of the total cost, and its true gap is at
least that. Its start, which takes minutes on Berlin-Center, is not counted.

{table(first, [row[0] for row in rows])}

Every movement at every junction is a listed turn: U-turns are banned except at dead ends, and the
others have random penalties of up to half the median link's time. A skim covers all zones, and is
measured in mean rounds of the plain solve. The distance skim leaves out the finding of the route
flows, which is done once.

{table(second, [row[1] for row in rows])}
""",
    )


if __name__ == "__main__":
    main()
