"""One of those who play a dynamic game."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.constraints import check_constraints
from nmjax.core.problem import check_callable

Staged = Callable[[PyTree, PyTree, Array, PyTree], PyTree]
Final = Callable[[PyTree, PyTree], PyTree]


class Agent(eqx.Module):
    """An agent, who chooses a control for each step to minimise the sum of its costs.

    `states` and `controls` hold one pytree for each agent, for one step, in the agents' container.
    The step `t` is a traced integer from 0 to T - 1.

    Args:
        cost: `cost(states, controls, t, args)`, a scalar, at the states before the step.
        dynamics: `dynamics(state, control, t, args)`, the agent's own next state. Leave it out if
            the game has one state that all steer.
        final_cost: `final_cost(states, args)`, at the last states.
        lower: Lower bounds on the control: a number, an array, or a pytree like one step's. Like
            every bound, it may have a leading axis over the steps.
        upper: Upper bounds, likewise.
        state_lower: Lower bounds on its state after each step.
        state_upper: Upper bounds, likewise.
        ineq: `ineq(states, controls, t, args) <= 0`, at the states after the step. It binds only
            this agent, and never the initial states.
        eq: `eq(states, controls, t, args) = 0`, likewise.
        final_ineq: `final_ineq(states, args) <= 0`, at the last states.
        final_eq: `final_eq(states, args) = 0`, likewise.
        free_initial: Booleans like the state. The agent chooses the first value of these entries,
            within the first step's bounds, and `initial` is only a guess. A constant state of this
            kind is a free final time, or a design variable.
        rate_cost: `rate_cost(change, t, args)`, a scalar, on the control less that of the step
            before.
        rate_lower: Lower bounds on that change.
        rate_upper: Upper bounds, likewise.
    """

    cost: Staged
    dynamics: Staged | None = None
    final_cost: Final | None = eqx.field(default=None, kw_only=True)
    lower: PyTree = eqx.field(default=None, kw_only=True)
    upper: PyTree = eqx.field(default=None, kw_only=True)
    state_lower: PyTree = eqx.field(default=None, kw_only=True)
    state_upper: PyTree = eqx.field(default=None, kw_only=True)
    ineq: Staged | None = eqx.field(default=None, kw_only=True)
    eq: Staged | None = eqx.field(default=None, kw_only=True)
    final_ineq: Final | None = eqx.field(default=None, kw_only=True)
    final_eq: Final | None = eqx.field(default=None, kw_only=True)
    free_initial: PyTree = eqx.field(default=None, kw_only=True)
    rate_cost: Callable[[PyTree, Array, PyTree], Scalar] | None = eqx.field(
        default=None, kw_only=True
    )
    rate_lower: PyTree = eqx.field(default=None, kw_only=True)
    rate_upper: PyTree = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_callable(self.cost, "An agent's cost", "(states, controls, t, args)")
        check_constraints(self, "dynamics", signature="(state, control, t, args)")
        check_constraints(self, "final_cost", "final_ineq", "final_eq", signature="(states, args)")
        check_constraints(self, "ineq", "eq", signature="(states, controls, t, args)")
        check_constraints(self, "rate_cost", signature="(change, t, args)")

    @property
    def _has_rates(self) -> bool:
        return any(part is not None for part in (self.rate_cost, self.rate_lower, self.rate_upper))
