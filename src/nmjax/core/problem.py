"""What users declare, and checks on their functions."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from nmjax.core.binding import Binder
from nmjax.core.system import System


class Problem(eqx.Module):
    """Anything that `solve` accepts."""

    @abc.abstractmethod
    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> System:
        """Check shapes and build the flat form. `multipliers` is a `WarmStart`, or `None`."""

    @abc.abstractmethod
    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        """With each of the user's functions replaced by what `bind` makes of it."""

    @property
    def _carries_over(self) -> bool:
        """Whether a warm start brings more than `x`."""
        return True

    def _check_solver(self) -> None:
        """Raise if the problem has a method of its own, and takes no `solver`."""

    def _with_barrier(self) -> Self:
        """In a form whose derivative can be smoothed, if it has one."""
        return self

    def auxiliary(self, x: PyTree, args: PyTree = None) -> PyTree:
        """What `Solution.aux` holds at `x`."""
        return None

    def check_values(self, x0: PyTree) -> None:
        """Raise for concrete values that no solve can succeed with, such as crossed bounds.

        It runs only before a traced solve and after a failed one, so it may be slow.
        """


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` is {problem!r}. Pass a problem such as nm.Game(players), "
            "nm.Equations(fn) or nm.Minimization(fn)."
        )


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
    check_real(value, name)
    return jnp.asarray(value, dtype).reshape(())


def check_real(values: PyTree, name: str) -> None:
    """Raise for values whose conversion to floats would make a wrong point look like a solution."""
    for leaf in jax.tree.leaves(values):
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} returned complex numbers. Split them into real ones.")
        if jnp.result_type(leaf) == jnp.bool_:
            raise TypeError(f"{name} returned booleans. For a == b, return a - b.")
