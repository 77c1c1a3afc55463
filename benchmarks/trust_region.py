"""NTR, MTR and SciPy's trf on the Hadamard form of games and QVIs, beside the published results."""

import contextlib
import dataclasses
import statistics
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import nmjax as nm
from benchmarks.harness import FIGURES, publish, publish_runs, table
from benchmarks.minimization_cutest import Cache, parser
from nmjax import problems
from nmjax.core.solver import with_own_units
from nmjax.core.system import RUNNING
from nmjax.equations.form import EquationForm
from nmjax.linear.algebra import Algebra
from nmjax.linear.matrix import Linearization
from nmjax.report import plot_profiles

TOLERANCE = 1e-4
EVALUATIONS = 100_000
VARIABLES = 120
SOLVERS = "NTR", "MTR", "trf"
WINDOWS = {"game": 50, "qvi": 10}
TITLES = {"game": "Games", "qvi": "QVIs"}
# Galli (2020), section 3.5: the runs, and the failures of NTR, MTR and STRSCNE.
PUBLISHED = {"game": (57, 7, 12, 9), "qvi": (98, 29, 33, 26)}
# Its Table 3.1.
PUBLISHED_A11 = (100, 56.5, 15.6, 3.85, 0.948, 0.222, 4.33e-2, 4.44e-3, 7.38e-5, 2.20e-8)
PUBLISHED_A11_STEPS = (0.11, 0.20, 0.26, 0.15, 0.15, 4.2e-2, 1.1e-2, 2.0e-3, 5.2e-5, 3.1e-8)


class Outcome(NamedTuple):
    largest: float  # Of the equations, at the last point.
    evaluations: int
    jacobians: int

    @property
    def solved(self) -> bool:
        return self.largest <= TOLERANCE


Runs = dict[str, dict[str, Outcome]]


class Hadamard(EquationForm):
    """The equations (3.25), without the rows of infinite bounds, under the thesis's test."""

    whole: EquationForm
    origin: Array
    free: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, case: problems.Case, x0: PyTree) -> "Hadamard":
        whole, origin, lower, upper = _lower(_with_own_multipliers(case), x0)
        free = np.flatnonzero(np.asarray(lower) < np.asarray(upper))
        return cls(whole, origin, free, np.asarray(lower)[free], np.asarray(upper)[free])

    @property
    def start(self) -> np.ndarray:
        return np.asarray(self.origin)[self.free]

    def as_equations(self, form: str) -> EquationForm:
        return self

    def value(self, u: Array) -> Array:
        return self.whole.value(self.origin.at[self.free].set(u))[self.free]

    def project(self, u: Array) -> Array:
        return jnp.clip(u, self.lower, self.upper)

    def algebra_for(self, u: Array) -> Algebra:
        return Algebra(self.value, u, u.size, nm.linear.Dense())

    def residual(self, here: Linearization) -> Array:
        return jnp.max(jnp.abs(here.value))


def _with_own_multipliers(case: problems.Case) -> Any:
    is_game = isinstance(case.problem, nm.Game)
    return dataclasses.replace(case.problem, variational=False) if is_game else case.problem


@eqx.filter_jit
def _lower(problem: Any, x0: PyTree) -> tuple[Any, ...]:
    system = with_own_units(problem.system(x0, None, None, nm.linear.Dense()))
    form = system.as_equations("hadamard")
    start = form.enter(system.start)
    return form, start, *(form.project(jnp.full_like(start, end)) for end in (-jnp.inf, jnp.inf))


@eqx.filter_jit
def _trust_region(solver: nm.TrustRegion, form: Hadamard, start: Array) -> Any:
    def going(state: Any) -> Array:
        now = state.iterate
        unsolved = (now.residual > TOLERANCE) & (now.status == RUNNING)
        return unsolved & (now.evaluations < EVALUATIONS)

    last = jax.lax.while_loop(going, partial(solver.advance, form), solver.begin(form, start))
    return last.iterate.residual, last.iterate.evaluations, last.iterate.derivatives


