"""$K$ in the user's units."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.scale import usable
from nmjax.core.trees import Layout, ravel, trace
from nmjax.kkt.multipliers import Constraints
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.dense import LinearMap, factor_shifted
from nmjax.linear.jacobian import DENSE_LIMIT, Linearization, linearize
from nmjax.linear.krylov import solve_iteratively

Model = Callable[[Array, Array], tuple[Scalar, Constraints, Constraints]]
"""From flat `y` and `x` to `(potential, ineq, eq)`. $F$ is the potential's `y`-gradient at `x`."""


class Flat(NamedTuple):
    """A pytree of constraint values that is already in one vector."""

    vector: Array
    like: PyTree


def _shapes(values: PyTree) -> PyTree:
    return values.like if isinstance(values, Flat) else values


def _values(values: PyTree) -> PyTree:
    return values.vector if isinstance(values, Flat) else values


class Scaled(Protocol):
    """A function in the units that solvers work in."""

    @property
    def scale(self) -> Array: ...

    @property
    def unit(self) -> Array: ...

    def value(self, point: Array) -> Array: ...

    def conditions(self, point: Array) -> Array: ...


class KKTFunction(eqx.Module):
    """$K$ in the user's units, and how its Newton systems are solved."""

    x: eqx.AbstractVar[Layout]
    ineq: eqx.AbstractVar[Layout]
    eq: eqx.AbstractVar[Layout]

    structured: ClassVar[bool] = False  # Whether `factor` is direct without a whole Jacobian.

    @abc.abstractmethod
    def __call__(self, point: Array) -> Array: ...

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.x.size, self.ineq.size, self.eq.size

    @property
    def dense(self) -> bool:
        """Whether the Jacobian is formed, unless the solver says otherwise."""
        return not self.structured and sum(self.sizes) <= DENSE_LIMIT

    def factor(self, system: Scaled, here: Linearization, held: Array, shift: Array) -> LinearMap:
        """Solves with the scaled Jacobian plus `diag(shift)`, whose `held` rows are unit rows."""
        if here.matrix is not None:
            eye = jnp.eye(len(held), dtype=bool)
            shifted = here.matrix + jnp.where(eye, shift, 0)
            return factor_shifted(jnp.where(held[:, None], eye, shifted))
        matvec = here.matvec(system.value)
        rows = usable(here.row_sizes(system.value, jnp.ones_like(shift)) + shift)
        accuracy = float(jnp.finfo(shift.dtype).eps) ** 0.5

        def scaled(step: Array) -> Array:
            return jnp.where(held, step, (matvec(step) + shift * step) / rows)

        return lambda rhs: solve_iteratively(
            scaled, rhs, jnp.where(held, rhs, rhs / rows), accuracy, max_products=600
        )

    def solve_tangent(self, system: Scaled, point: Array, rhs: Array) -> Array:
        return solve_consistent(system.conditions, point, rhs)


class ModelFunction(KKTFunction):
    """$K$ by one reverse pass through the Lagrangian of a `Model`."""

    model: Callable[[Array, Array], tuple[Scalar, Array, Array]]
    x: Layout
    ineq: Layout
    eq: Layout

    def __init__(self, model: Model, x0: PyTree) -> None:
        self.x = Layout(x0)
        layouts: list[Layout] = []

        def flat_model(y: Array, x: Array) -> tuple[Scalar, Array, Array]:
            potential, *constraints = model(y, x)
            layouts.extend(Layout(Constraints(*map(_shapes, kind))) for kind in constraints)
            ineq, eq = (ravel([*map(_values, kind)], x.dtype) for kind in constraints)
            return potential, ineq, eq

        self.model = trace(flat_model, *[ravel(x0)] * 2)
        self.ineq, self.eq = layouts

    def __call__(self, point: Array) -> Array:
        x = point[: self.x.size]
        return kkt_rows(lambda y: self.model(y, x), point, x.size)


def kkt_rows(functions: Callable[[Array], Sequence[Any]], point: Array, size: int) -> Array:
    """$K$ for `functions(y) = (cost, ineq, eq)`, at `size` variables and then their multipliers."""
    variables, multipliers = jnp.split(point, [size])

    def lagrangian(y: Array) -> tuple[Scalar, Array]:
        cost, *parts = functions(y)
        constraints = jnp.concatenate(parts)
        return cost + jnp.sum(multipliers * constraints), constraints

    gradient, constraints = jax.grad(lagrangian, has_aux=True)(variables)
    return jnp.concatenate([gradient, -constraints])


# Under their own `jit`, these are differentiated and lowered once for all their callers.
@eqx.filter_jit
def evaluate(function: KKTFunction, point: Array) -> Array:
    return function(point)


@eqx.filter_jit
def linearized(function: KKTFunction, point: Array, dense: bool) -> Linearization:
    return linearize(function, point, dense)
