"""The default solver against Optimistix and NashOpt, on the standard collection of games."""

import argparse
import dataclasses
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import nashopt  # noqa: F401  Imported now, so that its first call does not pay for that.
import numpy as np
from jaxtyping import Array

import nmjax as nm
from benchmarks import game_peers as peers
from benchmarks.harness import (
    headline,
    one_and_looped,
    publish,
    publish_runs,
    repeated,
    table,
    warm_time,
)
from nmjax import problems
from tests.support.kkt import flat, natural_residual, unflat

TOLERANCE = 1e-8
OPTIMISTIX_VARIABLES = 130
NASHOPT_TOLERANCES = (1e-8, 1e-12)
BUDGET = 0.1
FAILED = float("inf")

Clock = Callable[[], float]


@dataclasses.dataclass
class Run:
    """Seconds for one start: `FAILED` if the residual was not reached, `None` if not tried."""

    name: str
    variables: int
    steps: int = 0
    jitted: float | None = None
    plain: float | None = None
    optimistix: float | None = None
    nashopt: float | None = None
    looped: float | None = None
    optimistix_looped: float | None = None
    first: float | None = None
    nashopt_first: float | None = None


def joint(x: list[Array]) -> Array:
    """All strategies in one vector, put together without compiling anything."""
    return jax.device_put(np.concatenate([np.asarray(own).ravel() for own in x]))


def cold_time(call: Callable[[], Any], clock: Clock) -> tuple[float, Any]:
    """Seconds of a call that finds nothing compiled, and its result."""
    jax.clear_caches()
    start = clock()
    result = jax.block_until_ready(call())
    return clock() - start, result


def time_nmjax(case: problems.Case, runs: list[Run], clock: Clock) -> None:
    game, like = case.problem, case.starts[0]
    judge = jax.jit(lambda x, duals: natural_residual(game, unflat(x, like), duals))

    @repeated
    def jitted(x0: Array) -> tuple[Array, object]:
        solution = nm.solve(game, unflat(x0, like))
        return flat(solution.x), solution.multipliers

    starts = jax.device_put(case.starts)
    runs[0].first, _ = cold_time(lambda: nm.solve(game, starts[0]), clock)
    for run, start in zip(runs, starts, strict=True):
        plain, twins = partial(nm.solve, game, start), jnp.stack([joint(start)] * 2)
        solution = plain()
        run.steps = int(solution.steps)
        solved = judge(joint(solution.x), solution.multipliers) <= TOLERANCE
        run.plain = warm_time(plain, BUDGET) if solved else FAILED
        if run.variables <= OPTIMISTIX_VARIABLES:
            solved = judge(*jitted(jnp.asarray(1), twins)) <= TOLERANCE
            run.jitted, run.looped = (
                one_and_looped(jitted, twins, budget=BUDGET) if solved else (FAILED, FAILED)
            )


def time_optimistix(solve: Callable, judge: Callable, x0: Array) -> tuple[float, float]:
    twins = jnp.stack([x0, x0])
    for tol in map(jnp.asarray, peers.OPTIMISTIX_TOLERANCES):
        if judge(*solve(jnp.asarray(1), twins, tol)) <= TOLERANCE:
            return one_and_looped(solve, twins, tol, budget=BUDGET)
    return FAILED, FAILED


def time_nashopt(gnep: Any, judge: Callable, x0: Array) -> float:
    for tol in NASHOPT_TOLERANCES:
        solution = gnep.solve(x0, tol=tol, verbose=0)
        if judge(solution.x, peers.nashopt_multipliers(gnep, solution)) <= TOLERANCE:
            # It compiles its Jacobian in every call, and reports how long that took.
            both = solution.stats, gnep.solve(x0, tol=tol, verbose=0).stats
            return min(stats.elapsed_time - stats.jax_jit_time for stats in both)
    return FAILED


def measure(name: str, with_nashopt: bool, clock: Clock) -> list[Run]:
    case = problems.get(name)
    starts = [joint(start) for start in case.starts]
    labels = [name] if len(starts) == 1 else [f"{name} from {float(x[0]):g}" for x in starts]
    runs = [Run(label, starts[0].size) for label in labels]
    time_nmjax(case, runs, clock)
    if starts[0].size > OPTIMISTIX_VARIABLES:
        return runs
    system = peers.FischerBurmeister(case.problem, case.starts[0])
    judge, solve = jax.jit(system.residual), repeated(system.solve)
    if with_nashopt and peers.nashopt_can_state(case.problem, case.starts[0]):

        def first_call() -> Any:
            gnep = peers.nashopt_game(system)
            gnep.solve(starts[0], verbose=0)
            return gnep

        runs[0].nashopt_first, gnep = cold_time(first_call, clock)
        for run, x0 in zip(runs, starts, strict=True):
            run.nashopt = time_nashopt(gnep, judge, x0)
    for run, x0 in zip(runs, starts, strict=True):
        run.optimistix, run.optimistix_looped = time_optimistix(solve, judge, x0)
    return runs


