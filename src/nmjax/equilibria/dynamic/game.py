"""Games over time, as users declare them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax.core.alignment import as_labelled
from nmjax.core.binding import Binder, as_inputs, hollow, replaced, shapes_of
from nmjax.core.constraints import check_constraints
from nmjax.core.problem import Problem, check_callable
from nmjax.core.solution import Solution
from nmjax.core.solver import Guess
from nmjax.core.system import System
from nmjax.equilibria.dynamic.agent import Agent, Final, Staged
from nmjax.equilibria.dynamic.feedback import FeedbackSystem
from nmjax.equilibria.dynamic.horizon import Horizon, bounds_along
from nmjax.equilibria.dynamic.open_loop import OpenLoopSystem
from nmjax.equilibria.roster import Roster

_SHARED = "shared_ineq", "shared_eq"
_SHARED_FINAL = "shared_final_ineq", "shared_final_eq"
_WITH_FEEDBACK = "cost", "dynamics", "final_cost", "lower", "upper"  # All that an agent may have.


class DynamicGame(Problem):
    """A game over T steps. With one agent, it is a problem of optimal control.

    `x0` holds each agent's controls, with a leading axis T, and so does `Solution.x`.
    `Solution.states` has a leading axis T + 1. Time is linear in T.

    Args:
        agents: A list, tuple or dict of `Agent`.
        initial: `initial(args)`, the initial states: one for each agent, in their container.
        shared_ineq: `shared_ineq(states, controls, t, args) <= 0`, at the states after the step.
            It binds every agent.
        shared_eq: `shared_eq(states, controls, t, args) = 0`, likewise.
        shared_final_ineq: `shared_final_ineq(states, args) <= 0`, at the last states.
        shared_final_eq: `shared_final_eq(states, args) = 0`, likewise.
        previous: `previous(args)`, each agent's control before the first step, for the costs and
            bounds on rates. Without it, the first change is free.
        dynamics: `dynamics(state, controls, t, args)`, for one state that all agents steer. Then
            `states` is that one state, everywhere.
        variational: Whether all agents have the same multipliers on the shared constraints.
        feedback: Whether agents react to the states, and know that the others do. Otherwise each
            commits to its controls at the start. Then only the controls may have bounds.
    """

    agents: Sequence[Agent] | Mapping[Any, Agent]
    initial: Callable[[PyTree], PyTree]
    shared_ineq: Staged | None = eqx.field(default=None, kw_only=True)
    shared_eq: Staged | None = eqx.field(default=None, kw_only=True)
    shared_final_ineq: Final | None = eqx.field(default=None, kw_only=True)
    shared_final_eq: Final | None = eqx.field(default=None, kw_only=True)
    previous: Callable[[PyTree], PyTree] | None = eqx.field(default=None, kw_only=True)
    dynamics: Staged | None = eqx.field(default=None, kw_only=True)
    variational: bool = eqx.field(static=True, default=True, kw_only=True)
    feedback: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        roster = Roster(self.agents, Agent)
        check_callable(self.initial, "`initial`", "(args)")
        check_constraints(self, *_SHARED, signature="(states, controls, t, args)")
        check_constraints(self, *_SHARED_FINAL, signature="(states, args)")
        check_constraints(self, "previous", signature="(args)")
        check_constraints(self, "dynamics", signature="(state, controls, t, args)")
        found = [f"The game has `{k}`" for k in _SHARED + _SHARED_FINAL if getattr(self, k)]
        for name, agent in zip(map(str.capitalize, roster.names), roster.members, strict=True):
            if (agent.dynamics is None) == (self.dynamics is None):
                fault = (
                    "no `dynamics`, nor has" if self.dynamics is None else "`dynamics`, and so has"
                )
                raise ValueError(
                    f"{name} has {fault} the game. Give them to every agent, or else to the game."
                )
            given = (key for key, part in vars(agent).items() if part is not None)
            found += [f"{name} has `{key}`" for key in given if key not in _WITH_FEEDBACK]
        if self.feedback and found:
            raise ValueError(
                f"{found[0]}, but `feedback=True` allows only bounds on the controls. Use a "
                "penalty in the costs, or solve the open-loop game in receding horizon."
            )

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> System:
        horizon = Horizon(self, x0, args)
        warm = None if multipliers is None or multipliers.states is None else multipliers
        return (FeedbackSystem if self.feedback else OpenLoopSystem)(horizon, warm, linear_solver)

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        given = {k: bind(getattr(self, k), differentiated=False) for k in ("initial", "previous")}
        game = replaced(self, **given)
        horizon = Horizon(hollow(game), shapes_of(x0), None)
        states, controls = shapes_of(horizon.initial), shapes_of(horizon.controls, leading=1)
        t = shapes_of(horizon.times, leading=1)

        def bound(agent: Agent, state: PyTree, control: PyTree) -> Agent:
            agent = bind.fields(agent, ("cost", "ineq", "eq"), states, controls, t)
            agent = bind.fields(agent, ("dynamics",), state, control, t)
            agent = bind.fields(agent, ("rate_cost",), control, t)
            agent = bind.fields(agent, ("final_cost", "final_ineq", "final_eq"), states)
            # An array would be traced, but these decide the shapes.
            flags = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), agent.free_initial)
            return replaced(agent, free_initial=flags)

        roster, plans = horizon.roster, horizon.structure.flatten_up_to(controls)
        agents = map(bound, roster.members, horizon.each(states), plans)
        game = replaced(game, agents=roster.structure.unflatten(agents))
        game = bind.fields(game, (*_SHARED, "dynamics"), states, controls, t)
        return as_inputs(bind.fields(game, _SHARED_FINAL, states))

    def check_values(self, x0: PyTree) -> None:
        roster = Roster(self.agents, Agent)
        plans = roster.split(x0, "x0")[1]
        for name, agent, plan in zip(roster.names, roster.members, plans, strict=True):
            for of in "", "rate_":
                bounds_along(agent, name, of, plan)

    def start(self, controls: PyTree, states: PyTree) -> Guess:
        """A cold start for `solve`, with a guess for the states after each step.

        The states need not follow from the controls. A line from the initial states to the goal
        often leads to a better solution than where the controls go.
        """
        roster = Roster(self.agents, Agent)
        structure, plans = roster.split(controls, "controls")
        if self.dynamics is None:
            states = structure.unflatten(roster.split(states, "states")[1])
        if len({np.shape(path)[:1] for path in jax.tree.leaves((plans, states))}) > 1:
            raise ValueError(
                f"The states have shape {jax.tree.map(np.shape, states)}, and the controls "
                f"{jax.tree.map(np.shape, controls)}. Give both a leading axis over the steps."
            )
        # With a row for the initial states, as a warm start has, the two share a program.
        padded = jax.tree.map(lambda path: jnp.concatenate([path[:1], path]), states)
        return Guess(controls, padded)

    def shift(self, solution: Solution) -> Solution:
        """The next warm start: controls, states and multipliers one step on, the last repeated."""
        if not isinstance(solution, Solution) or solution.states is None:
            raise TypeError(f"`shift` takes the Solution of a DynamicGame, not {solution!r}.")
        if jnp.ndim(solution.status):
            return jax.vmap(self.shift)(solution)

        def onwards(paths: PyTree) -> PyTree:
            return jax.tree.map(lambda path: jnp.concatenate([path[1:], path[-1:]]), paths)

        x, multipliers = as_labelled(solution.x), solution.multipliers
        return dataclasses.replace(
            solution,
            x=jax.vmap(onwards)(x) if eqx.is_array(x) else onwards(x),
            multipliers=multipliers and multipliers._along(onwards),
            states=onwards(solution.states),
            gains=onwards(solution.gains),
        )
