"""NTR, MTR and SciPy's trf on the Hadamard form of the games, beside the published results."""

import argparse
import contextlib
import dataclasses
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import nmjax as nm
from benchmarks.harness import publish, table
from nmjax import problems
from nmjax.core.solver import RUNNING
from nmjax.kkt.system import KKTSystem

TOLERANCE = 1e-4
VARIABLES = 60
EVALUATIONS = 100_000
SECONDS = 2.0
PROBE = 200
TRUST_REGIONS = {
    "NTR": nm.TrustRegion(rule=nm.rules.MaxOfRecent(50)),
    "MTR": nm.TrustRegion(rule=nm.rules.Monotone()),
}
# Galli (2020), section 3.5 and Table 3.1.
PUBLISHED_FAILURES = {"NTR": "7 of 57", "MTR": "12 of 57", "trf": "9 of 57 (STRSCNE)"}
PUBLISHED_A11 = (100, 56.5, 15.6, 3.85, 0.948, 0.222, 4.33e-2, 4.44e-3, 7.38e-5, 2.20e-8)


Solve = Callable[[KKTSystem, Array], tuple]
"""`(system, limit on evaluations) -> (solved, evaluations, Jacobians)`."""


class Outcome(NamedTuple):
    solved: bool
    evaluations: int
    jacobians: int
    cut_off: bool


@eqx.filter_jit
def trust_region(solver: nm.TrustRegion, system: KKTSystem, limit: Array) -> tuple:
    """Its own loop: `solve` stops on the natural residual, not on the Hadamard equations."""

    def solved(state: Any) -> Array:
        return jnp.max(jnp.abs(state.here.value)) <= TOLERANCE

    def going(state: Any) -> Array:
        now = state.iterate
        return ~solved(state) & (now.status == RUNNING) & (now.evaluations < limit)

    first = solver.begin(system, system.start)
    last = jax.lax.while_loop(going, partial(solver.advance, system), first)
    return solved(last), last.iterate.evaluations, last.iterate.derivatives


@eqx.filter_jit
def start_and_box(system: KKTSystem) -> tuple[Array, ...]:
    form = system.as_equations("hadamard")
    start = form.enter(system.start)
    return start, *(form.project(jnp.full_like(start, end)) for end in (-jnp.inf, jnp.inf))


@eqx.filter_jit
def linearize(system: KKTSystem, u: Array) -> tuple[Array, Array]:
    value = system.as_equations("hadamard").value
    return value(u), jax.jacfwd(value)(u)


def trf(system: KKTSystem, limit: Array) -> tuple:
    """SciPy on the very same equations, start and box."""
    point, lower, upper = map(np.array, start_and_box(system))
    free = lower < upper  # The multipliers and slacks of infinite bounds stay at zero.
    evaluations = jacobians = 0
    solved, matrix = False, None

    def equations(unknowns: np.ndarray) -> np.ndarray:
        nonlocal evaluations, solved, matrix
        point[free] = unknowns
        value, matrix = map(np.asarray, linearize(system, point.copy()))
        evaluations, solved = evaluations + 1, np.max(np.abs(value)) <= TOLERANCE
        if solved:
            raise StopIteration
        return value[free]

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        nonlocal jacobians
        jacobians += 1
        return matrix[np.ix_(free, free)]  # trf asks only at the point it evaluated last.

    box, tight = (lower[free], upper[free]), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    with contextlib.suppress(StopIteration, np.linalg.LinAlgError), np.errstate(all="ignore"):
        least_squares(equations, point[free], jacobian, box, max_nfev=int(limit), **tight)
    # Ours count a Jacobian at the last point too.
    return solved, evaluations, jacobians + int(solved)


def within(seconds: float, solve: Solve, system: KKTSystem) -> Outcome:
    """A run with as many evaluations as fit in the time, judging by its first few."""

    def run(limit: int) -> list[int]:
        return list(map(int, solve(system, np.asarray(limit))))

    run(1)  # Compiles.
    start, limit = time.process_time(), PROBE
    solved, evaluations, jacobians = run(limit)
    if not solved and evaluations >= limit:
        limit = int(np.clip(PROBE * seconds / (time.process_time() - start), PROBE, EVALUATIONS))
        solved, evaluations, jacobians = run(limit)
    return Outcome(bool(solved), evaluations, jacobians, limit <= evaluations < EVALUATIONS)


