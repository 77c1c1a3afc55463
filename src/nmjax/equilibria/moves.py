"""A game's functions, as each player sees them when it alone moves."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.core.constraints import evaluate
from nmjax.core.problem import as_scalar
from nmjax.core.trees import Layout
from nmjax.equilibria.alike import Program, Window, evaluate_all
from nmjax.kkt.function import Flat


class Moves:
    """For every player, the point `x` with its own strategy taken from `y` instead."""

    least_batch: int | None = None

    def __init__(
        self, game: Any, players: dict[str, Any], layout: Layout, y: Array, x: Array, args: PyTree
    ) -> None:
        self.stacked = eqx.is_array(layout.like())
        if self.stacked:
            layout = Layout(type(game.players)(layout.like()))
        self.game, self.players, self.layout, self.args = game, players, layout, args
        self.pool = jnp.concatenate([y, x])
        offsets = itertools.accumulate(map(math.prod, layout.shapes * 2), initial=0)
        windows = [*map(Window, offsets, layout.shapes * 2)]
        self.arrays = dict(
            zip(windows, jax.tree.leaves([*map(layout.unravel, (y, x))]), strict=True)
        )

        joint = layout.like()
        strategies, self.structure = jax.tree.flatten(joint, is_leaf=lambda node: node is not joint)
        owners = [i for i, strategy in enumerate(strategies) for _ in jax.tree.leaves(strategy)]
        self.views = [
            [windows[k if owner == i else k + len(owners)] for k, owner in enumerate(owners)]
            for i in range(len(players))
        ]

    def costs(self) -> Flat:
        def cost(name: str, player: Any, joint: PyTree) -> Array:
            value = player.objective(joint, self.args)
            return as_scalar(value, f"The objective of {name}", self.pool.dtype)

        return self._for_each(cost)

    def private(self, kind: str) -> Flat:
        return self._for_each(
            lambda name, player, joint: evaluate(
                getattr(player, kind), f"`{kind}` of {name}", joint, self.args
            )
        )

    def shared(self, kind: str) -> Flat:
        fn = getattr(self.game, kind)
        return self._for_each(
            lambda name, player, joint: evaluate(fn, f"`{kind}`", joint, self.args)
        )

    def _for_each(self, fn: Callable[[str, Any, PyTree], PyTree]) -> Flat:
        def of_leaves(name: str, *leaves: Array) -> PyTree:
            joint = jnp.stack(leaves) if self.stacked else self.layout.treedef.unflatten(leaves)
            return fn(name, self.players[name], joint)

        programs = [
            Program(
                functools.partial(of_leaves, name),
                {w: self.arrays[w] for w in view},
                self.pool.dtype,
            )
            for name, view in zip(self.players, self.views, strict=True)
        ]
        like = jax.tree.unflatten(self.structure, (program.layout.like() for program in programs))
        return Flat(evaluate_all(programs, self.pool, self.least_batch), like)
