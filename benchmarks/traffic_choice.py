"""What elastic demand, logit and proportional route flows cost beside a plain solve."""

import argparse
import dataclasses
import sys

import numpy as np

from benchmarks.harness import publish, table
from benchmarks.traffic_networks import load
from benchmarks.traffic_planning import by_turns
from nmjax.traffic import Assignment, Demand, Network, assign
from nmjax.traffic.engine.team import available_cores

NETWORKS = ["Anaheim", "Winnipeg", "Chicago-Sketch"]
ELASTICITIES, DISPERSIONS, GAPS = (-0.3, -1.0), (0.1, 1.0, 10.0), (1e-6, 1e-8, 1e-10)
MOST_LINKS = 200


def solved(network: Network, demand: Demand, **options: float) -> np.ndarray:
    result = assign(network, demand, 1e-6, **options)
    assert result.success
    return result.flow


def speed(network: Network, demand: Demand, repeats: int) -> list[object]:
    plain, free = assign(network, demand), assign(network.replace(b=0), demand).od_cost
    calls = {"plain": lambda: solved(network, demand)}
    for value in ELASTICITIES:
        calls[f"elastic {value}"] = lambda e=value: solved(network, demand.elastic(e, free))
    for value in DISPERSIONS:
        calls[f"logit {value}"] = lambda logit=value: solved(network, demand, logit=logit)
    # A copy has not yet found its route flows.
    calls["first"] = lambda: dataclasses.replace(plain).select_link(0).flow
    calls["next"] = lambda: plain.select_link(0).flow
    seconds, *others = by_turns(calls, repeats).values()
    return [seconds, *(f"{other / seconds:.1f}" for other in others)]


def disagreement(cold: Assignment, warm: Assignment) -> str:
    """The largest difference in a pair's trips over a link, and in a link's own flow."""
    links = np.flatnonzero((cold.flow > 1) & (cold.network.b > 0))
    links = links[:: -(-links.size // MOST_LINKS)]
    pairs = [np.abs(cold.select_link(i).trips - warm.select_link(i).trips).max() for i in links]
    flows = np.abs(cold.flow - warm.flow)[links]
    return " / ".join(f"{np.max(each / cold.flow[links]):.0e}" for each in (pairs, flows))


def agreement(network: Network, demand: Demand) -> list[object]:
    factor = np.random.default_rng(0).uniform(0.5, 1.5, network.num_links)
    start = assign(network.replace(capacity=factor * network.capacity), demand)
    return [
        disagreement(*(assign(network, demand, gap, warm_start=each) for each in (None, start)))
        for gap in GAPS
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help="a trial on these, which publishes nothing")
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    speeds, agreements = [], []
    for name in options.networks or NETWORKS:
        speeds.append([name, *speed(*load(name), options.repeats)])
        agreements.append([name, *agreement(*load(name))])
        print(speeds[-1], agreements[-1], file=sys.stderr)
    if options.networks:
        return
    columns = ["Network", "Plain, s", *(f"Elastic, {value:g}" for value in ELASTICITIES)]
    columns += [*(f"Logit, {value:g}" for value in DISPERSIONS), "First select link", "Next"]
    publish(
        "traffic_choice",
        f"""
## Traffic assignment: elastic demand, logit and select link

`python -m benchmarks.traffic_choice`. Medians of whole calls to a gap of 1e-6 on
{available_cores()} cores, in plain assignments. The base costs of the elastic demand are those at
free flow. The first select-link analysis of a result also finds its proportional route flows.

{table(columns, speeds)}

A cold start is compared with a warm one from capacities that are up to 50% off, on up to
{MOST_LINKS} evenly spaced links. Each cell has the largest difference in one pair's trips over the
link, and then that in the link's own flow, as shares of that flow. On Winnipeg the flows on
connectors are [not unique](traffic.md#route-flows), and route flows follow them.

{table(["Network", *(f"Gap {gap:.0e}" for gap in GAPS)], agreements)}
""",
    )


if __name__ == "__main__":
    main()
