"""`Minimization`, as users declare it."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
from jaxtyping import PyTree

from nmjax.core.auxiliary import value_only
from nmjax.core.binding import Binder, replaced
from nmjax.core.constraints import check_constraints
from nmjax.core.problem import Problem, check_callable
from nmjax.core.system import System
from nmjax.minimization.constrained import Function, constrained_system
from nmjax.minimization.objective import Objective
from nmjax.sets.base import ConvexSet, check_set, with_floats


class Minimization(Problem):
    r"""Minimise a smooth function, on a convex set if one is given.

    The residual is the maximum norm of the projected gradient, $x - P(x - \nabla f(x))$. The
    default solver is `NewtonCG` up to 100 unknowns and `LBFGS` beyond, or on a set other than a
    `Box`, `SpectralGradient`. With `ineq` or `eq` it is solved as a game of one player is, and
    the solution has multipliers.

    Args:
        fn: The objective, `fn(x, args)`, which returns a scalar.
        feasible: A set such as `Box(lower, upper)`. `fn` is evaluated only inside it, or with
            `ineq` or `eq`, only inside its bounds.
        ineq: `ineq(x, args) <= 0`, any pytree of arrays.
        eq: `eq(x, args) = 0`, likewise.
        has_aux: Whether `fn` returns a pair: the value, and a pytree of arrays for `Solution.aux`.
    """

    fn: Callable[[PyTree, PyTree], Any]
    feasible: ConvexSet | None = None
    ineq: Function | None = eqx.field(default=None, kw_only=True)
    eq: Function | None = eqx.field(default=None, kw_only=True)
    has_aux: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_callable(self.fn, "The objective")
        check_set(self.feasible)
        check_constraints(self, "ineq", "eq")

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> System:
        fn = value_only(self.fn, self.has_aux)
        if not self._carries_over:
            return Objective(fn, self.feasible, x0, args, linear_solver)
        functions = fn, self.ineq, self.eq
        return constrained_system(functions, self.feasible, x0, args, multipliers, linear_solver)

    @property
    def _carries_over(self) -> bool:
        return self.ineq is not None or self.eq is not None

    def _with_barrier(self) -> Self:
        if self._carries_over or self.feasible is None:
            return self
        return replaced(self, ineq=lambda x, args: ())  # Only the interior method has one.

    def auxiliary(self, x: PyTree, args: PyTree = None) -> PyTree:
        return self.fn(x, args)[1] if self.has_aux else None

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        functions = bind.fields(self, ("fn", "ineq", "eq"), x0)
        return replaced(functions, feasible=with_floats(self.feasible))

    def check_values(self, x0: PyTree) -> None:
        if self.feasible is not None:
            self.feasible._check_values(x0, "the feasible set")
