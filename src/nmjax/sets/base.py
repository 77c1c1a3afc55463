"""What a feasible set is."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, PyTree

from nmjax.core.trees import Layout, ravel, trace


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


def check_set(feasible: Any, name: str = "`feasible`") -> None:
    if feasible is not None and not isinstance(feasible, ConvexSet):
        raise TypeError(
            f"{name} must be a set such as nm.Box(lower, upper), or a subclass of nm.ConvexSet, "
            f"but it is {feasible!r}."
        )


def flat_projection(feasible: ConvexSet | None, x: PyTree) -> Callable[[Array], Array]:
    """The projection as a traced function of the flat vector; the identity for no set."""
    layout = Layout(x)

    def project(point: Array) -> Array:
        if feasible is None:
            return point
        projected = ravel(feasible.project(layout.unravel(point)), point.dtype)
        if projected.shape != point.shape:
            raise ValueError(
                f"{type(feasible).__name__}.project returned {projected.size} numbers for a point "
                f"of {point.size}. It must keep the structure of its argument."
            )
        return projected

    return trace(project, ravel(x))
