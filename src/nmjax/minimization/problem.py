"""`Minimization`, as users declare it."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree, Scalar

from nmjax.core.problem import Problem, check_callable
from nmjax.minimization.objective import Objective
from nmjax.sets.base import ConvexSet, check_set


class Minimization(Problem):
    r"""Minimise a smooth function, on a convex set if one is given.

    The residual is the maximum norm of the projected gradient, $x - P(x - \nabla f(x))$. The
    default solver is `NewtonCG` up to 100 unknowns and `LBFGS` beyond, or on a set other than a
    `Box`, `SpectralGradient`.

    Args:
        fn: The objective, `fn(x, args)`, which returns a scalar.
        feasible: A set such as `Box(lower, upper)`. `fn` is evaluated only inside it.
    """

    fn: Callable[[PyTree, PyTree], Scalar]
    feasible: ConvexSet | None = None

    def __check_init__(self) -> None:
        check_callable(self.fn, "The objective")
        check_set(self.feasible)

    def system(self, x0: PyTree, args: PyTree = None, multipliers: Any = None) -> Objective:
        return Objective(self.fn, self.feasible, x0, args)

    def check_values(self, x0: PyTree) -> None:
        if self.feasible is not None:
            self.feasible._check_values(x0, "the feasible set")
