"""The KKT function of an aggregative game, whose Jacobian is block diagonal plus low rank."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.trees import Layout, ravel
from nmjax.kkt.function import KKTFunction, kkt_rows
from nmjax.kkt.low_rank import LowRank
from nmjax.kkt.naming import Names
from nmjax.linear.algebra import dense_jacobian
from nmjax.tracing.steep import ForwardRule, without_steep


class _Parts(NamedTuple):
    rows: Array  # Each player's strategy and private multipliers, one row a player.
    common: Array  # The shared multipliers.


class AggregativeFunction(KKTFunction):
    """A player's rows depend on its own unknowns and on the signal: the total and its price."""

    player: Callable[[Array, Array, PyTree], tuple[Scalar, Array, Array]]
    shared: Callable[[Array], Sequence[Array]]
    traits: PyTree
    x: Layout
    ineq: Layout
    eq: Layout
    costs: int = eqx.field(static=True)
    forward: ForwardRule | None = eqx.field(static=True)

    @property
    def own_solver(self) -> LowRank:
        return LowRank()

    @property
    def count(self) -> int:
        return self.x.shapes[0][0]

    @property
    def width(self) -> int:
        """The size of one strategy."""
        return self.x.size // self.count

    @property
    def names(self) -> Names:
        return Names(self.x, self.ineq, self.eq, "index")

    def outcome(self, moved: Array, x: Array) -> tuple[Scalar, Array]:
        new, old = (jax.vmap(ravel)(self.x.unravel(vector)) for vector in (moved, x))
        costs, *private = jax.vmap(self.player)(new, jnp.sum(old, 0) + (new - old), self.traits)
        shared = jnp.concatenate(self.shared(jnp.sum(new, 0)))
        values = self.join(_Parts(jnp.concatenate([new, *private], axis=1), shared))
        return jnp.sum(costs), values[x.size :]

    def player_blocks(self, point: Array) -> tuple[Array, Array, int]:
        (rows, common), places = self.split(point), self.split(jnp.arange(point.size))
        width, private = self.width, rows.shape[1]
        total = jnp.sum(rows[:, :width], axis=0)

        def block(row: Array, trait: PyTree, own_places: Array) -> tuple[Array, Array]:
            def alone(unknowns: Array) -> Array:
                moved = total + (unknowns[:width] - row[:width])
                market = self.market(jnp.concatenate([moved, unknowns[private:]]))
                own = self.own_rows(unknowns[:private], moved, trait)
                return jnp.concatenate([own.at[:width].add(market[:width]), market[width:]])

            matrix = without_steep(dense_jacobian(alone, jnp.concatenate([row, common]))[1])
            return matrix, jnp.concatenate([own_places, places.common])

        return *jax.vmap(block)(rows, self.traits, places.rows), width

    def __call__(self, point: Array) -> Array:
        rows, common = self.split(point)
        total = jnp.sum(rows[:, : self.width], axis=0)
        price, shared_rows = jnp.split(self.market(jnp.concatenate([total, common])), [self.width])
        own_rows = jax.vmap(self.own_rows, (0, None, 0))(rows, total, self.traits)
        return self.join(
            _Parts(own_rows + jnp.pad(price, (0, rows.shape[1] - self.width)), shared_rows)
        )

    def own_rows(self, row: Array, total: Array, trait: PyTree) -> Array:
        """A player's part of K, without the price of the shared constraints."""
        width = self.width

        def rows(data: Any, row: Array) -> Array:
            player, total, trait = data
            return kkt_rows(
                lambda y: player(y, total + (y - row[:width]), trait), row[:width], row[width:]
            )

        return self.rows_of(rows, (self.player, total, trait), row)

    def market(self, state: Array) -> Array:
        """From the total and the shared multipliers: their price, and the shared part of K."""
        width = self.width

        def rows(shared: Any, state: Array) -> Array:
            return kkt_rows(lambda total: (0, *shared(total)), state[:width], state[width:])

        return self.rows_of(rows, self.shared, state)

    def split(self, point: Array) -> _Parts:
        pieces = jax.lax.split(point, [size for size, _ in self._pieces])
        private = [
            p.reshape(self.count, -1)
            for p, (_, own) in zip(pieces, self._pieces, strict=True)
            if own
        ]
        shared = [p for p, (_, own) in zip(pieces, self._pieces, strict=True) if not own]
        return _Parts(jnp.concatenate(private, axis=1), jnp.concatenate([point[:0], *shared]))

    def join(self, parts: _Parts) -> Array:
        widths = [size // self.count for size, own in self._pieces if own]
        lengths = [size for size, own in self._pieces if not own]
        private = iter(jnp.split(parts.rows, np.cumsum(widths)[:-1], axis=1))
        shared = iter(jnp.split(parts.common, np.cumsum(lengths, dtype=int)[:-1]))
        return jnp.concatenate(
            [next(private if own else shared).ravel() for _, own in self._pieces]
        )

    @property
    def _pieces(self) -> list[tuple[int, bool]]:
        """The size of each leaf of the point, and whether it has an axis over the players."""
        pieces = [(math.prod(shape), True) for shape in self.x.shapes]
        for kind in self.ineq.like(), self.eq.like():
            pieces += [(leaf.size, True) for leaf in jax.tree.leaves(kind.private)]
            pieces += [(leaf.size, False) for leaf in jax.tree.leaves(kind.shared)]
        return [piece for piece in pieces if piece[0]]
