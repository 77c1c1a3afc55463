"""The default minimiser beside SciPy's L-BFGS-B, optax.lbfgs and Optimistix, on CUTEst."""

import functools
import statistics
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax.experimental import serialize_executable
from threadpoolctl import threadpool_limits

from benchmarks import minimization_cutest as cutest
from benchmarks.harness import (
    FIGURES,
    headline,
    one_and_looped,
    publish,
    repeated,
    table,
    warm_time,
)
from benchmarks.minimization_cutest import MAX_STEPS, TOLERANCE, Problem
from nmjax.report import plot_profiles

OURS, SCIPY, OPTAX, OPTIMISTIX = "nmjax", "SciPy L-BFGS-B", "optax.lbfgs", "Optimistix"
_SMALL = 100
_MAX_TRIALS = 20 * MAX_STEPS


class Prepared(NamedTuple):
    """A compiled program and what came of running it."""

    program: Any
    compile_seconds: float
    solved: bool
    value: float


def _optax(problem: Problem, x: jax.Array) -> jax.Array:
    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(problem.fn)

    def going(carry: Any) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < MAX_STEPS) & (jnp.max(jnp.abs(gradient)) > TOLERANCE))

    def step(carry: Any) -> Any:
        x, state = carry
        value, gradient = value_and_grad(x, state=state)
        extra = {"value": value, "grad": gradient, "value_fn": problem.fn}
        update, state = optimiser.update(gradient, state, x, **extra)
        return x + update, state

    return jax.lax.while_loop(going, step, (x, optimiser.init(x)))[0]


