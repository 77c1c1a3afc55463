"""Every nonmonotone rule with every minimisation method, on CUTEst. Counts only: no timing."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks import minimization_cutest as cutest
from benchmarks.harness import FIGURES, publish, table
from nmjax import rules
from nmjax.report import plot_profiles

RULES = {
    "Monotone()": rules.Monotone(),
    "MaxOfRecent(10)": rules.MaxOfRecent(10),
    "Controlled(2)": rules.Controlled(2),
    "Controlled(0.5)": rules.Controlled(0.5),
    "RunningAverage(0.85)": rules.RunningAverage(0.85),
    "ExponentialAverage(0.3)": rules.ExponentialAverage(0.3),
    "FractionOfMax(0.5)": rules.FractionOfMax(0.5),
    "WeightedMean(10)": rules.WeightedMean(10),
    "Summable()": rules.Summable(),
    "MaxPlusSummable(10)": rules.MaxPlusSummable(10),
    "StepAdequacy(10)": rules.StepAdequacy(10),
    "AdaptiveWindow(10)": rules.AdaptiveWindow(10),
}
METHODS = nm.SpectralGradient, nm.LBFGS, nm.NewtonCG
_LEAST_VARIABLES, _MOST_VARIABLES = 4, 1000

# For each method, an array of costs by rule and problem.
Costs = dict[str, np.ndarray]


class _Numbered(rules.Rule):
    """One of `RULES`, picked at run time, so that a method compiles once for them all."""

    number: jax.Array

    def init(self, value: jax.Array) -> Any:
        return [rule.init(value) for rule in RULES.values()]

    def slack(self, memory: Any) -> jax.Array:
        pairs = zip(RULES.values(), memory, strict=True)
        return jnp.stack([rule.slack(own) for rule, own in pairs])[self.number]

    def update(self, memory: Any, progress: rules.Progress) -> Any:
        pairs = zip(RULES.values(), memory, strict=True)
        return [rule.update(own, progress) for rule, own in pairs]


def _costs(method: Any, problem: cutest.Problem) -> list[float]:
    @jax.jit
    def run(number: jax.Array, start: jax.Array) -> Any:
        solution = problem.solve(start, method(rule=_Numbered(number)))
        return solution.x, jax.grad(problem.fn)(solution.x), solution.stats.derivatives

    outcomes = [jax.device_get(run(number, problem.start)) for number in range(len(RULES))]
    return [float(cost) if problem.passes(x, g) else np.inf for x, g, cost in outcomes]


def _cell(costs: np.ndarray, baseline: np.ndarray) -> str:
    both = np.isfinite(costs) & np.isfinite(baseline)
    ratio = statistics.geometric_mean(costs[both] / baseline[both])
    return f"{np.isfinite(costs).sum()}, {ratio:.2f}"


def _plot(costs: Costs) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    for (method, rows), ax in zip(costs.items(), figure.subplots(1, len(costs)), strict=True):
        plot_profiles(dict(zip(RULES, rows, strict=True)), ax=ax, title=method, largest=16)
        if method != list(costs)[-1]:
            ax.get_legend().remove()
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "minimization_rules.png", dpi=110)


def _by_size(costs: Costs, sizes: np.ndarray) -> str:
    """The methods with their default rules."""
    chosen = {m.__name__: costs[m.__name__][list(RULES.values()).index(m().rule)] for m in METHODS}
    rows = []
    for least, most in (_LEAST_VARIABLES, 10), (11, 100), (101, _MOST_VARIABLES):
        group = (least <= sizes) & (sizes <= most)
        cells = [_cell(row[group], chosen["LBFGS"][group]) for row in chosen.values()]
        rows.append([f"{least} to {most:,}", group.sum(), *cells])
    return table(["variables", "problems", *chosen], rows)


def problems() -> list[cutest.Problem]:
    return [p for p in cutest.problems() if _LEAST_VARIABLES <= p.start.size <= _MOST_VARIABLES]


def main() -> None:
    cache = cutest.Cache(cutest.parser(__doc__).parse_args().cache)
    chosen = problems()
    costs = {
        method.__name__: np.transpose(
            [cache.get(f"{p.name} {method.__name__}", _costs, method, p) for p in chosen]
        )
        for method in METHODS
    }
    _plot(costs)
    rows = [
        [f"`{name}`", *(_cell(by_rule[number], by_rule[0]) for by_rule in costs.values())]
        for number, name in enumerate(RULES)
    ]
    text = (
        "## Nonmonotone rules\n\n"
        f"`python -m benchmarks.minimization_rules`, on the {len(chosen)} problems of "
        f"[Minimisation](#minimisation) with {_LEAST_VARIABLES} to {_MOST_VARIABLES:,} variables, "
        "under the same test. The cost is the number of gradients and products with the Hessian. "
        "Each cell gives the problems solved, then the cost over the monotone method's, as a "
        "geometric mean over the problems that both solved.\n\n"
        f"{table(['rule', *costs], rows)}\n\n"
        "![Performance profiles of the rules](figures/minimization_rules.png)\n\n"
        "The methods with their default rules, and their cost over that of `LBFGS`:\n\n"
        f"{_by_size(costs, np.array([p.start.size for p in chosen]))}"
    )
    publish("minimization_rules", text)


if __name__ == "__main__":
    main()
