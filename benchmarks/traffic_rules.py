"""The controlled rules in traffic assignment, beside Tables 4.2 and 4.3 of Galli's thesis."""

import argparse
import statistics

from benchmarks.harness import publish, table, warm_time
from benchmarks.traffic_networks import load
from nmjax.rules import Controlled, MaxOfRecent, Monotone
from nmjax.traffic import Demand, Network, assign

GAPS = [1e-4, 1e-5, 1e-6, 1e-7]
RULES = {
    "MON": Monotone(),
    "ONM": MaxOfRecent(10),
    "SNM": Controlled(2, 10),
    "WNM": Controlled(0.5, 10),
}
# Monotone over nonmonotone at each gap: steps (Table 4.2), then evaluations (Table 4.3).
THESIS = {
    "SiouxFalls": ([1.36, 1.48, 1.99, 2.11], [27.1, 26.7, 38.1, 38.5]),
    "Winnipeg": ([2.39, 1.95, 2.31, 2.15], [40.1, 24.3, 29.0, 24.1]),
    "Barcelona": ([3.65, 6.11, 5.97, 4.25], [28.5, 38.3, 25.7, 13.7]),
    "Chicago-Sketch": ([1.76, 2.03, 2.74, 2.96], [27.8, 26.6, 34.3, 27.6]),
    "Berlin-Center": ([1.71, 1.93, 2.14, 1.97], [161, 63.4, 81.6, 92.5]),
}


def count_rows(name: str, network: Network, demand: Demand) -> list[list[object]]:
    rows = []
    for gap, *published in zip(GAPS, *THESIS[name], strict=True):
        counts = {}
        for label, rule in RULES.items():
            result = assign(network, demand, gap, rule=rule, search="quadratic")
            assert result.success
            counts[label] = result.history.steps[-1], result.history.evaluations[-1]
        cells = [f"{steps:,} / {evaluations:,}" for steps, evaluations in counts.values()]
        ratios = [mon / onm for mon, onm in zip(counts["MON"], counts["ONM"], strict=True)]
        compared = (f"{steps:.1f} / {trials:.0f}" for steps, trials in (ratios, published))
        rows.append([name, f"{gap:.0e}", *cells, *compared])
    return rows


def milliseconds(network: Network, demand: Demand, search: str) -> list[float]:
    return [
        1e3 * warm_time(lambda r=rule: assign(network, demand, 1e-7, rule=r, search=search).flow)
        for rule in RULES.values()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help="a trial on these, which publishes nothing")
    chosen = parser.parse_args().networks
    problems = {name: load(name) for name in chosen or THESIS}
    counts = [row for name, problem in problems.items() for row in count_rows(name, *problem)]
    times = [
        [name, *milliseconds(*problem, "quadratic"), *milliseconds(*problem, "armijo")]
        for name, problem in problems.items()
    ]
    times.append(
        ["Geometric mean", *map(statistics.geometric_mean, [*zip(*times, strict=True)][1:])]
    )
    columns = [f"{search} {label}" for search in ("Quadratic", "Armijo") for label in RULES]
    section = f"""
## Traffic assignment: rules

`python -m benchmarks.traffic_rules`. Steps / evaluations to reach each gap with the quadratic
search and a window of 10. MON is IDA and ONM is NIDA. A step is one flow shift, and an evaluation
is one trial of its length. The last column is from Tables 4.2 and 4.3 of Galli (2020). Its program
visits pairs in another order and its Winnipeg is another file, so only the ratios compare.

{table(["Network", "Gap", *RULES, "MON over ONM", "In the thesis"], counts)}

Milliseconds to a gap of 1e-7 with either search. With Armijo's, `assign` also extrapolates.

{table(["Network", *columns], times)}
"""
    print(section) if chosen else publish("traffic_rules", section)


if __name__ == "__main__":
    main()
