"""Time to a relative gap of 1e-7: nmjax beside TAP-B, pytraf and AequilibraE, on all cores."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import headline, publish, table, warm_time
from benchmarks.traffic_networks import load, tntp_file
from nmjax.traffic import Demand, Network, assign
from nmjax.traffic.engine.team import available_cores

NETWORKS = ["Winnipeg", "Barcelona", "Chicago-Sketch", "Berlin-Center", "Terrassa-Asymmetric"]
GAP = 1e-7


class Run(NamedTuple):
    seconds: float
    gap: float
    objective: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g}" + (f" (gap {self.gap:.0e})" if self.gap > GAP else "")


def run_tapb(
    binary: str,
    name: str,
    network: Network,
    limit: float,
    folder: Path,
    classes: Sequence[Path] = (),
) -> Run:
    """`classes` are trips files in `folder`, in place of the network's own."""
    factors = f"<TOLL FACTOR> {network.toll_factor}\n<DISTANCE FACTOR> {network.distance_factor}\n"
    (folder / "net.txt").write_text(factors + tntp_file(name, "net").read_text())
    shutil.copyfile(tntp_file(name, "trips"), folder / "trips.txt")
    trips = "".join(f"<TRIPS FILE> {path.name}\n" for path in classes or [Path("trips.txt")])
    (folder / "settings.txt").write_text(
        f"<NETWORK FILE> net.txt\n{trips}<FILE PATH> ./\n<DATA PATH> ./\n"
        f"<CONVERGENCE GAP> {GAP}\n<MAX RUN TIME> {limit}\n"
        f"<NUMBER OF THREADS> {available_cores()}\n"
        # As in its own example. With several classes in one batch, it does not converge.
        f"<NUMBER OF BATCHES> {len(classes) or 1}\n"
    )

    def run() -> Run:
        command = [os.path.abspath(binary), "settings.txt"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"TAP-B failed on {name}.\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
        gap, objective, seconds = re.findall(r"gap (\S+), obj (\S+), time (\S+),", done.stdout)[-1]
        if len(classes) > 1:
            # After each batch its clock adds all the time since the iteration began.
            clock = [*map(float, re.findall(r"Batch \d+: .* time (\S+) s", done.stdout))]
            seconds = np.diff([0, *clock])[len(classes) - 1 :: len(classes)].sum()
        return Run(float(seconds), float(gap), float(objective))

    first = run()
    return min([first, *(run() for _ in range(2 if first.seconds < 2 else 0))])


def run_peer(
    python: str, peer: str, network: Network, demand: Demand, limit: float, folder: Path
) -> Run:
    fixed = network.toll_factor * network.toll + network.distance_factor * network.length
    power = np.where(network.b > 0, network.power, 1.0)  # Both peers refuse a power of 0.
    between = demand.origins != demand.destinations
    shared = ("tail", "head", "through", "free_flow_time", "capacity", "b")
    np.savez(
        folder / "problem.npz",
        **{name: getattr(network, name) for name in shared},
        power=power,
        fixed=fixed,
        origin=network.node_index(demand.origins[between]),
        destination=network.node_index(demand.destinations[between]),
        trips=demand.trips[between],
        gap=GAP,
        limit=limit,
    )
    script = Path(__file__).with_name("traffic_peers.py")
    command = [python, script, peer, "problem.npz", "result.npz"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{peer} failed. Does {python} have it?\n{done.stderr[-2000:]}")
    with np.load(folder / "result.npz") as result:
        flow = result["flow"]
        delay = network.b * (flow / network.capacity) ** power / (power + 1)
        objective = flow @ (fixed + network.free_flow_time * (1 + delay))
        return Run(float(result["seconds"]), float(result["gap"]), objective)


def compare(name: str, options: argparse.Namespace, folder: Path) -> tuple[list[object], float]:
    """The network's row, and its speed-up."""
    network, demand = load(name)
    ours = assign(network, demand, GAP)
    assert ours.success
    seconds = warm_time(lambda: assign(network, demand, GAP).flow, budget=1.0)
    alone = warm_time(lambda: assign(network, demand, GAP, threads=1).flow, budget=0.5)
    python = shutil.which(options.python) or options.python
    runs = [
        run_tapb(options.tapb, name, network, options.limit, folder),
        run_peer(os.path.abspath(python), "pytraf", network, demand, options.limit, folder),
        run_peer(
            os.path.abspath(python), "AequilibraE", network, demand, options.limit / 3, folder
        ),
    ]
    cells = []
    for run in runs:
        # By convexity, no flow exceeds the optimum by more than its gap times its total cost.
        error = run.objective - ours.objective
        agrees = abs(error) <= 2 * max(run.gap, GAP) * ours.total_cost
        cells.append(
            f"{run}" if agrees else f"{run}, objective off by {error / ours.objective:.0e}"
        )
    best = min(runs[:2], key=lambda run: run.seconds)
    ratio = f"{'over ' if best.gap > GAP else ''}{best.seconds / seconds:.1f}"
    row = [name, seconds, alone, *cells, ratio]
    print(*row, file=sys.stderr)
    return row, best.seconds / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help="a trial on these, which publishes nothing")
    parser.add_argument("--tapb", default=os.environ.get("NMJAX_TAPB"), help="TAP-B's binary")
    parser.add_argument(
        "--python",
        default=os.environ.get("NMJAX_PEER_PYTHON", sys.executable),
        help="a Python that has pytraf and aequilibrae 2",
    )
    parser.add_argument("--limit", type=float, default=30, help="seconds for each peer's run")
    options = parser.parse_args()
    if not options.tapb:
        parser.error("Pass --tapb, or set NMJAX_TAPB, to a build of github.com/spartalab/tap-b.")
    with tempfile.TemporaryDirectory() as folder:
        found = [compare(name, options, Path(folder)) for name in options.networks or NETWORKS]
    if options.networks:
        return
    rows, ratios = zip(*found, strict=True)
    task = "[Traffic assignment, at worst](#traffic-assignment-time-to-equilibrium)"
    headline(task, "TAP-B or pytraf", min(ratios))
    header = ["Network", "nmjax", "nmjax, 1 thread", "TAP-B", "pytraf", "AequilibraE", "Speed-up"]
    publish(
        "traffic_speed",
        f"""
## Traffic assignment: time to equilibrium

`python -m benchmarks.traffic_speed --tapb PATH`. Seconds to a relative gap of 1e-7 on
{available_cores()} cores. The speed-up is over the faster of TAP-B and pytraf.

For nmjax it is the median of whole calls of `assign`, with all set-up and gap checks, once the
kernels are compiled. For TAP-B it is its own solver clock, which leaves out its initialisation and
its gap checks. For pytraf it is the solve alone, and for AequilibraE 2 (bi-conjugate Frank-Wolfe)
its `execute`, which also prepares the graph. A peer
that takes under 2 s gets its best of three runs. TAP-B and pytraf are stopped after about
{options.limit:g} s and AequilibraE after {options.limit / 3:g} s; the gap then reached is in
brackets. Unless noted, each objective agrees with that of nmjax as closely as its gap implies.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
