"""Prints JAX's version, and the seconds until a first call has compiled and until it has run.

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
from tests.support.testsets import load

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


def main(name: str, cache: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
    solve, members = {"duopoly": duopoly, "merge": merge}.get(name, lambda: published(name))()

    def loss(member: jax.Array) -> jax.Array:
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solve(member).x))

    began = time.perf_counter()
    program = jax.jit(jax.vmap(jax.grad(loss))).lower(members).compile()
    print(jax.__version__, time.perf_counter() - began, flush=True)
    jax.block_until_ready(program(members))
    print(time.perf_counter() - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
