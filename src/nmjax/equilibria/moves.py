"""A game's functions, as each player sees them when it alone moves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax.core.constraints import evaluate
from nmjax.core.labelled import is_array
from nmjax.core.problem import as_scalar
from nmjax.core.trees import Layout, ravel
from nmjax.equilibria.market import Market
from nmjax.equilibria.pairing import rows_for
from nmjax.kkt.function import Flat


class Moves:
    """For every player, the point `x` with its own strategy taken from `y` instead."""

    def __init__(
        self, game: Any, players: dict[str, Any], layout: Layout, y: Array, x: Array, args: PyTree
    ) -> None:
        whole = layout.treedef
        if stacked := is_array(layout.like()):
            layout = Layout(type(game.players)(layout.like()))
        self.game, self.players, self.args, self.dtype = game, players, args, x.dtype
        joint = layout.like()
        structure: Any = jax.tree.structure(joint, is_leaf=lambda node: node is not joint)
        self.structure = structure
        moved, still = (self.structure.flatten_up_to(layout.unravel(v)) for v in (y, x))

        def join(strategies: list[PyTree]) -> PyTree:
            return (
                whole.unflatten([jnp.stack(strategies)])
                if stacked
                else structure.unflatten(strategies)
            )

        self.moved = dict(zip(players, moved, strict=True))
        # A market's function is an operator, and so is not differentiated in its price.
        pairs = zip(players.values(), moved, still, strict=True)
        moved = [old if isinstance(player, Market) else new for player, new, old in pairs]
        self.views = [join([*still[:i], own, *still[i + 1 :]]) for i, own in enumerate(moved)]
        self.join, self.together = join, moved

    def costs(self) -> Flat:
        """That of a market is its price times the excess supply at `x`."""

        def cost(name: str, player: Any, joint: PyTree) -> Array:
            if isinstance(player, Market):
                price, values = self.moved[name], player.excess_supply(joint, self.args)
                rows = rows_for(
                    values, price, f"`excess_supply` of {name}", "its price", self.dtype
                )
                return jnp.sum(ravel(price) * rows)
            value = player.objective(joint, self.args)
            return as_scalar(value, f"The objective of {name}", self.dtype)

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
            lambda name, player, joint: evaluate(
                None if isinstance(player, Market) else fn, f"`{kind}`", joint, self.args
            )
        )

    def common(self, kind: str) -> PyTree:
        """A shared constraint, when all players move at once."""
        return evaluate(getattr(self.game, kind), f"`{kind}`", self.join(self.together), self.args)

    def _for_each(self, fn: Callable[[str, Any, PyTree], PyTree]) -> Flat:
        values = self.structure.unflatten(map(fn, self.players, self.players.values(), self.views))
        return Flat(ravel(values, self.dtype), Layout(values).like())
