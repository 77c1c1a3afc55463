"""Lagrange multipliers, handed back by player and constraint."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from nmjax.core.alignment import as_pandas
from nmjax.core.labelled import is_array, labelled
from nmjax.core.solution import summary
from nmjax.core.trees import Layout, is_traced


class PlayerMultipliers(NamedTuple):
    """One player's multipliers, each shaped like its constraint, or `None` if there is none."""

    ineq: PyTree = None
    eq: PyTree = None
    lower: PyTree = None
    upper: PyTree = None
    shared_ineq: PyTree = None
    """The player's own multipliers on the shared inequalities, when `variational=False`."""
    shared_eq: PyTree = None
    """Likewise for the shared equalities."""


class Constraints(NamedTuple):
    """The values, or the multipliers, of one kind of constraint."""

    private: PyTree = None
    shared: PyTree = None  # With one multiplier for all players,
    copies: PyTree = None  # or with one for each.
    defects: PyTree = None  # Of each player's dynamics, which come last among the equalities.


class MultiplierLayout(NamedTuple):
    parts: Layout  # Of (ineq, eq, lower, upper), with no bounds where the problem has none.
    players: Any  # The structure of a Game's players; None for other problems.


def by_player(players: Any, tree: PyTree) -> list[PyTree]:
    """Each player's part of a tree in the players' container, or of a stacked array."""
    tree = labelled(tree)
    return list(tree) if is_array(tree) else players.flatten_up_to(tree)


class Multipliers(eqx.Module):
    """The multipliers of an equilibrium, for the Lagrangian `cost + multiplier * constraint`.

    Each is shaped like its constraint, and is `None` where there is no such constraint. Those of
    inequalities and bounds are not negative. In an `AggregativeGame`, `ineq`, `eq`, `lower` and
    `upper` have a leading axis over the players.
    """

    # One array, split on demand: every further output would cost a microsecond a solve.
    _flat: Array
    _layout: MultiplierLayout = eqx.field(static=True)

    @property
    def players(self) -> PyTree:
        """A `PlayerMultipliers` for each player of a `Game`, in the players' container."""
        players = self._layout.players
        if players is None:
            raise AttributeError("Only a Game has `players`. Read `ineq`, `eq`, `lower`, `upper`.")
        ineq, eq, lower, upper = self._parts
        columns = ineq.private, eq.private, lower, upper, ineq.copies, eq.copies
        absent = [None] * players.num_leaves
        rows = zip(*(absent if c is None else by_player(players, c) for c in columns), strict=True)
        return players.unflatten(PlayerMultipliers(*row) for row in rows)

    @property
    def shared_ineq(self) -> PyTree:
        """The common multipliers of the shared inequalities, at a variational equilibrium."""
        return self._parts[0].shared

    @property
    def shared_eq(self) -> PyTree:
        """The common multipliers of the shared equalities, at a variational equilibrium."""
        return self._parts[1].shared

    @property
    def ineq(self) -> PyTree:
        """The multipliers of `ineq`; for a `Game`, in the players' container."""
        return self._parts[0].private

    @property
    def eq(self) -> PyTree:
        """The multipliers of `eq`; for a `Game`, in the players' container."""
        return self._parts[1].private

    @property
    def lower(self) -> PyTree:
        """The multipliers of the lower bounds, shaped like `x`."""
        return self._parts[2]

    @property
    def upper(self) -> PyTree:
        """The multipliers of the upper bounds, shaped like `x`."""
        return self._parts[3]

    @property
    def _parts(self) -> tuple[Constraints, Constraints, PyTree, PyTree]:
        return as_pandas(self._layout.parts.unravel(self._flat))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self._flat):
            return f"Multipliers({self._flat})"
        ineq, eq, lower, upper = self._parts
        named = {
            "shared_ineq": ineq.copies if ineq.shared is None else ineq.shared,
            "shared_eq": eq.copies if eq.shared is None else eq.shared,
            "ineq": ineq.private,
            "eq": eq.private,
            "lower": lower,
            "upper": upper,
        }
        lines = [f"  {k}={summary(v)}\n" for k, v in named.items() if jax.tree.leaves(v)]
        return "Multipliers(\n" + "".join(lines) + ")"
