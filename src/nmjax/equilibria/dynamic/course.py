"""An agent's costs and constraints along whole paths."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.constraints import evaluate
from nmjax.core.problem import as_scalar
from nmjax.equilibria.dynamic.horizon import Horizon, bounds_along, with_initial


class Rows(NamedTuple):
    """The inequalities or the equalities of an agent, or of all. Only `final` has no steps."""

    steps: PyTree = None
    final: PyTree = None
    rate_lower: PyTree = None
    rate_upper: PyTree = None


class Course(NamedTuple):
    """The paths as agent `i` sees them."""

    horizon: Horizon
    i: int
    initial: PyTree
    states: PyTree  # After each step.
    controls: PyTree
    last: PyTree  # The agent's own controls, as each next step remembers them.

    @property
    def before(self) -> PyTree:
        return _one_step_back(self.initial, self.states)

    def reached(self) -> PyTree:
        """Where the dynamics take the agent's state from each step."""
        step = functools.partial(self.horizon.own_next, self.i)
        return jax.vmap(step)(self.before, self.controls, self.horizon.times)

    def cost(self) -> Scalar:
        horizon, i = self.horizon, self.i
        running = jax.vmap(horizon.cost, (None, 0, 0, 0))
        costs = running(i, self.before, self.controls, horizon.times)
        if (rate_cost := horizon.roster.members[i].rate_cost) is not None:
            name = f"The rate cost of {horizon.roster.names[i]}"

            def of_change(change: PyTree, t: Array) -> Scalar:
                cost = as_scalar(rate_cost(change, t, horizon.args), name, horizon.dtype)
                return jnp.where(self._is_bound(t), cost, 0)

            costs += jax.vmap(of_change)(self._changes(), horizon.times)
        return jnp.sum(costs) + horizon.final_cost(i, self._final_states())

    def private(self, kind: str) -> Rows:
        """The agent's "ineq" or "eq"."""
        roster = self.horizon.roster
        rows = self._rows(roster.members[self.i], "{}", kind, f" of {roster.names[self.i]}")
        if kind == "eq":
            return rows
        return Rows(rows.steps, rows.final, *self._rate_rows())

    def shared(self, kind: str) -> Rows:
        return self._rows(self.horizon.game, "shared_{}", kind, "")

    def _rows(self, owner: Any, form: str, kind: str, whose: str) -> Rows:
        def values(name: str, *inputs: PyTree) -> PyTree:
            return evaluate(getattr(owner, name), f"`{name}`{whose}", *inputs, self.horizon.args)

        each_step = jax.vmap(functools.partial(values, form.format(kind)))
        return Rows(
            each_step(self.states, self.controls, self.horizon.times),
            values(form.format(f"final_{kind}"), self._final_states()),
        )

    def _rate_rows(self) -> tuple[PyTree, PyTree]:
        agent, times = self.horizon.roster.members[self.i], self.horizon.times
        if agent.rate_lower is None and agent.rate_upper is None:
            return None, None
        changes = self._changes()
        lower, upper = bounds_along(agent, self.horizon.roster.names[self.i], "rate_", changes)

        def excess(sign: int, change: Array, bound: Array, t: Array) -> Array:
            return jnp.where(jnp.isfinite(bound) & self._is_bound(t), sign * (change - bound), -1)

        def rows(given: PyTree, sign: int, bounds: PyTree) -> PyTree:
            each_step: Any = jax.vmap(functools.partial(excess, sign))
            if given is None:
                return None
            return jax.tree.map(lambda *pair: each_step(*pair, times), changes, bounds)

        return rows(agent.rate_lower, -1, lower), rows(agent.rate_upper, 1, upper)

    def _changes(self) -> PyTree:
        horizon = self.horizon
        own = horizon.structure.flatten_up_to(self.controls)[self.i]
        first = _at(0, own) if horizon.previous is None else horizon.previous[self.i]
        return jax.tree.map(jnp.subtract, own, _one_step_back(first, self.last))

    def _is_bound(self, t: Array) -> Array | bool:
        """Without `previous`, the first change is free."""
        return self.horizon.previous is not None or t > 0

    def _final_states(self) -> PyTree:
        return _at(-1, self.states)


def _at(step: int, paths: PyTree) -> PyTree:
    return jax.tree.map(lambda path: path[step], paths)


def _one_step_back(first: PyTree, paths: PyTree) -> PyTree:
    return jax.tree.map(lambda path: path[:-1], with_initial(first, paths))
