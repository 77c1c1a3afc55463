"""One of those who play a dynamic game."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.constraints import check_constraints
from nmjax.core.problem import check_callable

Staged = Callable[[PyTree, PyTree, Array, PyTree], PyTree]


class Agent(eqx.Module):
    """An agent, who chooses a control for each step to minimise the sum of its costs.

    `states` and `controls` hold one pytree for each agent, for one step, in the agents' container.
    The step `t` is a traced integer from 0 to T - 1.

    Args:
        cost: `cost(states, controls, t, args)`, a scalar, at the states before the step.
        dynamics: `dynamics(state, control, t, args)`, the agent's own next state. Leave it out if
            the game has one state that all steer.
        final_cost: `final_cost(states, args)`, at the last states.
        lower: Lower bounds on one step's control: a number, an array, or a pytree like it.
        upper: Upper bounds, likewise.
        state_lower: Lower bounds on its state after each step.
        state_upper: Upper bounds, likewise.
        ineq: `ineq(states, controls, t, args) <= 0`, at the states after the step. It binds only
            this agent. The initial states are never constrained.
    """

    cost: Staged
    dynamics: Staged | None = None
    final_cost: Callable[[PyTree, PyTree], Scalar] | None = eqx.field(default=None, kw_only=True)
    lower: PyTree = eqx.field(default=None, kw_only=True)
    upper: PyTree = eqx.field(default=None, kw_only=True)
    state_lower: PyTree = eqx.field(default=None, kw_only=True)
    state_upper: PyTree = eqx.field(default=None, kw_only=True)
    ineq: Staged | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_callable(self.cost, "An agent's cost", "(states, controls, t, args)")
        check_constraints(self, "dynamics", signature="(state, control, t, args)")
        check_constraints(self, "final_cost", signature="(states, args)")
        check_constraints(self, "ineq", signature="(states, controls, t, args)")
