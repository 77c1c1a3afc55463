"""A dynamic game with its `args` bound, and its functions checked."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.problem import as_scalar
from nmjax.core.trees import Layout, is_traced, ravel
from nmjax.equilibria.dynamic.agent import Agent
from nmjax.equilibria.pairing import paired
from nmjax.equilibria.roster import Roster
from nmjax.sets.box import Box, spread


class FreeInitial(NamedTuple):
    """For each agent, the places that it chooses among the flat initial states."""

    places: tuple[tuple[int, ...], ...]

    def of(self, initial: PyTree) -> list[Array | None]:
        return [ravel(initial)[np.array(own)] if own else None for own in self.places]

    def into(self, initial: PyTree, chosen: list[Array | None]) -> PyTree:
        if not any(self.places):
            return initial
        flat = ravel(initial).at[np.hstack(self.places).astype(int)].set(ravel(chosen))
        return Layout(initial).unravel(flat)


class Horizon:
    """A path is a pytree whose arrays have a leading axis over the steps."""

    def __init__(self, game: Any, controls: PyTree, args: PyTree) -> None:
        self.game, self.args, self.roster = game, args, Roster(game.agents, Agent)
        self.stacked, self.common = eqx.is_array(controls), game.dynamics is not None
        self.structure, plans = self.roster.split(controls, "x0")
        self.controls = self.structure.unflatten(plans)
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(plans)}
        if len(lengths) != 1 or lengths & {(), (0,)} or not all(Layout(p).size for p in plans):
            raise ValueError(
                f"`x0` has shape {jax.tree.map(np.shape, controls)}. Pass each agent's controls, "
                "with the same leading axis on every array: one entry for each step."
            )
        self.times: Any = np.arange(lengths.pop()[0])
        self.dtype = jax.tree.leaves(plans)[0].dtype

        initial = game.initial(args)
        if not self.common:
            initial = self.structure.unflatten(self.roster.split(initial, "initial(args)")[1])
        if not all(Layout(state).size for state in self.each(initial)):
            raise ValueError(f"`initial` returned {initial!r}. Every state needs a number.")
        xp: Any = jnp if is_traced((controls, initial)) else np
        self.initial = jax.tree.map(lambda leaf: xp.asarray(leaf, self.dtype), initial)
        self.free = self._read_free()
        self.previous = game.previous and self._read_previous(game.previous(args))

    def each(self, states: PyTree) -> list[PyTree]:
        """The state that each agent steers."""
        count = len(self.roster.members)
        return [states] * count if self.common else self.structure.flatten_up_to(states)

    def cost(self, i: int, states: PyTree, controls: PyTree, t: Array) -> Scalar:
        value = self.roster.members[i].cost(states, controls, t, self.args)
        return as_scalar(value, f"The cost of {self.roster.names[i]}", self.dtype)

    def final_cost(self, i: int, states: PyTree) -> Scalar:
        fn = self.roster.members[i].final_cost
        value = 0 if fn is None else fn(states, self.args)
        return as_scalar(value, f"The final cost of {self.roster.names[i]}", self.dtype)

    def own_next(self, i: int, states: PyTree, controls: PyTree, t: Array) -> PyTree:
        """The next value of the state that an agent steers."""
        state, name = self.each(states)[i], "`dynamics`"
        if self.common:
            found = self.game.dynamics(state, controls, t, self.args)
        else:
            name += f" of {self.roster.names[i]}"
            control = self.structure.flatten_up_to(controls)[i]
            found = self.roster.members[i].dynamics(state, control, t, self.args)
        if not (leaves := paired(found, state)):
            raise ValueError(
                f"{name} returned shape {jax.tree.map(np.shape, found)}, but the state has shape "
                f"{jax.tree.map(np.shape, state)}. Return the next state, in the same form."
            )
        return Layout(state).unravel(ravel(leaves, self.dtype))

    def next(self, states: PyTree, controls: PyTree, t: Array) -> PyTree:
        if self.common:
            return self.own_next(0, states, controls, t)
        agents = range(len(self.roster.members))
        return self.structure.unflatten(self.own_next(i, states, controls, t) for i in agents)

    @functools.cached_property
    def boxes(self) -> list[tuple[PyTree, PyTree]]:
        """The bounds on each agent's controls, along the steps."""
        return self._bounds("", self.structure.flatten_up_to(self.controls))

    @functools.cached_property
    def state_boxes(self) -> list[tuple[PyTree, PyTree]]:
        states = (Layout(state).like() for state in self.each(self.initial))
        return self._bounds("state_", [_repeated(state, len(self.times)) for state in states])

    def _bounds(self, of: str, paths: list[PyTree]) -> list[tuple[PyTree, PyTree]]:
        agents = zip(self.roster.members, self.roster.names, paths, strict=True)
        return [bounds_along(agent, name, of, path) for agent, name, path in agents]

    def chosen_bounds(self, i: int) -> list[Array | None]:
        """On the free entries of an agent's initial state: those of the first step."""

        def side(paths: PyTree) -> Array | None:
            own = jax.tree.map(lambda path: jnp.asarray(path[0], self.dtype), paths)
            states = [own if j == i else state for j, state in enumerate(self.each(self.initial))]
            return self.free.of(own if self.common else states)[i]

        return [side(paths) if self.free.places[i] else None for paths in self.state_boxes[i]]

    def _read_previous(self, previous: PyTree) -> list[PyTree]:
        def like(name: str, found: PyTree, plan: PyTree) -> PyTree:
            if not (leaves := paired(found, control := one_step(plan))):
                raise ValueError(
                    f"`previous` returned shape {jax.tree.map(np.shape, found)} for {name}, whose "
                    f"control has shape {jax.tree.map(np.shape, control)}."
                )
            return Layout(control).unravel(ravel(leaves, self.dtype))

        found = self.roster.split(previous, "previous(args)")[1]
        return [*map(like, self.roster.names, found, self.structure.flatten_up_to(self.controls))]

    def _read_free(self) -> FreeInitial:
        places, free = self.each(Layout(self.initial).places()), []
        for name, agent, own in zip(self.roster.names, self.roster.members, places, strict=True):
            name = f"`free_initial` of {name}"
            kinds = {np.result_type(leaf).kind for leaf in jax.tree.leaves(agent.free_initial)}
            if is_traced(agent.free_initial) or kinds - {"b"}:
                raise TypeError(f"{name} must hold booleans that are known when it is traced.")
            flags = spread(agent.free_initial, own, False, name, np)
            pairs = zip(jax.tree.leaves(own), jax.tree.leaves(flags), strict=True)
            free.append(tuple(int(place) for leaf, flag in pairs for place in leaf[flag]))
        if len(set().union(*free)) < sum(map(len, free)):
            raise ValueError("Two agents have `free_initial` for one entry of the common state.")
        return FreeInitial(tuple(free))


