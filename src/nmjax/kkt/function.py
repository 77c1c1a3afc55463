"""$K$ in the user's units."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.compiled import shared_trace
from nmjax.core.trees import Layout, ravel, trace
from nmjax.kkt.multipliers import Constraints, by_player
from nmjax.kkt.naming import Names, key_of
from nmjax.linear.algebra import Algebra, dense_jacobian
from nmjax.linear.colouring import binds
from nmjax.linear.matrix import DenseMatrix, Linearization
from nmjax.linear.solver import Structured
from nmjax.tracing.steep import ForwardRule, forward_rule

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


class KKTFunction(eqx.Module):
    """$K$ in the user's units."""

    x: eqx.AbstractVar[Layout]
    ineq: eqx.AbstractVar[Layout]
    eq: eqx.AbstractVar[Layout]

    costs: eqx.AbstractVar[int]  # How many players have one: none for an operator.
    forward: eqx.AbstractVar[ForwardRule | None]  # What the user's functions need.

    @property
    def own_solver(self) -> Structured | None:
        """One that knows the Jacobian's structure."""
        return None

    @abc.abstractmethod
    def __call__(self, point: Array) -> Array: ...

    @abc.abstractmethod
    def outcome(self, moved: Array, x: Array) -> tuple[Scalar, Array]:
        """The sum of the costs, each with its own player at `moved`, and the constraints."""

    def rows_of(self, fn: Callable[[Any, Array], Array], data: Any, point: Array) -> Array:
        """`fn(data, point)`, in a form that has a forward derivative."""
        return fn(data, point) if self.forward is None else self.forward(fn, data, point)

    def linearize(self, point: Array, algebra: Algebra) -> Linearization:
        return algebra.linearize(self, point)

    @property
    def owners(self) -> np.ndarray:
        """The player of each unknown, or -1 for the multiplier of a shared constraint."""
        return np.zeros(sum(self.sizes), np.int32)

    @property
    @abc.abstractmethod
    def names(self) -> Names: ...

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.x.size, self.ineq.size, self.eq.size

    @property
    def is_variable(self) -> np.ndarray:
        """For each unknown; the others are multipliers."""
        return np.repeat([True, False, False], self.sizes)

    @property
    def is_price(self) -> np.ndarray:
        """Whether it is a variable of a market, which has no cost that could be at a saddle."""
        return np.zeros(sum(self.sizes), bool)

    @property
    def is_inequality(self) -> np.ndarray:
        return np.repeat([False, True, False], self.sizes)

    @property
    def is_defect(self) -> np.ndarray:
        """Whether it is the multiplier of some dynamics, which every step linearises exactly."""
        return np.arange(sum(self.sizes))[::-1] < Layout(self.eq.like().defects).size

    def player_blocks(self, point: Array) -> tuple[Array, Array, int] | None:
        """For like players, each one's Jacobian in its own unknowns and the shared multipliers.

        With them come the places of those in the point, and how many of them are variables.
        """
        return None


