"""Which conditions a point misses, by the user's own names."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.alignment import aligned
from nmjax.core.binding import bound
from nmjax.core.checks import check_count
from nmjax.core.compiled import compiled
from nmjax.core.problem import Problem, check_problem
from nmjax.core.scale import default_tolerance
from nmjax.core.solution import Solution, Status
from nmjax.core.solver import split_start
from nmjax.core.trees import Layout, entry_text, is_traced, ravel
from nmjax.equations.problem import Equations
from nmjax.equilibria.dynamic.feedback import FeedbackSystem, StepNames
from nmjax.equilibria.game import Game
from nmjax.equilibria.market import Market
from nmjax.kkt.fitting import fit_multipliers
from nmjax.kkt.infeasibility import conflict
from nmjax.kkt.naming import Name, Names
from nmjax.kkt.system import KKTSystem
from nmjax.linear.algebra import MATRIX_FREE
from nmjax.sets.box import clip


class Condition(NamedTuple):
    """One condition of a problem, at a point."""

    error: float
    """By how much it is missed, in the units of the residual."""
    owner: str
    """Such as `"player 'gas'"`. Empty for a shared constraint, and without players."""
    entry: str
    """The variable or constraint, such as `"x['gas'][1]"` or `"shared_ineq[0]"`."""
    fault: str
    """What is wrong with it, in words."""

    def __str__(self) -> str:
        return f"{self.owner}{', ' * bool(self.owner)}{self.entry} {self.fault}"


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. `str` gives the text that it printed."""

    summary: str
    """One sentence on the point as a whole."""
    conditions: tuple[Condition, ...]
    """The worst of those that miss the default tolerance, worst first."""

    def __str__(self) -> str:
        return "\n".join([self.summary, *(f"{c.error:10.2e}  {c}" for c in self.conditions)])

    def __repr__(self) -> str:
        return f"Diagnosis({len(self.conditions)} conditions)"


def diagnose(
    problem: Problem, solution_or_x: PyTree, args: PyTree = None, *, count: int = 10
) -> Diagnosis:
    """Print the worst conditions at a point, by player, variable and constraint.

    After an `INFEASIBLE` solve it lists the conditions that contradict each other.

    Args:
        problem: As for `solve`.
        solution_or_x: A `Solution`, or any point shaped like `x0`. For a point, the multipliers
            are those that fit it best.
        args: As for `solve`.
        count: The most conditions to list.
    """
    check_problem(problem)
    check_count("count", count)
    if is_traced((problem, solution_or_x, args)):
        raise TypeError("diagnose cannot be traced. Return the solution from `jit`, and pass that.")
    if isinstance(solution_or_x, Solution) and np.ndim(solution_or_x.status):
        raise ValueError(
            f"The solution is a batch of shape {solution_or_x.status.shape}. Pick one member: "
            "jax.tree.map(lambda leaf: leaf[i], solution)."
        )
    found = examine(problem, solution_or_x, args, count)
    print(found)
    return found


class _Rows(NamedTuple):
    """Each condition as a value that complements an unknown between bounds."""

    errors: Array
    values: Array
    unknowns: Array
    lower: Array
    upper: Array
    names: Names | StepNames | Layout


def examine(problem: Problem, solution_or_x: PyTree, args: PyTree, count: int) -> Diagnosis:
    x, multipliers = split_start(solution_or_x)
    problem.check_values(x)
    solved = isinstance(solution_or_x, Solution)
    infeasible = solved and int(solution_or_x.status) == Status.INFEASIBLE
    matrix_free = solved and solution_or_x.linear_solver == MATRIX_FREE.name
    found = _rows((infeasible, matrix_free), bound(problem, x, args), x, multipliers)
    rows, has_cost = jax.device_get(found)
    errors = np.where(np.isnan(rows.errors), np.inf, rows.errors)
    tol = default_tolerance(errors.dtype)
    missed = int(np.sum(errors > tol))
    worst = np.argsort(-errors, kind="stable")[: min(count, missed)].tolist()

    subject = "its function is"
    if has_cost:
        subject = "its cost has slope" if callable(rows.names) else "the slope is"
    conditions = []
    for row in worst:
        name = _name(problem, rows.names, row)
        numbers = (float(part[row]) for part in rows[1:5])
        fault = _fault(name, "the excess supply is" if name.is_price else subject, *numbers)
        conditions.append(Condition(float(errors[row]), *name[:2], fault))
    if isinstance(problem, Game) and np.isnan(rows.values).any():
        conditions = [*_undefined_costs(problem, x, args), *conditions][:count]

    if infeasible:
        summary = (
            f"No point meets {missed} of the conditions together. Where they are missed least:"
        )
    elif missed:
        summary = f"{missed} of {errors.size} conditions are missed by more than {tol:g}:"
    else:
        summary = f"All {errors.size} conditions hold to {errors.max():.1e}."
        if solved and solution_or_x.saddle:
            summary += " The point is a saddle all the same."
    return Diagnosis(summary, tuple(conditions))


