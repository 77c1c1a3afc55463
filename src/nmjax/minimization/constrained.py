"""A minimisation with general constraints, as the KKT system of a single player."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import cuts_slopes
from nmjax.core.constraints import evaluate
from nmjax.core.problem import as_scalar
from nmjax.core.trees import Layout
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.system import KKTSystem
from nmjax.sets import Ball, Box, ConvexSet

Function = Callable[[PyTree, PyTree], PyTree]


def constrained_system(
    functions: tuple[Function, Function | None, Function | None],
    feasible: ConvexSet | None,
    x0: PyTree,
    args: PyTree,
    multipliers: Any,
    linear_solver: Any,
) -> KKTSystem:
    """`functions` are the objective, `ineq` and `eq`. What a set asks beyond bounds is shared."""
    objective, ineq, eq = functions
    knapsack = None if feasible is None else feasible._knapsack(x0)
    if not (feasible is None or knapsack is not None or isinstance(feasible, Ball)):
        raise TypeError(
            f"A {type(feasible).__name__} is known only by its projection, which cannot be "
            "combined with `ineq` or `eq`. State it as constraints too."
        )

    def model(y: Array, _: Array) -> tuple[Scalar, Constraints, Constraints]:
        x, inside, on_plane = Layout(x0).unravel(y), None, None
        if isinstance(feasible, Ball):
            _, radius, center = feasible._flat(x0)
            inside = jnp.sum((y - center) ** 2) - radius**2
        elif knapsack is not None and not isinstance(feasible, Box):
            on_plane = jnp.sum(knapsack.a * y) - knapsack.b
        return (
            as_scalar(objective(x, args), "The objective", y.dtype),
            Constraints(evaluate(ineq, "`ineq`", x, args), inside),
            Constraints(evaluate(eq, "`eq`", x, args), on_plane),
        )

    bounds = None if knapsack is None else (knapsack.lower, knapsack.upper)
    function = ModelFunction(model, x0, costs=True, weighted=cuts_slopes((ineq, eq)))
    return KKTSystem(function, x0, bounds, multipliers, linear_solver)
