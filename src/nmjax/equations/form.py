"""The view of a problem that the equation solvers work on."""

import abc
from typing import Protocol, runtime_checkable

import equinox as eqx
from jaxtyping import Array, Scalar

from nmjax.core.jacobian import Linearization


class EquationForm(eqx.Module):
    """`value(u) = 0` for `u` in a convex set, where `u` stands for a point of a system."""

    @abc.abstractmethod
    def value(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def project(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def residual(self, here: Linearization) -> Scalar:
        """The system's own residual, at the point that `here.point` stands for."""

    def enter(self, point: Array) -> Array:
        return point

    def leave(self, u: Array) -> Array:
        return u


@runtime_checkable
class HasEquations(Protocol):
    def as_equations(self, form: str) -> EquationForm: ...
