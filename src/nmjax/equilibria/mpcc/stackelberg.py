"""A leader who foresees the equilibrium of its followers."""

import functools
import textwrap
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import Binder, as_inputs, cuts_slopes, replaced, shapes_of
from nmjax.core.constraints import evaluate
from nmjax.core.problem import as_scalar
from nmjax.core.trees import Layout, ravel
from nmjax.equilibria.game import Game, Player
from nmjax.equilibria.mpcc.function import Followers, Values
from nmjax.equilibria.mpcc.problem import Function, WithComplementarity, described, stated_bounds
from nmjax.equilibria.mpcc.system import Found, MPCCSystem, Program
from nmjax.kkt.convexity import Convexity
from nmjax.kkt.curvature import is_convex
from nmjax.kkt.multipliers import MultiplierLayout, Multipliers, PlayerMultipliers
from nmjax.kkt.system import KKTSystem
from nmjax.kkt.units import Units
from nmjax.sets.box import Box
from nmjax.tracing.traced import Traced, program_of


class StackelbergMultipliers(eqx.Module):
    """The multipliers of a `Stackelberg` game."""

    leader: PlayerMultipliers
    """Those of the leader's own constraints and bounds."""
    followers: Multipliers
    """Those of the followers' game, at its equilibrium."""
    _point: Array

    @classmethod
    def _of(cls, layout: MultiplierLayout, bounded: bool, found: Found) -> Self:
        ineq, eq, *bounds = found.own[:4]
        own = PlayerMultipliers(ineq, eq, *(side["leader"] for side in bounds if bounded))
        count = Layout(layout.parts.like()[2]).size
        flat = jnp.concatenate([found.further, *found.forces[:, :count]])
        return cls(own, Multipliers(flat, layout), found.point)

    def __repr__(self) -> str:
        own = {f"leader.{name}": value for name, value in self.leader._asdict().items()}
        theirs = textwrap.indent(repr(self.followers), "  ").lstrip()
        return f"{described(self, **own)[:-1]}  followers={theirs}\n)"


class Stackelberg(WithComplementarity):
    """A leader minimises its cost, knowing that the followers answer with an equilibrium.

    `x` is `{"leader": ..., "followers": ...}`, and every function of either sees all of it. Where
    the followers have several equilibria, the leader counts on the one that suits it.

    A success is a local optimum of the leader: strongly stationary, or else stationary on every
    piece of the followers' conditions that meets there. Each follower is at a local minimum.

    Args:
        leader: A `Player`. Its constraints may involve the followers, and bind it alone.
        followers: A `Game`, which may hold markets.
    """

    leader: Player
    followers: Game

    def __check_init__(self) -> None:
        if not isinstance(self.leader, Player):
            raise TypeError(f"`leader` is {self.leader!r}. Wrap its cost: nm.Player(cost).")
        if not isinstance(self.followers, Game):
            raise TypeError(f"`followers` is {self.followers!r}. Wrap them: nm.Game(players).")

    @property
    def _objective(self) -> Function:
        return self.leader.objective

    def _arranged(self, x: PyTree) -> dict[str, PyTree]:
        if not isinstance(x, dict) or x.keys() != {"leader", "followers"}:
            raise ValueError(
                "`x0` must be a dict with the keys 'leader' and 'followers', but it has shape "
                f"{jax.tree.map(np.shape, x)}."
            )
        followers = self.followers._arranged(x["followers"], "x0['followers']")
        return {"followers": followers, "leader": x["leader"]}

    def _following(self, leader: PyTree) -> Game:
        """The followers' game at a strategy of the leader."""
        return self.followers._with_functions(lambda fn, _: _Following(fn, leader))

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> MPCCSystem:
        x0, leader = self._arranged(x0), self.leader
        layout, count = Layout(x0), Layout(x0["followers"]).size

        def parted(point: Array) -> tuple[PyTree, KKTSystem, Array]:
            """`x`, the followers' system, and their point in it."""
            x = layout.unravel(point[: layout.size])
            system = self._following(x["leader"]).system(x["followers"], args)
            return x, system, jnp.append(point[:count], point[layout.size :])

        def values(point: Array) -> Values:
            x, system, theirs = parted(point)
            return Values(
                as_scalar(leader.objective(x, args), "The objective of the leader", point.dtype),
                evaluate(leader.ineq, "`ineq` of the leader", x, args),
                evaluate(leader.eq, "`eq` of the leader", x, args),
                system.function(theirs),
            )

        first = parted(ravel(x0))[1]
        function, own = first.function, Box(leader.lower, leader.upper)
        sides = zip(first.box, own._flat(x0["leader"], "the leader"), strict=True)
        lower, upper = (jnp.concatenate([all[:count], one, all[count:]]) for all, one in sides)
        roster = self.followers._roster
        members = zip(roster.members, roster.split(x0["followers"], "x0")[1], strict=True)
        bounded = [stated_bounds(Box(one.lower, one.upper), x) for one, x in members]
        bounded.append(np.outer([True, False], function.is_inequality[count:]))
        has_bounds = leader.lower is not None or leader.upper is not None
        program = Program(
            values,
            lower.size - layout.size,
            (lower, upper),
            np.r_[:count, layout.size : lower.size],
            np.hstack(bounded),
            function.owners,
            cuts_slopes((leader.ineq, leader.eq)),
            functools.partial(StackelbergMultipliers._of, first.layout, has_bounds),
            _second_order(parted, lower, layout.size, first) if function.costs else None,
            function.names,
        )
        return MPCCSystem(program, x0, multipliers, linear_solver)

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        x = self._arranged(shapes_of(x0))
        leader = bind.fields(self.leader, ("objective", "ineq", "eq"), x)
        followers = self.followers._with_functions(lambda fn, d: bind(fn, x, differentiated=d))
        return as_inputs(replaced(self, leader=leader, followers=followers))

    def check_values(self, x0: PyTree) -> None:
        x0 = self._arranged(x0)
        Box(self.leader.lower, self.leader.upper)._check_values(x0["leader"], "the leader")
        self.followers.check_values(x0["followers"])


class _Following(eqx.Module):
    """A follower's function, of the followers' strategies alone."""

    function: Function
    leader: PyTree

    def __call__(self, followers: PyTree, args: PyTree) -> PyTree:
        return self.function({"followers": followers, "leader": self.leader}, args)


def _second_order(
    parted: Callable[[Array], tuple[PyTree, KKTSystem, Array]],
    like: Array,
    size: int,
    first: KKTSystem,
) -> Followers | None:
    """`None` if the followers are convex whatever the leader does. `x` has `size` variables."""
    count, convexity = first.function.x.size, []

    def at_saddle(point: Array) -> Scalar:
        _, system, theirs = parted(point)
        system = replaced(system, initial=theirs)._analysed()
        convexity.append(system.structure.convexity)
        system = system._with_units(Units.at(system, raw := system.linearize(theirs)))
        concave = ~is_convex(system.scaled, system.scaled.of(raw))
        return concave & system.is_saddle_at(raw, jnp.zeros_like(system.tol))

    def costs(moved: Array, anchor: Array) -> Scalar:
        return parted(moved)[1].function.outcome(moved[:count], anchor[:count])[0]

    test = Traced(*program_of(at_saddle, like))
    if convexity[0] >= Convexity.CONVEX:
        return None
    is_strategy = np.pad(~first.function.is_price[:count], (0, like.size - count))
    return Followers(test, costs, is_strategy, np.arange(like.size) >= size)
