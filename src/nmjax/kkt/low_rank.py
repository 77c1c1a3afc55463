"""The KKT function of an aggregative game, whose Jacobian is block diagonal plus low rank."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.trees import Layout, ravel
from nmjax.kkt.function import KKTFunction, OwnProblems, Units, kkt_rows
from nmjax.kkt.naming import Names
from nmjax.linear.dense import LinearMap, factor_shifted, invert_shifted, product
from nmjax.linear.jacobian import Linearization, linearize

_REFINEMENTS = 2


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

    structured: ClassVar[bool] = True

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

    def own_problems(self, system: Units, here: Linearization) -> OwnProblems:
        rows, common = self.split(here.point * system.unit)
        places = self.split(jnp.arange(here.point.size))
        width, private = self.width, rows.shape[1]
        total = jnp.sum(rows[:, :width], axis=0)

        def block(row: Array, trait: PyTree, own_places: Array) -> OwnProblems:
            def alone(unknowns: Array) -> Array:
                moved = total + (unknowns[:width] - row[:width])
                market = self._market(jnp.concatenate([moved, unknowns[private:]]))
                own = self._own_rows(unknowns[:private], moved, trait)
                return jnp.concatenate([own.at[:width].add(market[:width]), market[width:]])

            index = jnp.concatenate([own_places, places.common])
            matrix = linearize(alone, jnp.concatenate([row, common]), dense=True).matrix
            assert matrix is not None
            matrix *= system.unit[index] / system.scale[index][:, None]
            blocks = matrix[:width, :width], matrix[:width, width:], -matrix[width:, :width]
            return OwnProblems(*blocks, index[:width], index[width:], jnp.zeros(width, jnp.int32))

        return jax.vmap(block)(rows, self.traits, places.rows)

    def __call__(self, point: Array) -> Array:
        rows, common = self.split(point)
        total = jnp.sum(rows[:, : self.width], axis=0)
        price, shared_rows = jnp.split(self._market(jnp.concatenate([total, common])), [self.width])
        own_rows = jax.vmap(self._own_rows, (0, None, 0))(rows, total, self.traits)
        return self.join(_Parts(own_rows + self._pad(price, rows), shared_rows))

    def _own_rows(self, row: Array, total: Array, trait: PyTree) -> Array:
        """A player's part of K, without the price of the shared constraints."""
        own = row[: self.width]
        return kkt_rows(lambda y: self.player(y, total + (y - own), trait), row, self.width)

    def _market(self, state: Array) -> Array:
        """From the total and the shared multipliers: their price, and the shared part of K."""
        return kkt_rows(lambda total: (0, *self.shared(total)), state, self.width)

    def factor(self, system: Units, here: Linearization, held: Array, shift: Array) -> LinearMap:
        """Eliminate the players' blocks, leaving a system in the total and shared multipliers."""
        # The blocks are formed in the user's units.
        rows, common = self.split(here.point * system.unit)
        held_parts, shifts = self.split(held), self.split(shift * system.scale / system.unit)
        units, scales = self.split(system.unit), self.split(system.scale)
        width = self.width
        total = jnp.sum(rows[:, :width], axis=0)

        def eliminate(
            row: Array, trait: PyTree, held: Array, shift: Array, unit: Array
        ) -> tuple[Array, Array]:
            def own_rows(both: Array) -> Array:
                return self._own_rows(both[width:], both[:width], trait)

            matrix = linearize(own_rows, jnp.concatenate([total, row]), dense=True).matrix
            assert matrix is not None
            eye = jnp.eye(len(row), dtype=bool)
            block = jnp.where(
                held[:, None], eye, (matrix[:, width:] + jnp.where(eye, shift, 0)) * unit
            )
            return unit[:, None] * invert_shifted(block), jnp.where(
                held[:, None], 0, matrix[:, :width]
            )

        inverses, coupling = jax.vmap(eliminate)(
            rows, self.traits, held_parts.rows, shifts.rows, units.rows
        )
        free = ~held_parts.rows
        # How the players' total answers a change in the total, and in the price.
        by_total = jnp.einsum("nij,njk->ik", inverses[:, :width], coupling, precision="highest")
        by_price = jnp.sum(jnp.where(free[:, None, :width], inverses[:, :width, :width], 0), axis=0)

        market = linearize(self._market, jnp.concatenate([total, common]), dense=True).matrix
        assert market is not None
        eye = jnp.eye(len(market), dtype=market.dtype)
        unit = jnp.concatenate([jnp.ones_like(total), units.common])
        balance = eye[:width] + product(by_total, eye[:width]) + product(by_price, market[:width])
        shared_rows = (market[width:] + shifts.common[:, None] * eye[width:]) * unit
        shared_rows = jnp.where(held_parts.common[:, None], eye[width:], shared_rows)
        solve_small = factor_shifted(jnp.concatenate([balance * unit, shared_rows]))

        def solve(rhs: Array) -> Array:
            own, shared = self.split(rhs)
            own = jnp.where(free, own * scales.rows, own)
            shared = jnp.where(held_parts.common, shared, shared * scales.common)
            unanswered = jnp.sum(inverses[:, :width] * own[:, None, :], axis=(0, 2))
            change = unit * solve_small(jnp.concatenate([unanswered, shared]))
            price = self._pad(product(market[:width], change), own)
            own -= jnp.sum(coupling * change[:width], axis=2) + jnp.where(free, price, 0)
            steps = jnp.sum(inverses * own[:, None, :], axis=2)
            return self.join(_Parts(steps, change[width:])) / system.unit

        return solve

    def inverse_of_conditions(self, system: Units, point: Array, held: Array) -> LinearMap:
        value, matvec = jax.linearize(system.value, point)
        rough = self.factor(system, Linearization(point, value, None), held, jnp.zeros_like(point))

        def refined(rhs: Array) -> Array:
            """Iterative refinement takes out the error of the shifts in singular blocks."""
            step = rough(rhs)
            for _ in range(_REFINEMENTS):
                step += rough(rhs - jnp.where(held, step, matvec(step)))
            return step

        return refined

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

    def _pad(self, price: Array, rows: Array) -> Array:
        return jnp.pad(price, (0, rows.shape[1] - self.width))
