"""A dynamic game as a game over the controls alone, in which best responses can be sought."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.core.trees import Layout, ravel
from nmjax.equilibria.dynamic.course import Course
from nmjax.equilibria.dynamic.game import DynamicGame
from nmjax.equilibria.dynamic.horizon import Horizon
from nmjax.equilibria.game import Game, Player
from nmjax.linear.elimination import product


def over_controls(
    game: DynamicGame, controls: PyTree, warm: Any, args: PyTree
) -> tuple[Game, PyTree]:
    """The game, and its point. With `free_initial`, a strategy is a pair: controls, and those."""
    horizon = Horizon(game, controls, args)
    chooses = any(horizon.free.places)
    if game.feedback and (warm is None or warm.gains is None):
        raise ValueError("A feedback equilibrium is a set of policies. Pass the whole Solution.")
    if chooses and (warm is None or warm.multipliers is None):
        raise ValueError("The agents choose initial states too. Pass the whole Solution.")
    players = [_player(horizon, i, warm) for i in range(len(horizon.roster.members))]
    strategies = horizon.structure.flatten_up_to(horizon.controls)
    if chooses:
        chosen = horizon.free.of(jax.tree.map(lambda path: path[0], warm.states))
        strategies = [*zip(strategies, chosen, strict=True)]
    return Game(horizon.structure.unflatten(players)), horizon.structure.unflatten(strategies)


def _player(horizon: Horizon, i: int, warm: Any) -> Player:
    structure, agent = horizon.structure, horizon.roster.members[i]
    chooses, policies, state_box = any(horizon.free.places), None, horizon.state_boxes[i]
    if horizon.game.feedback:
        boxes = [*map(jax.vmap(ravel), horizon.boxes)]
        policies = jax.vmap(ravel)(warm.states)[:-1], structure.flatten_up_to(warm.gains), boxes

    def step(states: PyTree, inputs: tuple[PyTree, Array, Any]) -> tuple[PyTree, Any]:
        controls, t, policy = inputs
        if policy is not None:
            off_course, plans = ravel(states) - policy[0], structure.flatten_up_to(controls)

            def react(j: int, own: PyTree, gains: Array, box: Array) -> PyTree:
                moved = jnp.clip(ravel(own) + product(gains, off_course), *box.reshape(2, -1))
                return own if j == i else Layout(own).unravel(moved.astype(horizon.dtype))

            controls = structure.unflatten(map(react, range(len(plans)), plans, *policy[1:]))
        return (states := horizon.next(states, controls, t)), (states, controls)

    def course(controls: PyTree) -> Course:
        initial = horizon.initial
        if chooses:
            plans, chosen = zip(*structure.flatten_up_to(controls), strict=True)
            initial, controls = horizon.free.into(initial, [*chosen]), structure.unflatten(plans)
        states, controls = jax.lax.scan(step, initial, (controls, horizon.times, policies))[1]
        return Course(horizon, i, initial, states, controls, structure.flatten_up_to(controls)[i])

    def ineq(strategies: PyTree, _: Any) -> PyTree:
        paths = course(strategies)
        own = ravel(horizon.each(paths.states)[i])
        lower, upper = map(ravel, state_box)
        values: list[PyTree] = [paths.private("ineq"), paths.shared("ineq")]
        for bound, gap in (agent.state_lower, lower - own), (agent.state_upper, own - upper):
            values.append(None if bound is None else jnp.where(gap > -jnp.inf, gap, -1))
        return values

    def eq(strategies: PyTree, _: Any) -> PyTree:
        return (paths := course(strategies)).private("eq"), paths.shared("eq")

    lower, upper = horizon.boxes[i]
    if chooses:
        lower, upper = zip((lower, upper), horizon.chosen_bounds(i), strict=True)
    return Player(lambda strategies, _: course(strategies).cost(), lower, upper, ineq=ineq, eq=eq)
