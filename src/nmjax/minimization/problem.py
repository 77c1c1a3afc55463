"""`Minimization`, as users declare it."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree, Scalar

from nmjax.core.problem import Problem, check_callable
from nmjax.core.solver import Solver
from nmjax.core.trees import frozen
from nmjax.minimization.lbfgs import LBFGS
from nmjax.minimization.newton_cg import NewtonCG
from nmjax.minimization.objective import Objective
from nmjax.minimization.spectral import SpectralGradient
from nmjax.sets.base import ConvexSet, check_set

# Up to this many unknowns, the reliability of Newton's method costs little time.
_SMALL = 100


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

    def _system(self, x0: PyTree, args: PyTree, multipliers: Any) -> Objective:
        # mypy takes a subclass to have a dataclass's `__init__`, but it inherits its base's.
        build: Callable[..., Objective] = _WholeObjective
        return build(self.fn, self.feasible, x0, args)

    def _check_values(self, x0: PyTree) -> None:
        if self.feasible is not None:
            self.feasible._check_values(x0, "the feasible set")


class _WholeObjective(Objective):
    def default_solver(self) -> Solver:
        if self.curved:
            return SpectralGradient()
        return NewtonCG() if self.start.size <= _SMALL and self._has_hessian() else LBFGS()

    def _has_hessian(self) -> bool:
        """A function with a custom gradient, such as a callback's, may have no second one."""
        try:
            jax.eval_shape(lambda x: jax.jvp(jax.grad(frozen(self.fn)), (x,), (x,)), self.start)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True
