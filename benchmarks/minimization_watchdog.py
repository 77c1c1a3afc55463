"""The default minimisers with and without the watchdog, on CUTEst. Counts only: no timing."""

import statistics
from typing import Any

import equinox as eqx
import jax
import numpy as np

import nmjax as nm
from benchmarks import minimization_cutest as cutest
from benchmarks.harness import publish, table
from benchmarks.minimization_rules import problems

# A radius of 0 takes no step on trust, and so is the method without a watchdog.
RADII = {"none": 0.0, "`Watchdog()`": 1.0, "`Watchdog(radius=100.0)`": 100.0}
METHODS = nm.NewtonCG, nm.LBFGS
# Nothing is timed, so compiling quickly matters more than running quickly.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


class _Adjustable(nm.Watchdog):
    """Its radius is set at run time, so that a method compiles once for all of `RADII`."""

    factor: jax.Array = eqx.field(kw_only=True)

    def _begin(self, *arguments: Any) -> Any:
        guard = super()._begin(*arguments)
        return guard._replace(radius=self.factor * guard.radius)


def _costs(method: Any, problem: cutest.Problem) -> list[tuple[float, float]]:
    def run(radius: jax.Array, start: jax.Array) -> Any:
        solution = problem.solve(start, method(watchdog=_Adjustable(factor=radius)))
        counts = solution.steps, solution.stats.derivatives
        return solution.x, jax.grad(problem.fn)(solution.x), counts

    program = jax.jit(run, compiler_options=_UNOPTIMISED)
    outcomes = [jax.device_get(program(radius, problem.start)) for radius in RADII.values()]
    return [counts if problem.passes(x, g) else (np.inf, np.inf) for x, g, counts in outcomes]


def main() -> None:
    cache = cutest.Cache(cutest.parser(__doc__).parse_args().cache)
    chosen, rows = problems(), []
    for method in METHODS:
        name = method.__name__
        costs = np.array(
            [cache.get(f"{p.name} {name} watchdog", _costs, method, p) for p in chosen], float
        )
        solved = np.isfinite(costs[:, :, 0])
        for index, label in enumerate(RADII):
            both = np.maximum(costs[solved[:, index] & solved[:, 0]], 1)
            ratios = map(statistics.geometric_mean, (both[:, index] / both[:, 0]).T)
            rows.append([f"`{name}`", label, solved[:, index].sum(), *map("{:.2f}".format, ratios)])
    publish(
        "minimization_watchdog",
        "## The watchdog\n\n"
        f"`python -m benchmarks.minimization_watchdog`, on the same {len(chosen)} problems, with "
        "each method's default rule. Steps and derivatives are over those without a watchdog, as "
        "geometric means over the problems that both solved.\n\n"
        f"{table(['method', 'watchdog', 'solved', 'steps', 'derivatives'], rows)}",
    )


if __name__ == "__main__":
    main()