def bounds_along(agent: Agent, owner: str, of: str, path: PyTree) -> tuple[PyTree, PyTree]:
    """An agent's two bounds with the prefix `of`, which are for one step or else for the path."""
    steps = len(jax.tree.leaves(path)[0])

    def side(name: str, default: float) -> PyTree:
        value, name = getattr(agent, of + name), f"`{of}{name}` of {owner}"
        xp = jnp if is_traced(value) else np
        try:
            return _repeated(spread(value, one_step(path), default, name, xp), steps, xp)
        except ValueError:
            return spread(value, path, default, name, xp)

    lower, upper = side("lower", -np.inf), side("upper", np.inf)
    Box(lower, upper)._check_values(path, f"the {of[:-1]} of {owner}" if of else owner)
    return lower, upper


def _repeated(tree: PyTree, steps: int, xp: Any = np) -> PyTree:
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (steps, *leaf.shape)), tree)


def one_step(path: PyTree) -> PyTree:
    """The shapes of one step, with no data."""
    return jax.tree.map(lambda leaf: np.broadcast_to(0.0, np.shape(leaf)[1:]), path)


def with_initial(initial: PyTree, states: PyTree) -> PyTree:
    return jax.tree.map(lambda first, path: jnp.concatenate([first[None], path]), initial, states)