def ratios(runs: list[Run], numerator: str, denominator: str) -> list[Any]:
    """Over the runs that both solve: their count, and the mean, least and largest ratio."""
    pairs = [(getattr(run, numerator), getattr(run, denominator)) for run in runs]
    values = [a / b for a, b in pairs if {a, b}.isdisjoint({None, FAILED})]
    if not values:
        return [0, "", "", ""]
    return [len(values), statistics.geometric_mean(values), min(values), max(values)]


def solved(runs: list[Run], column: str) -> str:
    tried = [getattr(run, column) for run in runs if getattr(run, column) is not None]
    return f"{sum(seconds != FAILED for seconds in tried)} of {len(tried)}"


def report(runs: list[Run]) -> tuple[str, str]:
    """The section, and the table of its runs."""

    def cell(seconds: float | None, unit: float) -> object:
        return "" if seconds is None else "fails" if seconds == FAILED else seconds / unit

    comparisons = {
        "Optimistix over nmjax, both under `jit`": ("optimistix", "jitted"),
        "The same, inside a compiled loop": ("optimistix_looped", "looped"),
        "Optimistix under `jit` over a plain `nm.solve`": ("optimistix", "plain"),
        "NashOpt over nmjax under `jit`": ("nashopt", "jitted"),
        "NashOpt over a plain `nm.solve`": ("nashopt", "plain"),
        "First call: nmjax over NashOpt": ("first", "nashopt_first"),
    }
    summary = table(
        ["Ratio of times", "Runs", "Geometric mean", "Least", "Largest"],
        ([label, *ratios(runs, *columns)] for label, columns in comparisons.items()),
    )
    details = table(
        [
            *("Run", "Variables", "Steps", "nmjax, `jit` (µs)", "nmjax, plain (µs)"),
            *("Optimistix (µs)", "NashOpt (µs)", "nmjax, looped (µs)", "Optimistix, looped (µs)"),
            *("First call, nmjax (s)", "First call, NashOpt (s)"),
        ],
        (
            [run.name, run.variables, run.steps]
            + [cell(t, 1e-6) for t in (run.jitted, run.plain, run.optimistix, run.nashopt)]
            + [cell(t, 1e-6) for t in (run.looped, run.optimistix_looped)]
            + [cell(t, 1) for t in (run.first, run.nashopt_first)]
            for run in runs
        ),
    )
    section = f"""## Games

`python -m benchmarks.games` solves the [standard games](problems.md) in float64 with the default
solver. A run counts as solved if a KKT residual that is computed apart from all three libraries is
at most 1e-8, and ratios are over the runs that both sides solve. Solved: nmjax
{solved(runs, "plain")}, Optimistix {solved(runs, "optimistix")}, NashOpt {solved(runs, "nashopt")}.

Optimistix runs Levenberg-Marquardt under `jax.jit` on a hand-written Fischer-Burmeister system,
with a multiplier for each constraint and finite bound, for at most {peers.OPTIMISTIX_STEPS:,}
steps, on the games of up to {OPTIMISTIX_VARIABLES} variables. Each run gets the loosest tolerance,
in powers of ten, that solves it. NashOpt runs its default solver, at tolerance 1e-8 or else its
own 1e-12, on the games that it can state; the compile time that it reports is subtracted. A first
call starts from empty JAX caches and includes compilation, and for NashOpt the construction of its
game.

A time is that of one call, awaited. On small games most of it is JAX handing the call to a worker
thread and back, which a solve inside `lax.scan` or another compiled loop does not pay.
[Single runs](runs.md#games) are listed apart.

{summary}
"""
    return section, f"## Games\n\n{details}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    games = problems.names("game")
    parser.add_argument("--only", nargs="+", choices=games, metavar="NAME", help="print only these")
    parser.add_argument("--no-nashopt", action="store_true", help="print, without NashOpt")
    parser.add_argument("--cpu", action="store_true", help="print, with first calls in CPU time")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", nm.SolveWarning)
    # The compiler's own start-up is charged to nobody.
    jax.jit(jnp.linalg.inv)(jnp.eye(2)).block_until_ready()
    runs = []
    for name in options.only or games:
        runs += measure(name, not options.no_nashopt, clock)
    if options.only or options.no_nashopt or options.cpu:
        print(*report(runs), sep="\n")
        return
    section, details = report(runs)
    publish("games", section)
    publish_runs("games", details)
    for task, peer, columns in [
        (
            "[A published game, inside a loop](#games)",
            "Optimistix",
            ("optimistix_looped", "looped"),
        ),
        ("[A published game, in one call](#games)", "Optimistix", ("optimistix", "plain")),
        ("[A published game, in one call](#games)", "NashOpt", ("nashopt", "plain")),
    ]:
        headline(task, peer, ratios(runs, *columns)[1])


if __name__ == "__main__":
    main()
