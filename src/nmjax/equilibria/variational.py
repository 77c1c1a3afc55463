"""Quasi-variational inequalities, and complementarity problems as their simplest case."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import Binder, as_inputs, replaced
from nmjax.core.constraints import check_constraints, evaluate
from nmjax.core.problem import Problem, check_callable
from nmjax.core.trees import Layout
from nmjax.equilibria.pairing import rows_for
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.system import KKTSystem
from nmjax.sets.box import Box


class QVI(Problem):
    r"""Find $x \in K(x)$ with $F(x) \cdot (y - x) \ge 0$ for all $y \in K(x)$.

    Args:
        operator: $F$, as `operator(x, args)`, shaped like `x`.
        ineq: `ineq(y, x, args) <= 0` for the `y` in $K(x)$.
        eq: `eq(y, x, args) = 0`, likewise.
        lower: Lower bounds: a number, an array, or a pytree like `x`.
        upper: Upper bounds, likewise.
    """

    operator: Callable[[PyTree, PyTree], PyTree]
    ineq: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None
    eq: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None
    lower: PyTree = None
    upper: PyTree = None

    def __check_init__(self) -> None:
        check_callable(self.operator, "`operator`")
        check_constraints(self, "ineq", "eq", signature="(y, x, args)")

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> KKTSystem:
        return self._named_system(x0, args, multipliers, linear_solver, "QVI")

    def _named_system(
        self, x0: PyTree, args: PyTree, multipliers: Any, linear_solver: Any, name: str
    ) -> KKTSystem:
        def model(move: Array, point: Array) -> tuple[Scalar, Constraints, Constraints]:
            y, x = map(Layout(x0).unravel, (move, point))
            rows = rows_for(self.operator(x, args), x, f"The {name}'s function", "`x`", move.dtype)
            return (
                jnp.sum(rows * move),
                Constraints(evaluate(self.ineq, "`ineq`", y, x, args)),
                Constraints(evaluate(self.eq, "`eq`", y, x, args)),
            )

        free = self.lower is None and self.upper is None
        bounds = None if free else Box(self.lower, self.upper)._flat(x0, f"the {name}")
        return KKTSystem(
            ModelFunction(model, x0, costs=False), x0, bounds, multipliers, linear_solver
        )

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        problem = replaced(self, operator=bind(self.operator, x0, differentiated=False))
        return as_inputs(bind.fields(problem, ("ineq", "eq"), x0, x0))

    def check_values(self, x0: PyTree) -> None:
        Box(self.lower, self.upper)._check_values(x0, "the QVI")


class Complementarity(Problem):
    r"""The mixed complementarity problem on a box.

    Find $x$ within the bounds with $F_i(x) \ge 0$ where $x_i$ is at its lower bound,
    $F_i(x) \le 0$ where it is at its upper bound, and $F_i(x) = 0$ between them.

    Args:
        fn: $F$, as `fn(x, args)`, shaped like `x`.
        lower: Lower bounds: a number, an array, or a pytree like `x`. `None` is no bound.
        upper: Upper bounds, likewise.
    """

    fn: Callable[[PyTree, PyTree], PyTree]
    lower: PyTree = 0.0
    upper: PyTree = None

    def __check_init__(self) -> None:
        check_callable(self.fn, "`fn`")

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> KKTSystem:
        inequality = QVI(self.fn, lower=self.lower, upper=self.upper)
        return inequality._named_system(
            x0, args, multipliers, linear_solver, "complementarity problem"
        )

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        return as_inputs(replaced(self, fn=bind(self.fn, x0, differentiated=False)))

    def check_values(self, x0: PyTree) -> None:
        Box(self.lower, self.upper)._check_values(x0, "the complementarity problem")
