"""`Minimization`, as users declare it."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree, Scalar

from nmjax.core.problem import Problem, check_callable
from nmjax.core.solver import Solver
from nmjax.minimization.lbfgs import LBFGS
from nmjax.minimization.objective import Objective
from nmjax.minimization.spectral import SpectralGradient
from nmjax.sets.base import ConvexSet, check_set


class Minimization(Problem):
    r"""Minimise a smooth function, on a convex set if one is given.

    The residual is the maximum norm of the projected gradient, $x - P(x - \nabla f(x))$.

    Args:
        fn: The objective, `fn(x, args)`, which returns a scalar.
        feasible: A set such as `Box(lower, upper)`. `fn` is evaluated only inside it.
    """

    fn: Callable[[PyTree, PyTree], Scalar]
    feasible: ConvexSet | None = None

    def __check_init__(self) -> None:
        check_callable(self.fn, "The objective")
        check_set(self.feasible)

    def _system(self, x0: PyTree, args: PyTree, multipliers: Any) -> Objective:
        return _WholeObjective(self.fn, self.feasible, x0, args)

    def _check_values(self, x0: PyTree) -> None:
        if self.feasible is not None:
            self.feasible._check_values(x0, "the feasible set")


class _WholeObjective(Objective):
    def default_solver(self) -> Solver:
        return SpectralGradient() if self.curved else LBFGS()
