"""How much of the error on uncounted links `estimate_demand` removes, where the truth is known."""

import numpy as np

from benchmarks.harness import publish, table, timed
from nmjax.traffic import Demand, assign, estimate_demand, generate_city

SIZES = (12, 21)
SEEDS = range(1, 4)
# The prior's error: a factor for all trips, and the spread of those for zones and for pairs.
PRIORS = {"Zones and pairs": (1.0, 0.3, 0.2), "A quarter too low": (0.75, 0.0, 0.3)}
PRIORS |= {"Pairs alone": (1.0, 0.0, 0.5)}


def trial(size: int, seed: int, level: float, by_zone: float, by_pair: float) -> list[float]:
    """The error after the fit over that before, on the counted and the other links; and seconds."""
    city, truth = generate_city(size, seed=seed)
    rng = np.random.default_rng(seed)
    homes, jobs = rng.lognormal(0, by_zone, (2, truth.origins.max() + 1))
    factor = (
        homes[truth.origins] * jobs[truth.destinations] * rng.lognormal(0, by_pair, truth.num_pairs)
    )
    prior = truth.replace(trips=level * factor * truth.trips)
    true_flow = assign(city, truth, 1e-9).flow
    counted = rng.permutation(city.num_links) < city.num_links // 5
    counts = np.where(counted, true_flow, np.nan)
    seconds, estimate = timed(lambda: estimate_demand(city, prior, counts))

    def errors(demand: Demand) -> np.ndarray:
        error = assign(city, demand, 1e-9).flow - true_flow
        return np.array([np.linalg.norm(error[links]) for links in (counted, ~counted)])

    return [*(errors(estimate) / errors(prior)), seconds]


def main() -> None:
    rows = []
    for size in SIZES:
        links = f"{generate_city(size, seed=SEEDS[0])[0].num_links:,}"
        for name, errors in PRIORS.items():
            on, off, seconds = np.transpose([trial(size, seed, *errors) for seed in SEEDS])
            others = ", ".join(f"{ratio:.2f}" for ratio in off)
            rows.append([links, name, f"{on.max():.2f}", others, f"{np.median(seconds):.1f}"])
    header = ["Links", "The prior's error", "Counted links, at worst", "Other links", "Seconds"]
    publish(
        "traffic_estimation",
        f"""
## Traffic assignment: fitting to counts

`python -m benchmarks.traffic_estimation`. The root mean square error of link flows after
`estimate_demand`, over that before it, on {len(SEEDS)} generated cities of each size.
A random fifth of the links have exact counts, and all options are the defaults.
The prior is the true demand times
log-normal factors: with a spread of 0.3 for each origin and destination and 0.2 for each pair;
0.3 for each pair, and 0.75 for all; or 0.5 for each pair. Errors that pairs do not share are the
hardest to remove, since there are far more pairs than counts.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
