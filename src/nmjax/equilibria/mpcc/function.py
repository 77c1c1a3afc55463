"""One KKT function for all the programs that stand in for an MPCC, which differ only in numbers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import replaced
from nmjax.core.trees import Layout, entry_text, ravel, trace
from nmjax.equilibria.mpcc.pairs import Pairs
from nmjax.kkt.function import ModelFunction
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.naming import Kind, Name, Names
from nmjax.tracing.steep import forward_rule


class Values(NamedTuple):
    """An MPCC's functions at a point."""

    cost: Scalar
    ineq: PyTree
    eq: PyTree
    complements: Array


class Followers(NamedTuple):
    """What it takes to lead followers off a saddle. All is in terms of the flat variables."""

    at_saddle: Callable[[Array], Scalar]
    costs: Callable[[Array, Array], Scalar]  # Their sum, as each moves alone from the second point.
    is_strategy: np.ndarray  # For each variable. A price is none.
    is_multiplier: np.ndarray


class Weights(NamedTuple):
    """Which program it is."""

    penalties: Array  # On the products of the pairs,
    bounds: Array  # whose gaps are measured from these.
    anchor: Array
    held: Array  # 1 for a variable that is read from the anchor, so that it sways no row's scale.
    # At 1, the followers minimise their own costs from the anchor, and only their constraints hold.
    response: Scalar


class _Weighted(eqx.Module):
    program: Callable[[Array, Weights], tuple[Scalar, Array, Array]]
    weights: Weights

    def __call__(self, y: Array, _: Array) -> tuple[Scalar, Array, Array]:
        return self.program(y, self.weights)


class PenaltyFunction(ModelFunction):
    """Its variables are `x`, any further ones, and the slacks. Its last rows define the slacks."""

    conditions: Names | None  # Of followers, whose conditions are the complements.
    slack_rows: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        values: Callable[[Array], Values],
        variables: tuple[PyTree, Array, Array],
        pairs: Pairs,
        followers: Followers | None,
        conditions: Names | None,
        weighted: bool,
    ) -> None:
        def program(point: Array, weights: Weights) -> tuple[Scalar, Array, Array]:
            point = weights.held * weights.anchor + (1 - weights.held) * point
            cost, ineq, eq, rows = values(own := point[: pairs.slacks.start])
            self.ineq, self.eq = Layout(Constraints(ineq)), Layout(Constraints(eq, rows))
            gaps, slacks = pairs.members(point, weights.bounds)
            ineq, eq = ravel(ineq, point.dtype), ravel(eq, point.dtype)
            rows -= pairs.balance(slacks)
            if followers is not None:
                on, off = weights.response, 1 - weights.response
                others = on * weights.anchor[: own.size] + off * own
                cost = off * cost + on * followers.costs(own, others)
                ineq, eq = off * ineq - on, off * eq
                rows *= jnp.where(followers.is_multiplier[pairs.paired], 1, off)
            penalty = jnp.sum(weights.penalties * gaps * slacks)
            return cost + penalty, ineq, jnp.concatenate([eq, rows])

        self.x, self.costs, self.weighted = Layout(variables), 1, weighted
        self.players, self.markets = None, ()
        self.conditions, self.slack_rows = conditions, tuple(pairs.rows.tolist())
        # The sparsity pattern is found with these, so none may be 0 or 1.
        point, sizes = ravel(variables), (pairs.count, pairs.count, self.x.size, self.x.size, ())
        weights = Weights(*(jnp.full(size, 0.5, point.dtype) for size in sizes))
        self.model = _Weighted(trace(program, point, weights), weights)
        self.forward = forward_rule(self.model, point, point)

    @property
    def weights(self) -> Weights:
        assert isinstance(self.model, _Weighted)
        return self.model.weights

    def with_weights(self, weights: Weights) -> "PenaltyFunction":
        return replaced(self, model=replaced(self.model, weights=weights))

    @property
    def names(self) -> Names:
        return _Names(self.x, self.ineq, self.eq, None, (), self.conditions, self.slack_rows)


class _Names(Names):
    conditions: Names | None = None
    slack_rows: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, row: int) -> Name:
        kind, (part, *path), index = self.locate(row)
        leader = "" if self.conditions is None else "the leader"
        if kind != "variable":
            if part.name == "private":
                return Name(leader, kind + entry_text(path, index), kind)
            return self._of_complement("the balance of", index[0], kind)
        if part.idx == 0:
            return Name(leader, "x" + entry_text(path, index), kind)
        if part.idx == 2:
            return self._of_complement("the slack of", self.slack_rows[index[0]], kind)
        assert self.conditions is not None
        return self._of_complement("the multiplier of", self.conditions.x.size + index[0], kind)

    def _of_complement(self, what: str, row: int, kind: Kind) -> Name:
        if self.conditions is None:
            return Name("", f"{what} complements[{row}]", kind)
        owner, entry, own = self.conditions(row)
        if own == "variable":
            entry = f"the condition for x['followers']{entry[1:]}"
        return Name(owner, f"{what} {entry}", kind)