@compiled
def _rows(
    options: tuple[bool, bool], problem: Problem, x: PyTree, multipliers: Any
) -> tuple[_Rows, bool]:
    """The conditions, and whether those of the variables are slopes of costs."""
    point, (infeasible, matrix_free) = ravel(x), options
    if isinstance(problem, Equations):
        values = ravel(tree := problem.values(x), point.dtype)
        free = jnp.full_like(values, jnp.inf)
        return _Rows(jnp.abs(values), -values, values, -free, free, Layout(tree)), False
    system = problem.system(x, None, multipliers, MATRIX_FREE if matrix_free else None)
    system = system._with_units(system._find_units())
    if isinstance(system, KKTSystem):
        return _kkt_rows(system, infeasible), bool(system.function.costs)
    if isinstance(system, FeedbackSystem):
        point, free = system.start, jnp.full_like(system.start, jnp.inf)
        values = system.rows(point, model := system.model(point))
        return _Rows(system.errors(point, model), values, point, -free, free, system.names), True
    inside = system.project(point)
    slopes, free = system.operator(inside), jnp.full_like(point, jnp.inf)
    errors = jnp.abs(point - system.project(inside - slopes))
    bounds = jnp.where(inside > point, inside, -free), jnp.where(inside < point, inside, free)
    return _Rows(errors, slopes, point, *bounds, Layout(x)), True


def _kkt_rows(system: KKTSystem, infeasible: bool) -> _Rows:
    function, scaled, n = system.function, system.scaled, system.given.size
    point = system.at_given()
    if infeasible:
        found = conflict(scaled, point)
        point = jnp.pad(found.x, (0, point.size - n))
    elif system.warm is False and point.size > n:
        point = fit_multipliers(scaled, point[:n])
    raw = scaled.raw_at(point)
    if infeasible:
        # The search leaves traces of violation in rows that have no part in the conflict.
        errors = jnp.abs(found.violations)
        errors = jnp.where(errors > 1e-3 * jnp.max(errors), errors * scaled.scale, 0)
        return _Rows(errors, raw.value, raw.point, *system.box, function.names)
    unknowns = raw.point.at[:n].set(system.given)
    outside = jnp.abs(unknowns - clip(unknowns, *system.box))
    errors = jnp.maximum(system.units.residual.errors(function, raw, system.box), outside)
    return _Rows(errors, raw.value, unknowns, *system.box, function.names)


def _name(problem: Problem, names: Names | StepNames | Layout, row: int) -> Name:
    if not isinstance(names, Layout):
        return names(row)
    if isinstance(problem, Equations):
        return Name("", "fn" + entry_text(*names.locate(row)), "eq")
    return Name("", "x" + entry_text(*names.locate(row)), "variable")


def _fault(
    name: Name, subject: str, value: float, unknown: float, lower: float, upper: float
) -> str:
    if name.kind == "eq":
        return f"is {-value:.6g}, and should be 0"
    if name.kind == "ineq":
        if value > 0:
            return f"is slack, at {-value:.6g}, but has the multiplier {unknown:.6g}"
        return f"is {-value:.6g}, and should be at most 0"
    if not lower <= unknown <= upper:
        return f"is {unknown:.6g}, and should be in [{lower:.6g}, {upper:.6g}]"
    goal = "at least 0" if unknown == lower else "at most 0" if unknown == upper else "0"
    return f"is {unknown:.6g}, where {subject} {value:.6g}, which should be {goal}"


def _undefined_costs(game: Game, x: PyTree, args: PyTree) -> list[Condition]:
    """One undefined cost spoils every player's rows, so the culprits are sought one by one."""
    x, args = aligned(jax.tree.map(jnp.asarray, x), args=args)
    found = []
    for name, member in zip(game._roster.names, game._roster.members, strict=True):
        field = "excess_supply" if isinstance(member, Market) else "objective"
        total = float(jnp.sum(ravel(getattr(member, field)(x, args))))
        if not math.isfinite(total):
            found.append(Condition(math.inf, name, field, f"is {total}"))
    return found