def measure(name: str, seconds: float) -> dict[str, dict[str, Outcome]]:
    case = problems.get(name)
    game = dataclasses.replace(case.problem, variational=False)
    lower = eqx.filter_jit(lambda x0: game.system(x0, None, None))
    solvers = {label: partial(trust_region, solver) for label, solver in TRUST_REGIONS.items()}
    solvers["trf"] = trf
    runs = {}
    for x0 in case.starts:
        label = name if len(case.starts) == 1 else f"{name} from {np.ravel(x0[0])[0]:g}"
        runs[label] = {key: within(seconds, solve, lower(x0)) for key, solve in solvers.items()}
    return runs


def a11_rows() -> list[list[object]]:
    case, solver = problems.get("A11"), TRUST_REGIONS["NTR"]
    game = dataclasses.replace(case.problem, variational=False)
    state, step = (
        jax.jit(partial(solver.init, game))(case.starts[0]),
        jax.jit(partial(solver.step, game)),
    )
    rows = []
    for k, published in enumerate(PUBLISHED_A11):
        ours = float(np.max(np.abs(state._inner.here.value)))
        rows.append([k, float(published), ours, f"{ours / published - 1:+.1%}"])
        state = step(state)
    return rows


def report(runs: dict[str, dict[str, Outcome]], seconds: float) -> str:
    common = [run for run in runs.values() if all(outcome.solved for outcome in run.values())]

    def summary(solver: str) -> list[object]:
        failures = [run[solver] for run in runs.values() if not run[solver].solved]
        counts = [[run[solver][field] for run in common] for field in (1, 2)]
        return [
            solver,
            f"{len(failures)} of {len(runs)}",
            sum(outcome.cut_off for outcome in failures),
            PUBLISHED_FAILURES[solver],
            *(statistics.geometric_mean(column) if column else "" for column in counts),
        ]

    def cell(outcome: Outcome) -> str:
        counts = f"{outcome.evaluations:,} / {outcome.jacobians:,}"
        return (
            counts if outcome.solved else f"{'cut off' if outcome.cut_off else 'fails'} ({counts})"
        )

    header = ["Solver", "Failures", "Of these, cut off", "Published failures"]
    return f"""## The published trust-region method

`python -m benchmarks.trust_region` repeats the experiment of Galli (2020, section 3.5): the
Hadamard form with multipliers for each player, a window of 50 for NTR, and success when no equation
exceeds 1e-4. SciPy's `least_squares` (trf) stands in for STRSCNE, on the same equations and box.
All three start from the game's start, moved inside its bounds, with multipliers and slacks at 10.
The limit is the thesis's {EVALUATIONS:,} evaluations, but to take minutes the benchmark covers only
the games of up to {VARIABLES} variables, and cuts a run off after about {seconds:g} s of CPU time
(`--seconds`). A run that is cut off counts as a failure, so these counts are upper bounds. The
thesis also has ten runs that are not in this collection.
Evaluations and Jacobians are geometric means over the {len(common)} runs that all three solve.

{table([*header, "Evaluations", "Jacobians"], map(summary, PUBLISHED_FAILURES))}

Evaluations / Jacobians of each run:

{table(["Run", *PUBLISHED_FAILURES], ([k, *map(cell, run.values())] for k, run in runs.items()))}

NTR on A11, whose Jacobian is singular at every solution, beside the thesis's Table 3.1, whose last
row has no step number. Each entry is the largest of the equations.

{table(["Step", "Published", "nmjax", "Difference"], a11_rows())}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    games = problems.names("game")
    parser.add_argument("--only", nargs="+", choices=games, metavar="NAME", help="print only these")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the CPU time of a run")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1)  # At these sizes, BLAS threads would only spin.
    small = (name for name in games if sum(map(np.size, problems.get(name).starts[0])) <= VARIABLES)
    runs = {}
    for name in options.only or small:
        runs |= measure(name, options.seconds)
    if options.only:
        print(report(runs, options.seconds))
    else:
        publish("trust_region", report(runs, options.seconds))


if __name__ == "__main__":
    main()
