"""Fit an outdated demand to traffic counts on a fifth of a city's links.

The true demand is known here, so the fit can be judged where it matters: on the other links.
"""

import numpy as np

from nmjax.traffic import assign, estimate_demand, generate_city


def main(small: bool = False) -> dict:
    city, truth = generate_city(12 if small else 21)
    rng = np.random.default_rng(0)
    # Since the survey, each zone's homes and jobs have changed, and so has each pair.
    homes, jobs = rng.lognormal(0, 0.25, (2, truth.origins.max() + 1))
    change = (
        homes[truth.origins] * jobs[truth.destinations] * rng.lognormal(0, 0.3, truth.num_pairs)
    )
    prior = truth.replace(trips=truth.trips / change)

    true_flow = assign(city, truth, gap=1e-8).flow
    counted = rng.permutation(city.num_links) < city.num_links // 5
    counts = np.where(counted, true_flow * rng.normal(1, 0.02, city.num_links), np.nan)
    estimate = estimate_demand(city, prior, counts)

    results: dict = {"true flow": true_flow, "counted": counted}
    for name, demand in ("before", prior), ("after", estimate):
        flow = assign(city, demand, gap=1e-8).flow
        on, off = (
            np.sqrt(np.mean((flow - true_flow)[links] ** 2)) for links in (counted, ~counted)
        )
        print(f"Error {name} the fit: {on:.0f} vehicles on counted links, {off:.0f} on the others.")
        results[name] = {"flow": flow, "counted": on, "other": off}
    return results


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    true_flow, counted = results["true flow"], results["counted"]
    panels = figure.subplots(1, 2, sharey=True)
    for panel, name in zip(panels, ("before", "after"), strict=True):
        panel.axhline(0, color="black", lw=0.8)
        for kind, links in ("other", ~counted), ("counted", counted):
            label = f"{kind.capitalize()} links: root mean square {results[name][kind]:.0f}"
            panel.plot(
                true_flow[links], (results[name]["flow"] - true_flow)[links], ".", ms=3, label=label
            )
        panel.set(title=f"{name.capitalize()} the fit", xlabel="True flow, vehicles an hour")
        panel.legend(frameon=False, loc="upper left")
    panels[0].set_ylabel("Assigned less true flow")
    figure.savefig("fit_counts.png", dpi=120)


if __name__ == "__main__":
    plot(main())
