"""What a feasible set is."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from nmjax.core.binding import as_inputs
from nmjax.core.trees import Layout, is_traced, ravel, trace
from nmjax.sets.knapsack import Knapsack
from nmjax.tracing.assumptions import rechecked


class ConvexSet(eqx.Module):
    """A closed convex set. Subclass it with a `project` to make your own."""

    @abc.abstractmethod
    def project(self, x: PyTree) -> PyTree:
        """The point of the set nearest to `x`, with the structure of `x`."""

    def linear_oracle(self, gradient: PyTree) -> PyTree:
        """A point of the set with the least inner product with `gradient`, for Frank-Wolfe."""
        raise NotImplementedError(
            f"{type(self).__name__} has no `linear_oracle`. Define one, or use projected gradients."
        )

    def _check_values(self, x: PyTree, owner: str) -> None:
        """Raise if concrete parameters leave the set empty."""

    def _check_eagerly(self, x: PyTree) -> None:
        """Outside a trace an empty set raises; inside one it projects to NaN."""
        if not is_traced(x):
            self._check_values(x, f"the {type(self).__name__}")

    def _knapsack(self, x: PyTree) -> Knapsack | None:
        """The set as bounds and one equality on `ravel(x)`, if it has that form."""
        return None

    def _per_row(self, rows: ArrayLike, xp: Any) -> "ConvexSet":
        """A built-in set for each of `rows`, as a leading axis on every leaf."""
        raise NotImplementedError

    def _tightest_rows(self) -> list[Any]:
        """For a result of `_per_row`: if any row's set is empty, so is one of these."""
        raise NotImplementedError


def float_vector(x: PyTree) -> Array:
    """`ravel(x)`, with integers turned into floats."""
    return ravel(x, jnp.result_type(*jax.tree.leaves(x), float))


def one_number(value: Any, name: str, xp: Any) -> Any:
    if value is None or isinstance(value, str | dict):
        raise TypeError(f"{name} must be a number, but it is {value!r}.")
    value = xp.asarray(value)
    if value.size != 1:
        raise ValueError(f"{name} must be one number, but it has shape {value.shape}.")
    return value.reshape(())


def one_per_row(value: Any, rows: ArrayLike, name: str, xp: Any) -> Any:
    value, count = xp.asarray(value), np.shape(rows)[0]
    if value.shape not in ((), (count,)):
        raise ValueError(
            f"{name} of the blocks has shape {value.shape}, but there are {count} blocks. "
            "Pass one number, or one for each block."
        )
    return xp.broadcast_to(value, (count,))


def check_set(feasible: Any, name: str = "`feasible`") -> None:
    if feasible is not None and not isinstance(feasible, ConvexSet):
        raise TypeError(
            f"{name} must be a set such as nm.Box(lower, upper), or a subclass of nm.ConvexSet, "
            f"but it is {feasible!r}."
        )


def with_floats(tree: PyTree) -> PyTree:
    """With floats for the integers of its built-in sets. In a user's set, one may be a size."""

    def convert(node: Any) -> Any:
        return as_inputs(node) if _is_built_in(node) else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, ConvexSet))


def applied(method: str, feasible: ConvexSet, x: PyTree) -> PyTree:
    """`project` or `linear_oracle`. That of a user's set may read more than the set's leaves."""
    fn = getattr(type(feasible), method)
    return fn(feasible, x) if _is_built_in(feasible) else rechecked(fn, feasible, x)


def _is_built_in(node: Any) -> bool:
    return isinstance(node, ConvexSet) and type(node).__module__.startswith("nmjax.")


def flat_projection(feasible: ConvexSet | None, x: PyTree) -> Callable[[Array], Array]:
    """The projection as a traced function of the flat vector; the identity for no set."""
    layout = Layout(x)

    def project(point: Array) -> Array:
        if feasible is None:
            return point
        projected = ravel(applied("project", feasible, layout.unravel(point)), point.dtype)
        if projected.shape != point.shape:
            raise ValueError(
                f"{type(feasible).__name__}.project returned {projected.size} numbers for a point "
                f"of {point.size}. It must keep the structure of its argument."
            )
        return projected

    return trace(project, ravel(x))
