"""What users declare (`Problem`), and the flat form that solvers iterate on (`System`)."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.linear import solve_consistent

if TYPE_CHECKING:
    from nmjax.core.solver import Iterate, Solver


class System(eqx.Module):
    """A problem with its `args` bound, on one flat vector of unknowns: the point.

    Every leaf is an array, and users' functions are held as `trace` returns them, so that the
    derivative of a solution can be taken with respect to the system as a whole.
    """

    start: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def default_solver(self) -> "Solver":
        """The solver for a user who names none."""

    @abc.abstractmethod
    def unpack(self, point: Array) -> tuple[PyTree, Any]:
        """The user's `x` and the multipliers, or `None`, at a point."""

    @abc.abstractmethod
    def conditions(self, point: Array) -> Array:
        """Equations that vanish at a solution, and that define its derivative."""

    def solve_tangent(self, point: Array, rhs: Array) -> Array:
        """Solve the linearised `conditions`. Linear in `rhs`, and differentiable."""
        return solve_consistent(self.conditions, point, rhs)

    def rank(self, iterate: "Iterate") -> Scalar:
        """Orders iterates: a failed solve returns the lowest."""
        return iterate.residual


class Problem(eqx.Module):
    """Anything that `solve` accepts."""

    @abc.abstractmethod
    def _system(self, x0: PyTree, args: PyTree, multipliers: Any) -> System:
        """Check shapes and build the flat form. `multipliers` come with a warm start."""

    def _check_values(self, x0: PyTree) -> None:
        """Raise for concrete values that no solve can succeed with, such as crossed bounds.

        It runs only before a traced solve and after a failed one, so it may be slow.
        """


def check_callable(fn: Any, name: str, signature: str = "(x, args)") -> None:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of {signature}, but it is {fn!r}.")


def as_scalar(value: Any, name: str, dtype: Any) -> Scalar:
    """An objective's value, which must be one real number."""
    if value is None or isinstance(value, tuple | list | dict):
        raise TypeError(f"{name} must return a scalar, but it returned a {type(value).__name__}.")
    if jnp.size(value) != 1:
        raise ValueError(
            f"{name} must return a scalar, but it returned shape {jnp.shape(value)}. "
            "Sum it, or pick one entry."
        )
    return jnp.asarray(value, dtype).reshape(())
