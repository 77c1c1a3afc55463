"""A feedback equilibrium, as the paths along which the coupled Riccati recursion asks no change."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.scale import residual_unit, safe_divisor
from nmjax.core.solver import WarmStart
from nmjax.core.system import System
from nmjax.core.trees import Layout, entry_text, frozen, ravel, trace, zeros_like
from nmjax.equilibria.dynamic.coupled import Model, Stage, linear_paths, local_model, offsets
from nmjax.equilibria.dynamic.guess import first_paths
from nmjax.equilibria.dynamic.horizon import Horizon, one_step, with_initial
from nmjax.kkt.naming import Name, key_of
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.elimination import LinearMap, product
from nmjax.linear.matrix import Matrix, Operator
from nmjax.linear.solver import Structured, apply
from nmjax.sets.box import clip


class StepNames(eqx.Module):
    """The layouts of one step's controls and states."""

    controls: Layout
    states: Layout
    common: bool = eqx.field(static=True)

    def __call__(self, row: int) -> Name:
        step, place = divmod(row, self.controls.size + self.states.size)
        if place < self.controls.size:
            (agent, *path), index = self.controls.locate(place)
            entry = f"control{entry_text(path, index)} at step {step}"
            return Name(f"agent {key_of(agent)!r}", entry, "variable")
        path, index = self.states.locate(place - self.controls.size)
        owner, path = ("", path) if self.common else (f"agent {key_of(path[0])!r}", path[1:])
        return Name(owner, f"defect of dynamics{entry_text(path, index)} at step {step}", "eq")


class FeedbackSystem(System):
    """A point has a row for each step: its controls, and the states after it."""

    stage: Stage
    final: Callable[[Array], Array]
    initial: Array
    start: Array
    box: tuple[Array, Array] | None  # Of the controls, with a row for each step.
    names: StepNames
    agents: Any = eqx.field(static=True)
    stacked: bool = eqx.field(static=True)

    def __init__(self, horizon: Horizon, warm: Any, linear_solver: Any) -> None:
        if linear_solver is not None:
            raise ValueError("A feedback equilibrium has its own recursion. Drop `linear_solver`.")
        self.agents, self.stacked = horizon.structure, horizon.stacked
        controls, states = Layout(one_step(horizon.controls)), Layout(horizon.initial)
        self.names, self.initial = (
            StepNames(controls, states, horizon.common),
            ravel(horizon.initial),
        )
        paths = horizon.controls, first_paths(horizon, warm)[1]
        agents, self.box = range(self.agents.num_leaves), None
        if jax.tree.leaves([(agent.lower, agent.upper) for agent in horizon.roster.members]):
            lower, upper = zip(*horizon.boxes, strict=True)
            flat = jax.vmap(lambda bounds: ravel(bounds, horizon.dtype))
            self.box = flat(lower), flat(upper)
        self.start = frozen(self.project(jax.vmap(ravel)(paths).ravel()))

        def stage(z: Array, t: Array) -> tuple[Array, Array]:
            step = states.unravel(z[: states.size]), controls.unravel(z[states.size :]), t
            return jnp.stack([horizon.cost(i, *step) for i in agents]), ravel(horizon.next(*step))

        def final(last: Array) -> Array:
            return jnp.stack([horizon.final_cost(i, states.unravel(last)) for i in agents])

        self.stage = trace(stage, self.start[: controls.size + states.size], jnp.arange(1)[0])
        self.final = trace(final, self.initial)

    @property
    def owners(self) -> np.ndarray:
        sizes = [Layout(own).size for own in self.agents.flatten_up_to(self.names.controls.like())]
        return np.repeat(np.arange(len(sizes)), sizes)

    def split(self, point: Array) -> list[Array]:
        """The paths of the controls, and of the states after each step."""
        width = self.names.controls.size
        return jnp.split(point.reshape(-1, width + self.initial.size), [width], axis=1)

    def given(self, point: Array) -> Array:
        """The states before each step, and its controls."""
        controls, states = self.split(point)
        return jnp.hstack([jnp.vstack([self.initial, states[:-1]]), controls])

    def model(self, point: Array, exact: Scalar | bool = True) -> Model:
        paths = self.given(point), self.split(point)[1][-1]
        return local_model(self.stage, self.final, self.owners, *paths, self.box, exact)

    def rows(self, point: Array, model: Model) -> Array:
        return jnp.hstack([model.slopes, model.reached - self.split(point)[1]]).ravel()

    def errors(self, point: Array, model: Model) -> Array:
        floor = float(jnp.finfo(point.dtype).eps) ** 0.25
        moved = jax.vmap(product)(jnp.abs(model.motion), jnp.abs(self.given(point)))
        terms = jnp.hstack([model.terms, moved + jnp.abs(model.reached) + floor]).ravel()
        errors = jnp.abs(self.rows(point, model)) / residual_unit(safe_divisor(terms), terms)
        return jnp.where(jnp.isnan(errors), jnp.inf, errors)

    def _cold_start(self) -> WarmStart:
        return WarmStart(np.False_, None, *zeros_like(jax.eval_shape(self.over_time, self.start)))

    def conditions(self, point: Array) -> Array:
        return self.rows(point, self.model(point))

    def operator(self, point: Array) -> Array:
        return self.conditions(point)

    def project(self, point: Array) -> Array:
        if self.box is None:
            return point
        controls, states = self.split(point)
        return jnp.hstack([clip(controls, *self.box), states]).ravel()

    def residual_at(self, point: Array) -> Scalar:
        return jnp.max(self.errors(point, self.model(point)))

    def is_saddle(self, point: Array) -> Scalar:
        return jnp.any(self.model(point).concave)

    def solve_tangent(self, point: Array, rhs: Array) -> Array:
        still, at = frozen((self, point))
        matrix = Operator.of(still.conditions, at, at)
        return solve_consistent(_ByModel(still), matrix, self.conditions, point, rhs)

    def unpack(self, point: Array) -> tuple[PyTree, None]:
        controls = self.names.controls.unravel(self.split(point)[0])
        return jnp.stack(controls) if self.stacked else controls, None

    def over_time(self, point: Array) -> tuple[PyTree, PyTree]:
        states = self.names.states.unravel(with_initial(self.initial, self.split(point)[1]))
        ends = np.cumsum(np.bincount(self.owners))[:-1]
        return states, self.agents.unflatten(jnp.split(self.model(point).gains, ends, axis=1))


class _ByModel(Structured):
    """Exact for a linear-quadratic game. Otherwise it leaves out how the gains move."""

    system: FeedbackSystem

    refinements: ClassVar[int] = 300

    def factor(self, matrix: Matrix) -> LinearMap:
        assert isinstance(matrix, Operator)
        system, model = self.system, self.system.model(matrix.point)

        def solve(rhs: Array) -> Array:
            slopes, defects = system.split(rhs / matrix.rows)
            found = offsets(model, system.owners, slopes, -defects)
            return linear_paths(model, found, -defects).ravel()

        return solve

    def solve(self, factors: LinearMap, rhs: Array, transposed: bool = False) -> Array:
        return apply(factors, rhs, transposed)
