"""Running several solvers, or one solver with several rules, on the same problems."""

import dataclasses
import statistics
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np

from nmjax.core.binding import bound
from nmjax.core.checks import check_choice
from nmjax.core.problem import Problem
from nmjax.core.solution import Solution, SolveWarning, Status
from nmjax.core.solver import Solver, split_start
from nmjax.report import markdown
from nmjax.rules.base import Rule, check_rule
from nmjax.solve import solve

Measure = Literal["evaluations", "derivatives", "steps", "seconds"]

# A warm solve is repeated for about this many seconds.
_TIMING_BUDGET = 0.02


class Run(NamedTuple):
    """One solver on one problem, from one start."""

    solution: Solution
    """What `solve` returned."""
    seconds: float
    """The median time of a solve that is already compiled."""


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. Printing it gives its `summary`."""

    problems: tuple[str, ...]
    """The names of the problems. Several starts of one problem are numbered from 1."""
    runs: dict[str, tuple[Run, ...]] = dataclasses.field(repr=False)
    """For each solver, its run on each problem."""

    def costs(self, measure: Measure = "evaluations") -> dict[str, np.ndarray]:
        """For each solver, its cost on each problem, ready for `plot_profiles`.

        A failure costs infinity, and a count of 0 is raised to 1 so that ratios exist.

        Args:
            measure: `"evaluations"`, `"derivatives"`, `"steps"` or `"seconds"`.
        """
        check_choice("measure", measure, get_args(Measure))
        return {
            name: np.array([_cost(run, measure) for run in runs])
            for name, runs in self.runs.items()
        }

    def table(self, measure: Measure = "evaluations") -> str:
        """A Markdown table of one cost for each problem and solver, or the status of a failure."""
        columns = [
            [
                _format(cost) if cost < np.inf else Status(int(run.solution.status)).name.lower()
                for cost, run in zip(costs, self.runs[name], strict=True)
            ]
            for name, costs in self.costs(measure).items()
        ]
        return markdown.table([measure, *self.runs], zip(self.problems, *columns, strict=True))

    def summary(self) -> str:
        """A Markdown table of each solver's successes, and its mean costs.

        The means are geometric, over the problems that every solver solved.
        """
        costs = [self.costs(measure) for measure in get_args(Measure)]
        solved = {name: np.isfinite(row) for name, row in costs[0].items()}
        common = np.all(list(solved.values()), axis=0)

        def mean(row: np.ndarray) -> str:
            return _format(statistics.geometric_mean(row[common])) if common.any() else "none"

        rows = [
            [name, f"{done.sum()} of {done.size}", *(mean(cost[name]) for cost in costs)]
            for name, done in solved.items()
        ]
        return markdown.table(["solver", "solved", *get_args(Measure)], rows)

    def __str__(self) -> str:
        return self.summary()


def compare(
    solvers: Mapping[str, Solver | None],
    problems: Mapping[str, tuple[Any, ...]] | Iterable[Any],
    *,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Comparison:
    """Run every solver on every problem. Failures are recorded, without a warning.

    Args:
        solvers: Solvers by name. `None` is each problem's default.
        problems: Cases from `nmjax.problems`, each run from all its starts; or by name, tuples
            `(problem, x0)` or `(problem, x0, args)`.
        tol: Passed on to `solve`.
        max_steps: Passed on to `solve`.
    """
    _check_named(solvers, "solvers", '{"newton": nm.NewtonCG()}')
    tasks = _tasks(problems)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)
        runs = {
            str(name): tuple(
                _run(*task, solver=solver, tol=tol, max_steps=max_steps) for task in tasks.values()
            )
            for name, solver in solvers.items()
        }
    return Comparison(tuple(tasks), runs)


def compare_rules(
    solver: Solver,
    rules: Mapping[str, Rule],
    problems: Mapping[str, tuple[Any, ...]] | Iterable[Any],
    *,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Comparison:
    """`compare` one solver with each of several rules in place of its own.

    Args:
        solver: A solver that has a rule. In a `Chain`, the rules of all stages are replaced.
        rules: Rules by name.
        problems: As for `compare`.
        tol: Passed on to `solve`.
        max_steps: Passed on to `solve`.
    """
    _check_named(rules, "rules", '{"monotone": nm.rules.Monotone()}')

    def is_rule(node: Any) -> bool:
        return isinstance(node, Rule)

    leaves, structure = jax.tree.flatten(solver, is_leaf=is_rule)
    if not isinstance(solver, Solver) or not any(map(is_rule, leaves)):
        raise TypeError(f"`solver` must have a rule, as nm.LBFGS() does, but it is {solver!r}.")
    variants = {}
    for name, rule in rules.items():
        check_rule(rule)
        variants[name] = jax.tree.unflatten(structure, [rule if is_rule(v) else v for v in leaves])
    return compare(variants, problems, tol=tol, max_steps=max_steps)


def _check_named(value: Any, name: str, example: str) -> None:
    if not isinstance(value, Mapping) or not value:
        raise TypeError(f"`{name}` must be a dict such as {example}, but it is {value!r}.")


def _tasks(problems: Any) -> dict[str, tuple[Any, ...]]:
    """The positional arguments of each solve, by name."""
    named: list[tuple[str, Any]] = []
    if isinstance(problems, Mapping):
        named = [(str(name), task) for name, task in problems.items()]
    else:
        for case in problems if isinstance(problems, Iterable) else [problems]:
            if not hasattr(case, "starts"):
                raise TypeError(
                    f"`problems` holds {case!r}. Pass cases such as nmjax.problems.get('Beale'), "
                    "or a dict of tuples (problem, x0)."
                )
            for number, start in enumerate(case.starts, start=1):
                name = f"{case.name} ({number})" if len(case.starts) > 1 else case.name
                named.append((name, (case.problem, start, case.args)))
    tasks = {}
    for name, task in named:
        if not (isinstance(task, tuple) and len(task) in (2, 3) and isinstance(task[0], Problem)):
            raise TypeError(
                f"Problem {name!r} must be a tuple (problem, x0) or (problem, x0, args), but it "
                f"is {task!r}."
            )
        if name in tasks:
            raise ValueError(f"Two problems are named {name!r}. Pass a dict with distinct names.")
        tasks[name] = task
    if not tasks:
        raise ValueError("`problems` is empty.")
    return tasks


def _run(problem: Problem, x0: Any, args: Any = None, **options: Any) -> Run:
    # Traced once, since that may take longer than the solve that is timed.
    traced = bound(problem, split_start(x0)[0], args)
    solution = jax.block_until_ready(solve(traced, x0, **options))
    times: list[float] = []
    while sum(times) < _TIMING_BUDGET:
        start = time.perf_counter()
        jax.block_until_ready(solve(traced, x0, **options))
        times.append(time.perf_counter() - start)
    return Run(solution, statistics.median(times))


def _cost(run: Run, measure: Measure) -> float:
    if int(run.solution.status) != Status.SUCCESS:
        return np.inf
    if measure == "seconds":
        return run.seconds
    return max(1, int(getattr(run.solution if measure == "steps" else run.solution.stats, measure)))


def _format(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 100 else f"{cost:.3g}"