class _GradientTest:
    """Replaces Optimistix's test on the step's length."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        unsolved = jnp.max(jnp.abs(state.f_info.grad)) > TOLERANCE
        going = state.first_step | (unsolved & (state.num_accepted_steps <= MAX_STEPS))
        return ~going, state.result


class _BFGS(_GradientTest, optimistix.BFGS):
    pass


class _LBFGS(_GradientTest, optimistix.LBFGS):
    pass


def _optimistix(problem: Problem, x: jax.Array) -> jax.Array:
    solver = (_BFGS if x.size <= _SMALL else _LBFGS)(rtol=0.0, atol=0.0)
    options = {"max_steps": _MAX_TRIALS, "throw": False}
    return optimistix.minimise(lambda x, _: problem.fn(x), solver, x, **options).value


def _scipy(problem: Problem, value_and_grad: Callable[..., Any], x: Any) -> np.ndarray:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(value_and_grad(x))
        return both[0], both[1:]

    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    options = {"gtol": TOLERANCE, "ftol": 0, "maxiter": MAX_STEPS, "maxfun": _MAX_TRIALS}
    return scipy.optimize.minimize(
        evaluate, np.asarray(x), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


# What is compiled for each solver. SciPy's one array is the cheapest to bring to the host.
_PROGRAMS = {
    SCIPY: lambda problem, x: jnp.append(*jax.value_and_grad(problem.fn)(x)),
    OURS: lambda problem, x: problem.solve(x).x,
    OPTAX: _optax,
    OPTIMISTIX: _optimistix,
}


def _runner(name: str, problem: Problem, program: Any) -> Callable[[Any], Any]:
    loaded = serialize_executable.deserialize_and_load(*program)
    return functools.partial(_scipy, problem, loaded) if name == SCIPY else loaded


def _prepare(name: str, problem: Problem, judge: Prepared | None) -> Prepared:
    began = time.process_time()
    compiled = jax.jit(functools.partial(_PROGRAMS[name], problem)).lower(problem.start).compile()
    seconds = time.process_time() - began
    program = serialize_executable.serialize(compiled)
    x = np.asarray(_runner(name, problem, program)(problem.start))
    value_and_grad = (
        serialize_executable.deserialize_and_load(*judge.program) if judge else compiled
    )
    both = np.asarray(value_and_grad(x))
    return Prepared(program, seconds, problem.passes(x, both[1:]), float(both[0]))


def _prepare_all(problem: Problem, cache: cutest.Cache) -> dict[str, Prepared]:
    runs: dict[str, Prepared] = {}
    for name in (SCIPY, OURS) if problem.bounds else _PROGRAMS:
        runs[name] = cache.get(f"{problem.name} {name}", _prepare, name, problem, runs.get(SCIPY))
    return runs


def _seconds(name: str, problem: Problem, run: Prepared) -> float:
    if not run.solved:
        return np.inf
    call = functools.partial(_runner(name, problem, run.program), jnp.asarray(problem.start))
    jax.block_until_ready(call())
    return warm_time(call, budget=0.03)


Result = tuple[Problem, dict[str, Prepared], dict[str, float]]


def _solved_by_both(name: str, results: list[Result]) -> list[Result]:
    return [result for result in results if max(result[2][name], result[2][OURS]) < np.inf]


def _mean_ratio(name: str, results: list[Result]) -> float:
    return statistics.geometric_mean(times[name] / times[OURS] for _, _, times in results)


def _small_unconstrained(results: list[Result]) -> list[Result]:
    return [r for r in results if not r[0].bounds and r[0].start.size <= _SMALL]


def _ratio_in_a_loop(problem: Problem) -> float:
    twins = jnp.stack([problem.start] * 2)
    seconds = []
    for name in OPTIMISTIX, OURS:
        run = repeated(functools.partial(_PROGRAMS[name], problem))
        jax.block_until_ready(run(jnp.asarray(1), twins))
        seconds.append(one_and_looped(run, twins)[1])
    print(problem.name, *seconds, file=sys.stderr, flush=True)
    jax.clear_caches()
    return seconds[0] / seconds[1]


def _rows(label: str, results: list[Result]) -> list[list[Any]]:
    rows = []
    for name in (OURS, SCIPY, OPTAX, OPTIMISTIX):
        if name not in results[0][1]:
            continue
        row = [label, name, f"{sum(runs[name].solved for _, runs, _ in results)} of {len(results)}"]
        both = _solved_by_both(name, results)
        small = [result for result in both if result[0].start.size <= _SMALL]
        large = [result for result in both if result[0].start.size > _SMALL]
        for group in both, small, large:
            shown = group and name != OURS
            row.append(f"{_mean_ratio(name, group):.3g} ({len(group)})" if shown else "")
        values = np.array([(runs[name].value, runs[OURS].value) for _, runs, _ in both])
        gaps = (values[:, 0] - values[:, 1]) / np.maximum(np.abs(values).max(axis=1), 1)
        row.append("" if name == OURS else f"{np.sum(gaps < -1e-3)} / {np.sum(gaps > 1e-3)}")
        rows.append([*row, statistics.median(runs[name].compile_seconds for _, runs, _ in results)])
    return rows


def _report(results: list[Result], looped: list[float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    rows = []
    for label, ax in zip(("unconstrained", "bounded"), figure.subplots(1, 2), strict=True):
        group = [result for result in results if bool(result[0].bounds) == (label == "bounded")]
        rows += _rows(label, group)
        names = sorted(group[0][2], key=lambda name: name != OURS)
        costs = {name: [times[name] for _, _, times in group] for name in names}
        plot_profiles(costs, ax=ax, title=f"Warm time, {label}", largest=1024)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "minimization.png", dpi=120)
    header = ["problems", "solver", "solved", "time over nmjax's", f"up to {_SMALL} variables"]
    header += ["larger", "lower / higher minimum", "compile (CPU s)"]
    unsolved = ", ".join(problem.name for problem, runs, _ in results if not runs[OURS].solved)
    text = (
        "## Minimisation\n\n"
        f"`python -m benchmarks.minimization`. {cutest.SELECTION}\n\n"
        f"nmjax runs its default. SciPy {version('scipy')} calls a compiled value and gradient, "
        f"with `ftol=0`. optax {version('optax')} and Optimistix {version('optimistix')} (BFGS up "
        f"to {_SMALL} variables, L-BFGS beyond) run inside `jit`, as nmjax does, and stop on the "
        "common test; neither takes bounds. Times are warm, as geometric means over the problems "
        "(counted in brackets) that both the peer and nmjax solved. Among those, the next column "
        "counts where the peer ended at a value lower or higher than nmjax's by 0.1%. Compile "
        "times are medians.\n\n"
        f"{table(header, rows)}\n\n"
        "JAX runs only the very cheapest programs in the calling thread, as it does many of "
        "Optimistix's, and hands nmjax's to a worker and back. A solve inside a compiled loop does "
        f"not pay that. There, on the same {len(looped)} small problems, Optimistix takes "
        f"{statistics.geometric_mean(looped):.3g} times nmjax's time: from {min(looped):.2g} to "
        f"{max(looped):.3g}.\n\n"
        "![Performance profiles of warm time](figures/minimization.png)\n\n"
        f"nmjax did not solve: {unsolved or 'none'}."
    )
    publish("minimization", text)
    task = "[A small minimisation, inside a loop](#minimisation)"
    headline(task, OPTIMISTIX, statistics.geometric_mean(looped))
    small = _small_unconstrained(results)
    for name in SCIPY, OPTAX, OPTIMISTIX:
        ratio = _mean_ratio(name, _solved_by_both(name, small))
        headline("[A small minimisation, in one call](#minimisation)", name, ratio)


def main() -> None:
    parser = cutest.parser(__doc__)
    parser.add_argument("--prepare", action="store_true", help="fill the cache; time nothing")
    options = parser.parse_args()
    cache = cutest.Cache(options.cache)
    # SciPy's small products are slowed down, not sped up, by threads.
    with threadpool_limits(1):
        prepared = [(problem, _prepare_all(problem, cache)) for problem in cutest.problems()]
        if options.prepare:
            return
        results = [
            (problem, runs, {name: _seconds(name, problem, run) for name, run in runs.items()})
            for problem, runs in prepared
        ]
        both = _solved_by_both(OPTIMISTIX, _small_unconstrained(results))
        looped = [_ratio_in_a_loop(problem) for problem, _, _ in both]
    _report(results, looped)


if __name__ == "__main__":
    main()
