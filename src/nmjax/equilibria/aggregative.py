"""Games of many like players who meet only through the sum of their strategies."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import Binder, as_inputs, shapes_of
from nmjax.core.constraints import check_constraints, evaluate
from nmjax.core.problem import Problem, as_scalar, check_callable
from nmjax.core.trees import Layout, ravel, trace
from nmjax.kkt.aggregate import AggregativeFunction
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.system import KKTSystem
from nmjax.sets.box import Box
from nmjax.tracing.steep import forward_rule


class AggregativeGame(Problem):
    """N players of one form, each affected by the others only through the total.

    Time and memory are linear in N, and compile time does not depend on it. `x0` and `traits`
    have a leading axis of length N. `total` is the sum of all strategies, the player's own
    included, and each player accounts for its own effect on it. The equilibrium is variational.

    Args:
        objective: `objective(own, total, trait, args)`, a scalar.
        traits: What sets the players apart: any pytree of arrays with a leading axis N.
        lower: Lower bounds that broadcast to `x0`: one number, one strategy, or N of them.
        upper: Upper bounds, likewise.
        ineq: `ineq(own, trait, args) <= 0`, for each player.
        eq: `eq(own, trait, args) = 0`, likewise.
        shared_ineq: `shared_ineq(total, args) <= 0`.
        shared_eq: `shared_eq(total, args) = 0`.
    """

    objective: Callable[[PyTree, PyTree, PyTree, PyTree], Scalar]
    traits: PyTree = None
    lower: PyTree = None
    upper: PyTree = None
    ineq: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None
    eq: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None
    shared_ineq: Callable[[PyTree, PyTree], PyTree] | None = None
    shared_eq: Callable[[PyTree, PyTree], PyTree] | None = None

    def __check_init__(self) -> None:
        check_callable(self.objective, "`objective`", "(own, total, trait, args)")
        check_constraints(self, "ineq", "eq", signature="(own, trait, args)")
        check_constraints(self, "shared_ineq", "shared_eq", signature="(total, args)")

    def _count(self, x0: PyTree) -> int:
        leading = {np.shape(leaf)[:1] for leaf in jax.tree.leaves((x0, self.traits))}
        if len(leading) != 1 or leading & {(), (0,)}:
            raise ValueError(
                "Every array of `x0` and `traits` needs the same leading axis, one entry for each "
                f"player, but `x0` has shape {jax.tree.map(np.shape, x0)} and `traits` has shape "
                f"{jax.tree.map(np.shape, self.traits)}."
            )
        return leading.pop()[0]

    def _function(self, x0: PyTree, args: PyTree) -> AggregativeFunction:
        count = self._count(x0)
        one, trait = jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], (x0, self.traits))
        own, vector = Layout(one), ravel(one)
        found: dict[str, PyTree] = {}

        def constraints(prefix: str, *arguments: PyTree) -> list[Array]:
            values = []
            for name in prefix + "ineq", prefix + "eq":
                value = evaluate(getattr(self, name), f"`{name}`", *arguments, args)
                found[name] = Layout(value).like()
                values.append(ravel(value, vector.dtype))
            return values

        def player(y: Array, total: Array, trait: PyTree) -> tuple[Array, ...]:
            cost = self.objective(own.unravel(y), own.unravel(total), trait, args)
            return as_scalar(cost, "`objective`", y.dtype), *constraints("", own.unravel(y), trait)

        def layout(name: str) -> Layout:
            private = jax.tree.map(lambda v: np.broadcast_to(v, (count, *v.shape)), found[name])
            return Layout(Constraints(private, found["shared_" + name]))

        traced = trace(player, vector, vector, trait)
        shared = trace(lambda total: constraints("shared_", own.unravel(total)), vector)
        return AggregativeFunction(
            player=traced,
            shared=shared,
            forward=forward_rule(lambda: (traced(vector, vector, trait), shared(vector))),
            traits=jax.tree.map(jnp.asarray, self.traits),
            x=Layout(x0),
            ineq=layout("ineq"),
            eq=layout("eq"),
            costs=count,
        )

    def _bounds(self, x0: PyTree) -> tuple[Array, Array] | None:
        if self.lower is None and self.upper is None:
            return None
        return Box(self.lower, self.upper)._flat(x0, "the players")

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> KKTSystem:
        return KKTSystem(self._function(x0, args), x0, self._bounds(x0), multipliers, linear_solver)

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        self._count(x0)
        own, trait = shapes_of((x0, self.traits), leading=1)
        game = bind.fields(self, ("objective",), own, own, trait)
        game = bind.fields(game, ("ineq", "eq"), own, trait)
        return as_inputs(bind.fields(game, ("shared_ineq", "shared_eq"), own))

    def check_values(self, x0: PyTree) -> None:
        self._count(x0)
        Box(self.lower, self.upper)._check_values(x0, "the players")
