"""Generalized Nash games, declared player by player."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import Binder, as_inputs, cuts_slopes, replaced, shapes_of
from nmjax.core.constraints import check_constraints
from nmjax.core.labelled import is_array
from nmjax.core.problem import Problem, check_callable
from nmjax.core.trees import Layout, is_traced, ravel
from nmjax.equilibria.market import Market
from nmjax.equilibria.moves import Moves
from nmjax.equilibria.roster import Roster
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.system import KKTSystem
from nmjax.sets.box import Box

Function = Callable[[PyTree, PyTree], PyTree]


class Player(eqx.Module):
    """A player, who minimises a cost over its own strategy while the others' stay fixed.

    Args:
        objective: `objective(x, args)`, a scalar. `x` holds every player's strategy.
        lower: Lower bounds on the strategy: a number, an array, or a pytree like it.
        upper: Upper bounds, likewise.
        ineq: `ineq(x, args) <= 0`, any pytree of arrays. It may involve rivals, and binds only
            this player.
        eq: `eq(x, args) = 0`, likewise.
    """

    objective: Function
    lower: PyTree = None
    upper: PyTree = None
    ineq: Function | None = None
    eq: Function | None = None

    def __check_init__(self) -> None:
        check_callable(self.objective, "A player's objective")
        check_constraints(self, "ineq", "eq")


class Game(Problem):
    """A generalized Nash game: each player's cost and constraints may depend on all strategies.

    Args:
        players: A list, tuple or dict of `Player` and `Market`. `x0`, and the `x` that every
            function receives, hold one strategy or price for each in the same container. For a
            list, they may also be one array with a row for each.
        shared_ineq: `shared_ineq(x, args) <= 0`, which binds every player.
        shared_eq: `shared_eq(x, args) = 0`, likewise.
        variational: Whether all players have the same multipliers on the shared constraints.
            If not, each has its own, and the equilibrium found depends on the start.
        weights: Rosen's weights, a positive number for each player, in the players' container.
            A player's multipliers on the shared constraints are the common ones over its weight,
            so a heavier player gives way less. A market's entry has no effect.
    """

    players: Sequence[Player | Market] | Mapping[Any, Player | Market]
    shared_ineq: Function | None = None
    shared_eq: Function | None = None
    variational: bool = eqx.field(static=True, default=True)
    weights: PyTree = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        Roster(self.players, Player, Market)
        check_constraints(self, "shared_ineq", "shared_eq")
        if self.weights is not None and not self.variational:
            raise ValueError("`weights` tie the players' multipliers. Drop `variational=False`.")

    @property
    def _roster(self) -> Roster:
        return Roster(self.players, Player, Market)

    @property
    def _markets(self) -> tuple[int, ...]:
        """Their places among the players."""
        return tuple(i for i, one in enumerate(self._roster.members) if isinstance(one, Market))

    def _arranged(self, x: PyTree, name: str) -> PyTree:
        """In the players' container, unless it is one array."""
        structure, strategies = self._roster.split(x, name)
        return (
            x
            if is_array(x) and not isinstance(self.players, dict)
            else structure.unflatten(strategies)
        )

    def _bounds(self, strategies: list[PyTree]) -> tuple[Array, Array] | None:
        if all(player.lower is None and player.upper is None for player in self._roster.members):
            return None
        # Known numbers stay in NumPy, where they cost no operation for each player.
        players = zip(self._roster.names, self._roster.members, strategies, strict=True)
        boxes = [(Box(player.lower, player.upper), x, name) for name, player, x in players]
        pairs = [box._spread(x, name, jnp if is_traced(box) else np) for box, x, name in boxes]
        dtype = jax.tree.leaves(strategies)[0].dtype
        return ravel([pair[0] for pair in pairs], dtype), ravel([pair[1] for pair in pairs], dtype)

    def _weights(self) -> list[Any]:
        weights, markets = self._roster.split(self.weights, "weights")[1], self._markets
        return [1.0 if i in markets else weight for i, weight in enumerate(weights)]

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> KKTSystem:
        structure, strategies = self._roster.split(x0, "x0")
        layout = Layout(x0 := self._arranged(x0, "x0"))

        def model(y: Array, x: Array) -> tuple[Scalar, Constraints, Constraints]:
            moves = self._moves(layout, y, x, args)
            potential = jnp.sum(moves.costs().vector)
            ineq, eq = moves.private("ineq"), moves.private("eq")
            if not self.variational:
                return (
                    potential,
                    Constraints(ineq, copies=moves.shared("shared_ineq")),
                    Constraints(eq, copies=moves.shared("shared_eq")),
                )
            if self.weights is not None:
                # The same point, with each player's derivative divided by its weight.
                sizes = np.array([Layout(strategy).size for strategy in strategies])
                weights = jnp.repeat(ravel(self._weights(), x.dtype), sizes)
                y = x + (y - x) / jnp.where(weights > 0, weights, jnp.nan)
                moves = self._moves(layout, y, x, args)
            return (
                potential,
                Constraints(ineq, moves.common("shared_ineq")),
                Constraints(eq, moves.common("shared_eq")),
            )

        private = [(player.ineq, player.eq) for player in self._roster.members]
        shared, markets = (self.shared_ineq, self.shared_eq), self._markets
        cut = cuts_slopes((private, shared)) or (bool(markets) and shared != (None, None))
        costs, weighted = len(markets) < len(strategies), self.weights is not None or cut
        function = ModelFunction(model, x0, costs, structure, weighted, markets)
        return KKTSystem(
            function, x0, self._bounds(strategies), multipliers, linear_solver, structure
        )

    def _moves(self, layout: Layout, y: Array, x: Array, args: PyTree) -> Moves:
        return Moves(
            self,
            dict(zip(self._roster.names, self._roster.members, strict=True)),
            layout,
            y,
            x,
            args,
        )

    def _with_functions(self, change: Callable[[Function, bool], Any]) -> Self:
        """With `change(fn, differentiated)` in the place of each function."""

        def changed(node: Any, *names: str) -> Any:
            functions = {name: fn for name in names if (fn := getattr(node, name)) is not None}
            own = not isinstance(node, Market)
            return replaced(node, **{name: change(fn, own) for name, fn in functions.items()})

        roster = self._roster
        players = roster.structure.unflatten(
            changed(one, "excess_supply" if isinstance(one, Market) else "objective", "ineq", "eq")
            for one in roster.members
        )
        return changed(replaced(self, players=players), "shared_ineq", "shared_eq")

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        x = self._arranged(shapes_of(x0), "x0")
        return as_inputs(self._with_functions(lambda fn, d: bind(fn, x, differentiated=d)))

    def check_values(self, x0: PyTree) -> None:
        strategies = self._roster.split(x0, "x0")[1]
        for name, player, strategy in zip(
            self._roster.names, self._roster.members, strategies, strict=True
        ):
            Box(player.lower, player.upper)._check_values(strategy, name)
        if self.weights is not None and not is_traced(self.weights):
            with jax.ensure_compile_time_eval():
                for name, weight in zip(self._roster.names, self._weights(), strict=True):
                    if not (np.ndim(weight) == 0 and weight > 0):
                        raise ValueError(
                            f"The weight of {name} is {weight}. Make it a positive number."
                        )
