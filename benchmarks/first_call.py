"""Prints the seconds that a first call takes.

It runs on every release of nmjax.
"""

import dataclasses
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from tests.support.testsets import dynamic_game, load

Batch = tuple[Callable[[Any], nm.Solution], np.ndarray]


def duopoly() -> Batch:
    firms = [nm.Player(lambda x, _, i=i: x[i] * (i - 9 + sum(x)), lower=0.0) for i in range(2)]
    game = nm.Game(firms, shared_ineq=lambda x, cap: sum(x) - cap)
    return lambda cap: nm.solve(game, [0.0, 0.0], cap), np.linspace(1, 8, 1024)


def published(name: str) -> Batch:
    case = nm.problems.get(name)

    def tilted(i: int, player: nm.Player) -> nm.Player:
        def cost(x: list[jax.Array], slope: jax.Array) -> jax.Array:
            return player.objective(x, None) + slope * jnp.sum(x[i])

        return dataclasses.replace(player, objective=cost)

    players = [tilted(i, player) for i, player in enumerate(case.problem.players)]
    game = dataclasses.replace(case.problem, players=players)
    return lambda slope: nm.solve(game, case.starts[0], slope), np.linspace(-0.1, 0.1, 1024)


def merge() -> Batch:
    scene = load("trajectories").make("merge", 2, 10)
    game, starts = scene.game("rollout"), np.stack([*map(scene.sample, range(8))])
    return lambda initial: nm.solve(game, scene.start("rollout", starts[0]), initial), starts


def dynamic_merge() -> Batch:
    scene = load("trajectories").make("merge", 3, 20)
    game, starts = dynamic_game(scene), np.stack([*map(scene.sample, range(8))])
    return lambda initial: nm.solve(game, np.zeros((3, 20, 2)), initial), starts


GAMES = {
    "duopoly": duopoly,
    "A5": lambda: published("A5"),
    "A16a": lambda: published("A16a"),
    "merge": merge,
    "dynamic merge": dynamic_merge,
}


def main(name: str, call: str, cache: str = "") -> None:
    """The `call` is "plain", "jit" or "training"."""
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
    solve, members = GAMES[name]()

    def loss(member: jax.Array) -> jax.Array:
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solve(member).x))

    calls = {"plain": solve, "jit": jax.jit(solve), "training": jax.jit(jax.vmap(jax.grad(loss)))}
    began = time.perf_counter()
    jax.block_until_ready(calls[call](members if call == "training" else members[0]))
    print(time.perf_counter() - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
