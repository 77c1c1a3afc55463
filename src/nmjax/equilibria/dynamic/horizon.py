"""A dynamic game with its `args` bound, and its functions checked."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.loops import device_varying
from nmjax.core.problem import as_scalar
from nmjax.core.scale import largest
from nmjax.core.solver import WarmStart
from nmjax.core.trees import Layout, frozen, is_traced, ravel, select
from nmjax.equilibria.dynamic.agent import Agent
from nmjax.equilibria.pairing import paired
from nmjax.equilibria.roster import Roster
from nmjax.sets.box import Box, spread

# States that grow this many times beyond the first ones are no guess to start from.
_UNSTABLE = 1e3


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

    def total_cost(self, i: int, states: PyTree, controls: PyTree) -> Scalar:
        """From the paths of the states after each step, and of the controls."""
        running = jax.vmap(self.cost, (None, 0, 0, 0))(i, self.before(states), controls, self.times)
        return jnp.sum(running) + self.final_cost(i, jax.tree.map(lambda path: path[-1], states))

    def before(self, states: PyTree) -> PyTree:
        return jax.tree.map(lambda path: path[:-1], with_initial(self.initial, states))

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

    def bounds(self, i: int, of_state: bool) -> tuple[PyTree, PyTree]:
        """On an agent's control, or on its state, at one step."""
        agent, owner = self.roster.members[i], self.roster.names[i]
        like = self.each(self.initial)[i] if of_state else self._one_control(i)

        def side(name: str, default: float) -> PyTree:
            value = getattr(agent, name := "state_" * of_state + name)
            return spread(
                value, like, default, f"`{name}` of {owner}", jnp if is_traced(value) else np
            )

        lower, upper = side("lower", -np.inf), side("upper", np.inf)
        if of_state:  # Their shape is known only now.
            Box(lower, upper)._check_values(like, f"the state of {owner}")
        return lower, upper

    def _one_control(self, i: int) -> PyTree:
        return one_step(self.structure.flatten_up_to(self.controls)[i])

    def first_states(self, warm: WarmStart | None) -> PyTree:
        """The path to start from: that of a warm start, or else where the controls lead."""
        agents = range(len(self.roster.members))
        controls = self._clipped(self.controls, [self.bounds(i, False) for i in agents])

        def advance(states: PyTree, step: tuple[PyTree, Array, PyTree]) -> tuple[PyTree, PyTree]:
            control, t, known = step
            states = self.next(states, control, t)
            if not self.common:
                states = self._clipped(states, [self.bounds(i, True) for i in agents])
            # A shifted solution has no last state yet, so that one always comes from the dynamics.
            states = (
                states if warm is None else select(warm.given & (t < self.times[-1]), known, states)
            )
            return states, states

        steps = controls, self.times, None if warm is None else self._later_states(warm.states)
        path = jax.lax.scan(advance, device_varying(self.initial), steps)[1]
        rows, first = jax.vmap(ravel)(path), ravel(self.initial)
        tame = jnp.all(jnp.abs(rows) <= _UNSTABLE * (1 + largest(first) + largest(rows[0])))
        tame |= warm is not None and warm.given
        return frozen(select(tame, path, self._resting(jax.tree.map(lambda p: p[0], controls))))

    def _resting(self, controls: PyTree) -> PyTree:
        """The initial states, or zeros if the dynamics rest there, as a regulator's do."""
        zeros, t = jax.tree.map(jnp.zeros_like, self.initial), jnp.asarray(self.times[0])
        agents = range(len(self.roster.members))
        # Without bounds on the states, the functions may be evaluated anywhere.
        if jax.tree.leaves([(a.state_lower, a.state_upper) for a in self.roster.members]):
            return self.initial
        defined = jnp.isfinite(sum(self.cost(i, zeros, controls, t) for i in agents))
        rests = jnp.all(ravel(self.next(zeros, controls, t)) == 0)
        return select(defined & rests, zeros, self.initial)

    def _later_states(self, warm: PyTree) -> PyTree:
        like = jax.tree.map(
            lambda s: np.broadcast_to(0, (len(self.times) + 1, *s.shape)), self.initial
        )
        if Layout(warm) != Layout(like):
            raise ValueError(
                f"The warm start has states of shape {jax.tree.map(np.shape, warm)}, but this game "
                f"has {jax.tree.map(np.shape, like)}. Pass `solution.x` as `x0`."
            )
        return jax.tree.map(lambda path: jnp.asarray(path, self.dtype)[1:], warm)

    def _clipped(self, values: PyTree, bounds: list[tuple[PyTree, PyTree]]) -> PyTree:
        def clip(value: Array, lower: Any, upper: Any) -> Array:
            return jnp.clip(value, jnp.asarray(lower, self.dtype), jnp.asarray(upper, self.dtype))

        pairs = zip(self.structure.flatten_up_to(values), bounds, strict=True)
        return self.structure.unflatten(jax.tree.map(clip, own, *box) for own, box in pairs)


def one_step(path: PyTree) -> PyTree:
    """The shapes of one step, with no data."""
    return jax.tree.map(lambda leaf: np.broadcast_to(0.0, np.shape(leaf)[1:]), path)


def with_initial(initial: PyTree, states: PyTree) -> PyTree:
    return jax.tree.map(lambda first, path: jnp.concatenate([first[None], path]), initial, states)
