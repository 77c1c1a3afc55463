"""An open-loop equilibrium, as the KKT system of a game over controls and states."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.constraints import evaluate
from nmjax.core.solver import WarmStart
from nmjax.core.trees import Layout, entry_text, ravel, zeros_like
from nmjax.equilibria.dynamic.horizon import Horizon, with_initial
from nmjax.equilibria.dynamic.multipliers import DynamicMultipliers
from nmjax.equilibria.moves import Moves
from nmjax.kkt.function import Flat, ModelFunction
from nmjax.kkt.multipliers import Constraints
from nmjax.kkt.naming import Name, Names, key_of
from nmjax.kkt.system import KKTSystem
from nmjax.linear.stagewise import Stages, Stagewise


class _Role(NamedTuple):
    """An agent as a player, whose strategy is its paths. If all steer one state, it has a copy."""

    objective: Callable[..., Scalar]
    eq: Callable[..., PyTree]
    ineq: Callable[..., PyTree] | None
    shared_ineq: Callable[..., PyTree] | None


def _paths(horizon: Horizon, joint: PyTree, i: int) -> tuple[PyTree, PyTree]:
    """The states and the controls, as an agent sees them."""
    own = horizon.structure.flatten_up_to(joint)
    states, controls = (
        horizon.structure.unflatten(paths[key] for paths in own) for key in ("states", "controls")
    )
    return own[i]["states"] if horizon.common else states, controls


def _reached(horizon: Horizon, joint: PyTree, i: int) -> PyTree:
    states, controls = _paths(horizon, joint, i)
    step = functools.partial(horizon.own_next, i)
    return jax.vmap(step)(horizon.before(states), controls, horizon.times)


def _role(horizon: Horizon, i: int) -> _Role:
    def defects(joint: PyTree, _: Any) -> PyTree:
        states = horizon.structure.flatten_up_to(joint)[i]["states"]
        return jax.tree.map(jnp.subtract, states, _reached(horizon, joint, i))

    def at_each_step(fn: Any, name: str) -> Any:
        def values(joint: PyTree, args: PyTree) -> PyTree:
            paths = *_paths(horizon, joint, i), horizon.times
            return jax.vmap(lambda *step: evaluate(fn, name, *step, args))(*paths)

        return None if fn is None else values

    return _Role(
        lambda joint, _: horizon.total_cost(i, *_paths(horizon, joint, i)),
        defects,
        at_each_step(horizon.roster.members[i].ineq, f"`ineq` of {horizon.roster.names[i]}"),
        at_each_step(horizon.game.shared_ineq, "`shared_ineq`"),
    )


def _model(
    horizon: Horizon, layout: Layout, y: Array, x: Array
) -> tuple[Scalar, Constraints, Constraints]:
    game, args, names = horizon.game, horizon.args, horizon.roster.names
    roles = [_role(horizon, i) for i in range(len(names))]
    moves = Moves(game, dict(zip(names, roles, strict=True)), layout, y, x, args)
    costs, ineq, eq = jnp.sum(moves.costs().vector), moves.private("ineq"), moves.private("eq")
    still = layout.unravel(x)
    if horizon.common:
        # Every copy follows the first. By their own dynamics, unstable copies would drift apart.
        reached = jnp.stack([ravel(_reached(horizon, still, i)) for i in range(len(roles))])
        eq = eq._replace(vector=eq.vector + (reached - reached[0]).ravel())
    if not game.variational:
        return costs, Constraints(ineq, copies=moves.private("shared_ineq")), Constraints(eq)
    if (first := roles[0].shared_ineq) is None or not horizon.common:
        return costs, Constraints(ineq, first and first(layout.unravel(y), args)), Constraints(eq)
    # One constraint, with each agent's slopes in its own copy, and with the first copy's value.
    copies = moves.private("shared_ineq")
    total = jnp.sum(copies.vector.reshape(len(roles), -1), axis=0)
    total -= sum(ravel(evaluate(role.shared_ineq, "", still, args)) for role in roles[1:])
    shared = Flat(total, horizon.structure.flatten_up_to(copies.like)[0])
    return costs, Constraints(ineq, shared), Constraints(eq)


class _StageNames(Names):
    def __call__(self, row: int) -> Name:
        kind, path, (step, *index) = self.locate(row)
        if kind == "variable":
            agent, part, *path = path
            label = "control" if part.key == "controls" else "state"
        else:
            part, *path = path
            agent, *path = [None, *path] if part.name == "shared" else path
            label = (
                "defect of dynamics"
                if kind == "eq"
                else "shared_" * (part.name != "private") + kind
            )
        owner = "" if agent is None else f"agent {key_of(agent)!r}"
        moment = "after" if label == "state" else "at"
        return Name(owner, f"{label}{entry_text(path, tuple(index))} {moment} step {step}", kind)


class _StagedFunction(ModelFunction):
    def __init__(self, horizon: Horizon, x0: PyTree) -> None:
        model = functools.partial(_model, horizon, Layout(x0))
        super().__init__(model, x0, True, horizon.structure, weighted=horizon.common)

    @property
    def names(self) -> Names:
        return _StageNames(self.x, self.ineq, self.eq, "path")

    @property
    def own_solver(self) -> Stagewise:
        x, ineq, eq = Layout((self.x.like(), self.ineq.like(), self.eq.like())).places()
        paths = self.players.flatten_up_to(x)
        controls, states = ([own[key] for own in paths] for key in ("controls", "states"))
        steps = len(jax.tree.leaves(x)[0])

        def by_step(tree: PyTree) -> np.ndarray:
            leaves = [leaf.reshape(steps, leaf.size // steps) for leaf in jax.tree.leaves(tree)]
            return np.hstack([np.zeros((steps, 0), int), *leaves])

        return Stagewise(Stages(*map(by_step, (controls, states, ineq, eq))))


class OpenLoopSystem(KKTSystem):
    first_states: PyTree
    common: bool = eqx.field(static=True)
    stacked: bool = eqx.field(static=True)

    def __init__(self, horizon: Horizon, warm: Any, linear_solver: Any) -> None:
        structure, agents = horizon.structure, horizon.roster.members
        self.first_states, self.common, self.stacked = (
            horizon.initial,
            horizon.common,
            horizon.stacked,
        )
        states = horizon.each(horizon.first_states(warm))
        pairs = zip(structure.flatten_up_to(horizon.controls), states, strict=True)
        x0 = structure.unflatten({"controls": plan, "states": path} for plan, path in pairs)

        def along(bound: Any) -> Any:
            xp = np if isinstance(bound, np.ndarray) else jnp
            return xp.broadcast_to(bound, (len(horizon.times), *bound.shape))

        bounds = None
        if jax.tree.leaves([(a.lower, a.upper, a.state_lower, a.state_upper) for a in agents]):
            boxes = [horizon.bounds(i, kind) for i in range(len(agents)) for kind in (False, True)]
            lower, upper = (jax.tree.map(along, side) for side in zip(*boxes, strict=True))
            bounds = ravel(lower, horizon.dtype), ravel(upper, horizon.dtype)
        function = _StagedFunction(horizon, x0)
        super().__init__(function, x0, bounds, warm, linear_solver, structure)

    def _cold_start(self) -> WarmStart:
        cold, states = (
            super()._cold_start(),
            jax.eval_shape(lambda: self.over_time(self.initial)[0]),
        )
        multipliers = DynamicMultipliers(cold.multipliers._flat, self.layout)
        return cold._replace(multipliers=multipliers, states=zeros_like(states))

    def _path(self, point: Array, key: str) -> list[PyTree]:
        layout = self.function.x
        joint = layout.unravel((point * self.scaling.unit)[: layout.size])
        return [own[key] for own in self.layout.players.flatten_up_to(joint)]

    def unpack(self, point: Array) -> tuple[PyTree, DynamicMultipliers]:
        plans, found = self._path(point, "controls"), super().unpack(point)[1]
        controls = jnp.stack(plans) if self.stacked else self.layout.players.unflatten(plans)
        return controls, DynamicMultipliers(found._flat, found._layout)

    def over_time(self, point: Array) -> tuple[PyTree, None]:
        paths = self._path(point, "states")
        states = paths[0] if self.common else self.layout.players.unflatten(paths)
        return with_initial(self.first_states, states), None
