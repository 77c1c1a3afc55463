"""Time and memory on three metropolitan networks, with synthetic demand of their real sizes."""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import publish, table
from benchmarks.traffic_networks import gravity_demand, load_network
from nmjax.traffic import assign, generate_city
from nmjax.traffic.engine.team import available_cores

# The pairs and trips of the real trip tables, and a reach that gives a plausible mean trip.
SIZES = {
    "Philadelphia": (1_149_795, 14.3e6, 8.0),
    "chicago-regional": (2_296_227, 1.36e6, 8.0),
    "Sydney": (3_340_619, 0.85e6, 5.0),
}


def measure(name: str) -> list[object]:
    network = load_network(name)
    demand = gravity_demand(network, *SIZES[name])
    assign(*generate_city(12))  # Loads the kernels.
    start = time.perf_counter()
    result = assign(network, demand, gap=1e-6)
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    times = network.free_flow_time * (
        1 + network.b * (result.flow / network.capacity) ** network.power
    )
    congestion = (result.flow @ times) / (result.flow @ network.free_flow_time)
    sizes = f"{network.num_links:,}", f"{demand.num_pairs:,}"
    load = (result.flow @ times) / demand.trips.sum(), congestion
    row = [name, *sizes, *load, f"{result.relative_gap:.1e}", result.rounds, seconds, peak]
    print(*row, file=sys.stderr)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help="a trial on these, which publishes nothing")
    chosen = parser.parse_args().networks
    # A new process for each network, so that each has its own peak memory.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, chosen or SIZES))
    if chosen:
        return
    header = [
        "Network",
        "Links",
        "Pairs",
        "Mean trip, min",
        "Congestion",
        "Gap",
        "Rounds",
        "Seconds",
        "Peak GB",
    ]
    publish(
        "traffic_large",
        f"""
## Traffic assignment: large networks

`python -m benchmarks.traffic_large`. To a relative gap of 1e-6 on {available_cores()} cores. The
networks are real, but **the demand is synthetic**: a seeded gravity model with as many pairs and
trips as the real tables. Congestion is the total travel time over that of the same routes at free
flow. Memory is the peak of the whole process.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