def _trf(form: Hadamard) -> Outcome:
    """SciPy on the very same equations, start and box."""
    evaluations = jacobians = 0
    largest, matrix = np.inf, None
    linearize = jax.jit(lambda u: (form.value(u), jax.jacfwd(form.value)(u)))

    def equations(u: np.ndarray) -> np.ndarray:
        nonlocal evaluations, largest, matrix
        value, matrix = map(np.array, linearize(u))
        evaluations, largest = evaluations + 1, float(np.max(np.abs(value)))
        if largest <= TOLERANCE:
            raise StopIteration
        return value

    def jacobian(u: np.ndarray) -> np.ndarray:
        nonlocal jacobians
        jacobians += 1
        return matrix  # trf asks only at the point that it evaluated last.

    stops = {"ftol": 1e-8, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": EVALUATIONS}
    with contextlib.suppress(StopIteration, np.linalg.LinAlgError), np.errstate(all="ignore"):
        least_squares(equations, form.start, jacobian, (form.lower, form.upper), **stops)
    # Ours count a Jacobian at the last point too.
    return Outcome(largest, evaluations, jacobians + (largest <= TOLERANCE))


def _run(solver: str, window: int, case: problems.Case, x0: PyTree) -> tuple[float, int, int]:
    form = Hadamard.of(case, x0)
    if solver == "trf":
        return tuple(_trf(form))
    rule = nm.rules.MaxOfRecent(window) if solver == "NTR" else nm.rules.Monotone()
    found = _trust_region(nm.TrustRegion.published(rule), form, form.start)
    return tuple(value.item() for value in found)


def measure(kind: str, variables: int, cache: Cache) -> Runs:
    runs: Runs = {}
    for case in map(problems.get, problems.names(kind)):
        if sum(map(np.size, jax.tree.leaves(case.starts[0]))) > variables:
            continue
        for x0 in case.starts:
            label = case.name + f" from {np.ravel(x0[0])[0]:g}" * (len(case.starts) > 1)
            runs[label] = {
                name: Outcome(*cache.get(f"{label} {name}", _run, name, WINDOWS[kind], case, x0))
                for name in SOLVERS
            }
    return runs


def _a11_columns(start: float) -> tuple[np.ndarray, np.ndarray]:
    """The largest equation, and the length of the projected gradient step, at each iterate."""
    solver, form = nm.TrustRegion.published(), Hadamard.of(problems.get("A11"), [start] * 2)

    def advance(state: Any, _: None) -> Any:
        u, radius = state.here.point, jnp.minimum(state.radius, solver.max_radius)
        matvec = form.jacobian(state.here).products()[0]
        step = solver._gradient_step(state.gradient, state.iterate.merit, matvec)(radius)
        row = state.iterate.residual, jnp.linalg.norm(form.project(u + step) - u)
        return solver.advance(form, state), row

    columns = jax.jit(lambda u: jax.lax.scan(advance, solver.begin(form, u), length=10)[1])
    return jax.device_get(columns(form.start))


def _a11_table() -> str:
    (largest, steps), (from_zero, _) = _a11_columns(10.0), _a11_columns(0.0)
    columns = PUBLISHED_A11, largest, from_zero, PUBLISHED_A11_STEPS, steps
    header = ["Step", "Largest equation: published", "nmjax", "nmjax from 0"]
    rows = ([k, *map(float, row)] for k, row in enumerate(zip(*columns, strict=True)))
    return table([*header, "Gradient step: published", "nmjax"], rows)


def _summary(kind: str, runs: Runs) -> list[list[object]]:
    common = [run for run in runs.values() if all(outcome.solved for outcome in run.values())]
    total, *published = PUBLISHED[kind]
    rows = []
    for solver, theirs in zip(SOLVERS, published, strict=True):
        failures = [run[solver] for run in runs.values() if not run[solver].solved]
        rows.append(
            [
                TITLES[kind],
                solver,
                f"{len(failures)} of {len(runs)} ({len(failures) / len(runs):.0%})",
                sum(outcome.evaluations >= EVALUATIONS for outcome in failures),
                f"{theirs} of {total} ({theirs / total:.0%})",
                statistics.geometric_mean(run[solver].evaluations for run in common),
                statistics.geometric_mean(run[solver].jacobians for run in common),
            ]
        )
    return rows


def _plot(results: dict[str, Runs]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    for (kind, runs), axes in zip(results.items(), figure.subplots(2, 2), strict=True):
        for field, ax in zip(("evaluations", "Jacobians"), axes, strict=True):
            costs = {
                solver: [
                    getattr(run[solver], field.lower()) if run[solver].solved else np.inf
                    for run in runs.values()
                ]
                for solver in SOLVERS
            }
            plot_profiles(costs, ax=ax, title=f"{TITLES[kind]}, {len(runs)} runs: {field}")
    figure.savefig(FIGURES / "trust_region.png", dpi=110)


def _cell(outcome: Outcome) -> str:
    counts = f"{outcome.evaluations:,} / {outcome.jacobians:,}"
    return counts if outcome.solved else f"fails at {outcome.largest:.1g} ({counts})"


def report(results: dict[str, Runs], variables: int) -> str:
    header = ["Problems", "Solver", "Failures", "Of these, at the limit", "Published failures"]
    summary = [row for kind, runs in results.items() for row in _summary(kind, runs)]
    each = [[k, *map(_cell, run.values())] for runs in results.values() for k, run in runs.items()]
    publish_runs(
        "trust_region",
        "## The published trust-region method\n\nEvaluations / Jacobians, and for a failure the "
        f"largest equation at its end:\n\n{table(['Run', *SOLVERS], each)}",
    )
    return f"""## The published trust-region method

`python -m benchmarks.trust_region` repeats the experiment of Galli (2020, section 3.5) with
`nm.TrustRegion.published`: the Hadamard form with multipliers for each player, a window of 50 for
games and 10 for QVIs, success when no equation exceeds 1e-4, at most {EVALUATIONS:,} evaluations,
and no limit on time. NTR and MTR stop sooner only if no trial is accepted. SciPy's `least_squares`
(trf) stands in for STRSCNE, on the same equations and box; it also stops when a step gains less
than 1e-8 of the merit. All start from the problem's start, moved inside its bounds, with
multipliers and slacks at 10.

The runs are those of `nmjax.problems` with up to {variables} variables (`--variables`). A larger
game takes hours to reach the limit. The thesis has ten more runs of games, and all of QVILIB: the
few QVIs here are easy, and neither confirm nor contradict its counts. Evaluations and Jacobians are
geometric means over the runs that all three solve.

{table([*header, "Evaluations", "Jacobians"], summary)}

![Performance profiles of NTR, MTR and trf](figures/trust_region.png)

[Single runs](runs.md#the-published-trust-region-method) are listed apart.

NTR on A11, whose Jacobian is singular at every solution, beside the thesis's Table 3.1. The thesis
does not state the start; its figures are those of (10, 10). Its last row has no step number.

{_a11_table()}
"""


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--variables", type=int, default=VARIABLES, help="of the largest game")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1)  # At these sizes, BLAS threads would only spin.
    cache = Cache(options.cache)
    results = {kind: measure(kind, options.variables, cache) for kind in WINDOWS}
    _plot(results)
    publish("trust_region", report(results, options.variables))


if __name__ == "__main__":
    main()