class ModelFunction(KKTFunction):
    """$K$ by one reverse pass through the Lagrangian of a `Model`."""

    model: Callable[[Array, Array], tuple[Scalar, Array, Array]]
    x: Layout
    ineq: Layout
    eq: Layout
    costs: int = eqx.field(static=True)
    forward: ForwardRule | None = eqx.field(static=True)
    players: Any = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)  # Whether gradients differ from the true slopes.
    markets: tuple[int, ...] = eqx.field(static=True)  # Their places among the players.

    def __init__(
        self,
        model: Model,
        x0: PyTree,
        costs: bool,
        players: Any = None,
        weighted: bool = False,
        markets: tuple[int, ...] = (),
    ) -> None:
        """`players` is the structure of a game's players. Without it, `costs` means one cost."""
        self.x, self.players, self.weighted, self.markets = Layout(x0), players, weighted, markets
        self.costs = len(self._by_player(x0)) if costs else 0
        layouts: list[Layout] = []

        def flat_model(y: Array, x: Array) -> tuple[Scalar, Array, Array]:
            potential, *constraints = model(y, x)
            layouts.extend(Layout(Constraints(*map(_shapes, kind))) for kind in constraints)
            ineq, eq = (ravel([*map(_values, kind)], x.dtype) for kind in constraints)
            return potential, ineq, eq

        self.model = trace(flat_model, *[ravel(x0)] * 2)
        self.ineq, self.eq = layouts
        self.forward = forward_rule(self.model, *[ravel(x0)] * 2)

    def __call__(self, point: Array) -> Array:
        return self._at(*jnp.split(point, [self.x.size]))

    def _at(self, x: Array, multipliers: Array) -> Array:
        costs = bool(self.costs)

        def rows(data: Any, x: Array) -> Array:
            model, multipliers = data
            return kkt_rows(lambda y: model(y, x), x, multipliers, costs)

        return self.rows_of(rows, (self.model, multipliers), x)

    def gradients(self, x: Array, multipliers: Array) -> Array:
        """The rows of the variables alone."""

        def rows(data: Any, x: Array) -> Array:
            model, multipliers = data
            return _lagrangian_gradient(lambda y: model(y, x), x, multipliers)[0]

        return self.rows_of(rows, (self.model, multipliers), x)

    def outcome(self, moved: Array, x: Array) -> tuple[Scalar, Array]:
        potential, *constraints = self.model(moved, x)
        return potential, jnp.concatenate(constraints)

    def linearize(self, point: Array, algebra: Algebra) -> Linearization:
        """A multiplier's column is its constraint's row, for the players whom that binds."""
        n, m, p = self.sizes
        if not (algebra.formed and self.costs and m + p) or self.weighted:
            return algebra.linearize(self, point)
        x, multipliers = jnp.split(point, [n])
        in_x = functools.partial(self._at, multipliers=multipliers)
        if (colouring := algebra.colouring) is not None:
            value, entries = colouring.mirrored(n, self.owners).entries(in_x, x)
            return Linearization(point, value, entries)
        value, columns = dense_jacobian(in_x, x)
        pull, owners = -columns[n:].T, jnp.asarray(self.owners)
        if self.costs > 1:
            pull = jnp.where(binds(owners[n:], owners[:n, None]), pull, 0)
        matrix = jnp.hstack([columns, jnp.pad(pull, ((0, m + p), (0, 0)))])
        return Linearization(point, value, DenseMatrix(matrix))

    @property
    def owners(self) -> np.ndarray:
        if self.players is None:
            return super().owners
        numbers = np.arange(self.players.num_leaves)
        parts = [np.repeat(numbers, self._by_player(self.x.like()))]
        for kind in self.ineq.like(), self.eq.like():
            for part, shared in zip(kind, (False, True, False, False), strict=True):
                if shared or part is None:
                    parts.append(np.full(Layout(part).size, -1))
                else:
                    parts.append(np.repeat(numbers, self._by_player(part)))
        return np.concatenate(parts).astype(np.int32)

    @property
    def is_price(self) -> np.ndarray:
        return np.isin(self.owners, self.markets) if self.markets else super().is_price

    @property
    def names(self) -> Names:
        if self.players is None:
            return Names(self.x, self.ineq, self.eq, None)
        places = jax.tree.leaves_with_path(self.players.unflatten(range(self.players.num_leaves)))
        markets = tuple(key_of(path[0]) for path, place in places if place in self.markets)
        return Names(self.x, self.ineq, self.eq, "path", markets)

    def _by_player(self, tree: PyTree) -> tuple[int, ...]:
        parts = [tree] if self.players is None else by_player(self.players, tree)
        return tuple(Layout(part).size for part in parts)


def kkt_rows(
    functions: Callable[[Array], Sequence[Any]],
    variables: Array,
    multipliers: Array,
    costs: bool = True,
) -> Array:
    """$K$ for `functions(y) = (cost, ineq, eq)`."""
    gradient, (cost, constraints) = _lagrangian_gradient(functions, variables, multipliers)
    if costs:  # A gradient may well be finite where its cost is not, as that of a logarithm is.
        gradient += jnp.where(jnp.isfinite(cost), 0, jnp.nan)
    return jnp.concatenate([gradient, -constraints])


def _lagrangian_gradient(
    functions: Callable[[Array], Sequence[Any]], variables: Array, multipliers: Array
) -> tuple[Array, tuple[Scalar, Array]]:
    """With the cost and the constraints."""

    def lagrangian(y: Array) -> tuple[Scalar, tuple[Scalar, Array]]:
        cost, *parts = functions(y)
        constraints = jnp.concatenate(parts)
        return cost + jnp.sum(multipliers * constraints), (cost, constraints)

    return jax.grad(lagrangian, has_aux=True)(variables)


# Under their own `jit`, these are differentiated and lowered once for all their callers.
@shared_trace
def evaluate(function: KKTFunction, point: Array) -> Array:
    return function(point)


@shared_trace
def linearized(function: KKTFunction, point: Array, algebra: Algebra) -> Linearization:
    return function.linearize(point, algebra)
