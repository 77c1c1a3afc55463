"""Games over time, as users declare them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.core.binding import Binder, as_inputs, hollow, replaced, shapes_of
from nmjax.core.constraints import check_constraints
from nmjax.core.problem import Problem, check_callable
from nmjax.core.solution import Solution
from nmjax.core.system import System
from nmjax.core.trees import ravel
from nmjax.equilibria.dynamic.agent import Agent, Staged
from nmjax.equilibria.dynamic.feedback import FeedbackSystem
from nmjax.equilibria.dynamic.horizon import Horizon, one_step
from nmjax.equilibria.dynamic.open_loop import OpenLoopSystem
from nmjax.equilibria.roster import Roster
from nmjax.sets.box import Box

_CONSTRAINTS = "lower", "upper", "state_lower", "state_upper", "ineq"


class DynamicGame(Problem):
    """A game over T steps. With one agent, it is a problem of optimal control.

    `x0` holds each agent's controls, with a leading axis T, and so does `Solution.x`.
    `Solution.states` has a leading axis T + 1. Time is linear in T.

    Args:
        agents: A list, tuple or dict of `Agent`.
        initial: `initial(args)`, the initial states: one for each agent, in their container.
        shared_ineq: `shared_ineq(states, controls, t, args) <= 0`, at the states after the step.
            It binds every agent.
        dynamics: `dynamics(state, controls, t, args)`, for one state that all agents steer. Then
            `states` is that one state, everywhere.
        variational: Whether all agents have the same multipliers on `shared_ineq`.
        feedback: Whether agents react to the states, and know that the others do. Otherwise each
            commits to its controls at the start. There may be no bounds or constraints then.
    """

    agents: Sequence[Agent] | Mapping[Any, Agent]
    initial: Callable[[PyTree], PyTree]
    shared_ineq: Staged | None = eqx.field(default=None, kw_only=True)
    dynamics: Staged | None = eqx.field(default=None, kw_only=True)
    variational: bool = eqx.field(static=True, default=True, kw_only=True)
    feedback: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        roster = Roster(self.agents, Agent)
        check_callable(self.initial, "`initial`", "(args)")
        check_constraints(self, "shared_ineq", signature="(states, controls, t, args)")
        check_constraints(self, "dynamics", signature="(state, controls, t, args)")
        found = ["The game has `shared_ineq`"] * (self.shared_ineq is not None)
        for name, agent in zip(map(str.capitalize, roster.names), roster.members, strict=True):
            if (agent.dynamics is None) == (self.dynamics is None):
                fault = (
                    "no `dynamics`, nor has" if self.dynamics is None else "`dynamics`, and so has"
                )
                raise ValueError(
                    f"{name} has {fault} the game. Give them to every agent, or else to the game."
                )
            found += [f"{name} has `{k}`" for k in _CONSTRAINTS if getattr(agent, k) is not None]
        if self.feedback and found:
            raise ValueError(
                f"{found[0]}, but `feedback=True` allows no bounds or constraints. Make them "
                "penalties in the costs, or solve the open-loop game in receding horizon."
            )

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> System:
        horizon = Horizon(self, x0, args)
        warm = None if multipliers is None or multipliers.states is None else multipliers
        return (FeedbackSystem if self.feedback else OpenLoopSystem)(horizon, warm, linear_solver)

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        game = replaced(self, initial=bind(self.initial, differentiated=False))
        horizon = Horizon(hollow(game), shapes_of(x0), None)
        states, controls = shapes_of(horizon.initial), shapes_of(horizon.controls, leading=1)
        t = shapes_of(horizon.times, leading=1)

        def bound(agent: Agent, state: PyTree, control: PyTree) -> Agent:
            agent = bind.fields(agent, ("cost", "ineq"), states, controls, t)
            agent = bind.fields(agent, ("dynamics",), state, control, t)
            return bind.fields(agent, ("final_cost",), states)

        roster, plans = horizon.roster, horizon.structure.flatten_up_to(controls)
        agents = map(bound, roster.members, horizon.each(states), plans)
        game = replaced(game, agents=roster.structure.unflatten(agents))
        return as_inputs(bind.fields(game, ("shared_ineq", "dynamics"), states, controls, t))

    def check_values(self, x0: PyTree) -> None:
        roster = Roster(self.agents, Agent)
        plans = roster.split(x0, "x0")[1]
        for name, agent, plan in zip(roster.names, roster.members, plans, strict=True):
            Box(agent.lower, agent.upper)._check_values(one_step(plan), name)

    def shift(self, solution: Solution) -> Solution:
        """The next warm start: controls, states and multipliers one step on, the last repeated."""
        if not isinstance(solution, Solution) or solution.states is None:
            raise TypeError(f"`shift` takes the Solution of a DynamicGame, not {solution!r}.")
        if jnp.ndim(solution.status):
            return jax.vmap(self.shift)(solution)

        def onwards(path: Array) -> Array:
            return jnp.concatenate([path[1:], path[-1:]])

        x, multipliers = solution.x, solution.multipliers
        if multipliers is not None:
            parts = jax.tree.map(onwards, multipliers._layout.parts.unravel(multipliers._flat))
            multipliers = dataclasses.replace(multipliers, _flat=ravel(parts))
        states, gains = jax.tree.map(onwards, (solution.states, solution.gains))
        x = jax.vmap(onwards)(x) if eqx.is_array(x) else jax.tree.map(onwards, x)
        return dataclasses.replace(
            solution, x=x, multipliers=multipliers, states=states, gains=gains
        )
