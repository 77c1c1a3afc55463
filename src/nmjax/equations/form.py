"""The view of a problem that the equation solvers work on."""

import abc
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.linear.algebra import Algebra
from nmjax.linear.matrix import Linearization, Matrix


class EquationForm(eqx.Module):
    """`value(u) = 0` for `u` in a convex set, where `u` stands for a point of a system."""

    @abc.abstractmethod
    def value(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def project(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def residual(self, here: Linearization) -> Scalar:
        """The system's own residual, at the point that `here.point` stands for."""

    @property
    def in_a_box(self) -> bool:
        """Whether the projection treats each entry alone, so that each may have its own unit."""
        return False

    @abc.abstractmethod
    def algebra_for(self, u: Array) -> Algebra:
        """How the Jacobian of `value` is formed and solved with."""

    def jacobian(self, here: Linearization) -> Matrix:
        return here.jacobian(self.value)

    def measure(self, u: Array, value: Array, terms: Array) -> Scalar | None:
        """The residual from the value and the size of its terms alone, where they suffice."""
        return None

    def enter(self, point: Array) -> Array:
        """The `u` for a point of the system."""
        return point

    def leave(self, u: Array) -> Array:
        """The point of the system for a `u`."""
        return u


@runtime_checkable
class HasEquations(Protocol):
    def as_equations(self, form: str) -> EquationForm: ...


def moderated(size: Array) -> Array:
    """The size to scale a function to: its own, unless that is extreme.

    The published methods have constants in the units of the equations, so ordinary problems are
    left exactly as the user wrote them.
    """
    return jnp.clip(size, 1e-1, 1e4)
