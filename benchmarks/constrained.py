"""Constrained minimisation against IPOPT, and the filter against the penalty."""

import argparse
import statistics
from collections.abc import Callable
from typing import NamedTuple

import casadi
import jax
import numpy as np
from scipy.optimize import lsq_linear

import nmjax as nm
from benchmarks import cutest
from benchmarks.cutest import Problem
from benchmarks.harness import headline, publish, table, timed, warm_time
from benchmarks.symbolic import symbolic
from nmjax.core.compiler import QUICK_COMPILE

SOLVED = 1e-6
BUDGET = 0.05


class Run(NamedTuple):
    solved: bool
    value: float
    steps: int
    seconds: float
    setup: float


class Peer:
    """The problem in CasADi: IPOPT with exact derivatives, and a judge that needs only `x`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, x = problem, casadi.SX.sym("x", problem.start.size)
        cost, ineq, eq = symbolic(problem.functions, x)
        self.floor = np.r_[np.full(ineq.numel(), -np.inf), np.zeros(eq.numel())]
        self.program = {"x": x, "f": cost, "g": casadi.vertcat(ineq, eq)}
        rows = casadi.vertcat(cost, ineq, eq)
        self.linearize = casadi.Function("rows", [x], [rows, casadi.jacobian(rows, x)])

    def judge(self, x: np.ndarray) -> tuple[bool, float]:
        """Whether `x` is feasible and multipliers exist that make it stationary; and its cost."""
        values, slopes = (part.full() for part in self.linearize(x))
        (cost, *rows), (gradient, *normals) = values.ravel(), slopes * np.maximum(np.abs(x), 1)
        if not np.all(np.isfinite(slopes)) or not np.isfinite(cost):
            return False, cost
        gaps = np.r_[self.problem.lower - x, x - self.problem.upper] / np.tile(np.abs(x).clip(1), 2)
        normals, rows = np.vstack([*normals, -np.eye(x.size), np.eye(x.size)]), np.r_[rows, gaps]
        sizes = np.abs(normals).sum(axis=1).clip(1)
        normals, rows = normals / sizes[:, None], np.maximum(rows / sizes, -1e6)
        is_eq = np.r_[self.floor == 0, np.zeros(gaps.size, bool)]
        # The rows of the diagonal are the products of multiplier and slack.
        matrix = np.vstack([normals.T, np.diag(np.where(is_eq, 0, np.minimum(rows, 0)))])
        target = np.r_[-gradient / max(np.abs(gradient).max(), 1), np.zeros(rows.size)]
        fit = lsq_linear(matrix, target, (np.where(is_eq, -np.inf, 0), np.inf), "bvls", 1e-15)
        violation = np.where(is_eq, np.abs(rows), rows).max()
        return bool(violation <= SOLVED and np.abs(fit.fun).max() <= SOLVED**0.75), cost

    def ipopt(self) -> Run:
        options = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
        options["show_eval_warnings"] = False
        setup, solver = timed(lambda: casadi.nlpsol("ipopt", "ipopt", self.program, options))
        start, lower, upper = self.problem[2:]
        inputs = {"x0": start, "lbx": lower, "ubx": upper, "lbg": self.floor, "ubg": 0}
        good, cost = self.judge(solver(**inputs)["x"].full().ravel())
        stats, seconds = solver.stats(), warm_time(lambda: solver(**inputs), BUDGET)
        return Run(good and stats["success"], cost, stats["iter_count"], seconds, setup)


def run_nmjax(problem: Problem, judge: Callable, solver: nm.Solver | None = None) -> Run:
    stated = problem.stated()
    # The compiler's settings are those of a plain call, which compiles three times faster.
    solve = jax.jit(lambda x0: nm.solve(stated, x0, solver=solver), compiler_options=QUICK_COMPILE)
    start = jax.device_put(problem.start)
    setup, solution = timed(lambda: solve(start))
    good, value = judge(np.asarray(solution.x))
    seconds = warm_time(lambda: solve(start), BUDGET)
    return Run(good and bool(solution.success), value, int(solution.steps), seconds, setup)


def side_by_side(labels: tuple[str, str], runs: dict[str, tuple[Run, Run]], times: bool) -> str:
    both = [pair for pair in runs.values() if pair[0].solved and pair[1].solved]

    def row(side: int) -> list[object]:
        failed = [name for name, pair in runs.items() if not pair[side].solved]
        lower = sum(p[side].value < p[1 - side].value - 1e-4 * (1 + abs(p[0].value)) for p in both)
        return [
            *(labels[side], len(runs) - len(failed), ", ".join(failed) or "none", lower),
            statistics.geometric_mean(max(pair[side].steps, 1) for pair in both),
            statistics.geometric_mean(pair[side].seconds for pair in both) * 1e3,
            statistics.geometric_mean(pair[side].setup for pair in both),
        ]

    header = ["", "Solved", "Failures", "Lower minimum", "Steps", "Time (ms)", "Set-up (s)"]
    shown = slice(None if times else -2)
    return table(header[shown], (row(side)[shown] for side in range(2)))


def against_ipopt(problems: list[Problem]) -> tuple[str, float]:
    """With IPOPT's time over ours."""
    runs = {}
    for problem in problems:
        peer = Peer(problem)
        runs[problem.name] = run_nmjax(problem, peer.judge), peer.ipopt()
        print(problem.name, *runs[problem.name], flush=True)
        jax.clear_caches()
    ratios = [b.seconds / a.seconds for a, b in runs.values() if a.solved and b.solved]
    section = f"""## Constrained minimisation

`python -m benchmarks.constrained ipopt` solves the {len(runs)} constrained Hock-Schittkowski
problems of sif2jax from their standard starts, under `jit`. IPOPT gets the same functions as CasADi
expressions, with exact derivatives and no call into Python. A run is solved if the solver says so,
and a separate check finds the point feasible and stationary. Means are geometric, over the problems
that both solve; set-up includes compilation. IPOPT takes from {min(ratios):.2g} to
{max(ratios):.3g} times as long.

{side_by_side(("nmjax", "IPOPT"), runs, times=True)}
"""
    return section, statistics.geometric_mean(ratios)


def filter_against_penalty(problems: list[Problem]) -> str:
    runs = {}
    for problem in problems:
        judge = Peer(problem).judge
        penalty, filtered = (nm.BarrierDescent(filter=choice) for choice in (False, True))
        runs[problem.name] = run_nmjax(problem, judge, penalty), run_nmjax(problem, judge, filtered)
        print(problem.name, *runs[problem.name], flush=True)
        jax.clear_caches()
    return f"""### The filter

`python -m benchmarks.constrained filter` runs `BarrierDescent` alone on every third of them.
The penalty is the default, since the filter has shown no gain that would pay for its larger state.

{side_by_side(("Penalty", "Filter"), runs, times=False)}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["ipopt", "filter"])
    parser.add_argument("--only", nargs="+", metavar="NAME", help="print only these")
    options = parser.parse_args()
    problems = [p for p in cutest.hock_schittkowski() if p.name in (options.only or [p.name])]
    show = (lambda _, text: print(text)) if options.only else publish
    if options.part != "filter":
        section, ratio = against_ipopt(problems)
        show("constrained", section)
        if not options.only:
            headline("[Hock-Schittkowski problems](#constrained-minimisation)", "IPOPT", ratio)
    if options.part != "ipopt":
        show("filter", filter_against_penalty(problems if options.only else problems[::3]))


if __name__ == "__main__":
    main()
