"""A dynamic game as a game over the controls alone, in which best responses can be sought."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.core.constraints import evaluate
from nmjax.core.solver import WarmStart
from nmjax.core.trees import Layout, ravel
from nmjax.equilibria.dynamic.game import DynamicGame
from nmjax.equilibria.dynamic.horizon import Horizon
from nmjax.equilibria.game import Game, Player
from nmjax.linear.elimination import product


def over_controls(
    game: DynamicGame, controls: PyTree, warm: Any, args: PyTree
) -> tuple[Game, PyTree]:
    """The game, and the controls in its players' container."""
    horizon = Horizon(game, controls, args)
    if game.feedback and not (isinstance(warm, WarmStart) and warm.gains is not None):
        raise ValueError("A feedback equilibrium is a set of policies. Pass the whole Solution.")
    players = [_player(horizon, i, warm) for i in range(len(horizon.roster.members))]
    return Game(horizon.structure.unflatten(players)), horizon.controls


def _player(horizon: Horizon, i: int, warm: Any) -> Player:
    game, structure, agent = horizon.game, horizon.structure, horizon.roster.members[i]
    policies = None
    if game.feedback:
        policies = jax.vmap(ravel)(warm.states)[:-1], structure.flatten_up_to(warm.gains)

    def step(states: PyTree, inputs: tuple[PyTree, Array, Any]) -> tuple[PyTree, Any]:
        controls, t, policy = inputs
        if policy is not None:
            off_course, plans = ravel(states) - policy[0], structure.flatten_up_to(controls)
            controls = structure.unflatten(
                own if j == i else Layout(own).unravel(ravel(own) + product(gains, off_course))
                for j, (own, gains) in enumerate(zip(plans, policy[1], strict=True))
            )
        return (states := horizon.next(states, controls, t)), (states, controls)

    def paths(controls: PyTree) -> tuple[PyTree, PyTree]:
        return jax.lax.scan(step, horizon.initial, (controls, horizon.times, policies))[1]

    def constraints(states: PyTree, controls: PyTree, t: Array) -> PyTree:
        functions = {"`ineq`": agent.ineq, "`shared_ineq`": game.shared_ineq}
        values = [
            evaluate(fn, name, states, controls, t, horizon.args) for name, fn in functions.items()
        ]
        own, (lower, upper) = ravel(horizon.each(states)[i]), map(ravel, horizon.bounds(i, True))
        for bound, gap in (agent.state_lower, lower - own), (agent.state_upper, own - upper):
            values.append(None if bound is None else jnp.where(gap > -jnp.inf, gap, -1))
        return values

    return Player(
        lambda controls, _: horizon.total_cost(i, *paths(controls)),
        *horizon.bounds(i, False),
        ineq=lambda controls, _: jax.vmap(constraints)(*paths(controls), horizon.times),
    )
