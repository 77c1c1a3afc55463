"""The two settings of the interior method: without descent, and with it."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.solver import Solver
from nmjax.kkt.loop import Loop
from nmjax.kkt.state import State
from nmjax.kkt.system import KKT_PROBLEMS, KKTSystem
from nmjax.linear.algebra import MATRIX_FREE
from nmjax.linear.solver import LinearSolver
from nmjax.rules import MaxOfRecent, Rule
from nmjax.rules.base import check_rule


class _Interior(Solver):
    rule: eqx.AbstractVar[Rule]

    def __check_init__(self) -> None:
        check_rule(self.rule)

    @abc.abstractmethod
    def _loop(self, system: KKTSystem) -> Loop: ...

    def _finds_units(self, system: Any) -> bool:
        return isinstance(system, KKTSystem) and not system.has_copies

    def begin(self, system: Any, point: Array) -> State:
        self._require(system, KKTSystem, KKT_PROBLEMS)
        if system.has_copies:
            # Newton's steps keep the differences of the players' multipliers, so these decide
            # which equilibrium is found.
            cold = jnp.all(point == system.start) & ~jnp.bool_(system.warm)
            point = apply_if(cold, lambda _: system.fitted_start(), point)
        return self._loop(system).begin(point)

    def advance(self, system: KKTSystem, state: State) -> State:
        return self._loop(system).turn(state)

    def at_saddle(self, system: Any, state: State) -> Scalar:
        return jnp.asarray(state.iterate.saddle)


class InteriorPoint(_Interior):
    """A nonmonotone primal-dual interior method for games, QVIs and complementarity problems.

    It begins with active-set Newton steps, which settle warm starts and most linear-quadratic
    games at once. When they stop contracting it follows the central path with predictor-corrector
    steps, and it ends with active-set steps, exactly on the active constraints. It seeks any
    solution of the optimality conditions, so it suits convex players.

    After Dreves, Facchinei, Kanzow and Sagratella (2011), SIAM J. Optim. 21, 1082-1108; Mehrotra
    (1992), SIAM J. Optim. 2, 575-601; and Gondzio (1996), Comput. Optim. Appl. 6, 137-156.

    Args:
        rule: The nonmonotone rule.
        matrix_free: Whether to take Krylov steps and never form the Jacobian, unless `solve` is
            given a `linear_solver`. An `AggregativeGame` keeps its direct solver.
    """

    rule: Rule = MaxOfRecent(10)
    matrix_free: bool = eqx.field(static=True, default=False, kw_only=True)

    default_steps: ClassVar[int] = 200

    @property
    def linear_solver(self) -> LinearSolver | None:
        return MATRIX_FREE if self.matrix_free else None

    def _loop(self, system: KKTSystem) -> Loop:
        return Loop(system, self.rule, descent=False)


class BarrierDescent(_Interior):
    """`InteriorPoint` with descent: it seeks a local minimum for every player, convex or not.

    The Hessian is shifted until the barrier problem is convex, and a step is accepted on what the
    players gain by it, which needs no potential. Nonlinear inequalities are penalised, so that no
    slack cuts a step short. When it is stuck it begins afresh, from where it is or from near `x0`.

    After Waechter and Biegler (2006), Math. Program. 106, 25-57, for the inertia correction. The
    penalty-barrier function is of the kind of Armand and Omheni (2017).

    Args:
        rule: The nonmonotone rule.
        filter: Whether steps are accepted by the nonmonotone filter of Su and Pu (2009), and not
            by the penalty-barrier function.
    """

    rule: Rule = MaxOfRecent(5)
    filter: bool = eqx.field(static=True, default=False, kw_only=True)

    default_steps: ClassVar[int] = 500
    restarts_itself: ClassVar[bool] = True

    def _loop(self, system: KKTSystem) -> Loop:
        if not system.function.costs:
            raise TypeError(
                "BarrierDescent needs costs to descend on, and this problem has only an operator. "
                "Use nm.InteriorPoint() or nm.Pivoting()."
            )
        return Loop(system, self.rule, descent=True, filter=self.filter)
