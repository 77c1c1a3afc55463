"""Bounds for methods that scale the gradient by a matrix: Bertsekas's two-metric projection."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.minimization.descent import Descent, Direction, inner
from nmjax.minimization.objective import Evaluation, Objective


class NewtonLike(Descent):
    """Variables that a gradient step takes to a bound go there; the rest take a Newton step."""

    @abc.abstractmethod
    def _newton_step(
        self,
        system: Objective,
        at: Evaluation,
        free: Array | bool,
        gradient_step: Scalar,
        model: PyTree,
    ) -> tuple[Array, Scalar | int]:
        """The step of the free variables, and the products with the Hessian that it took."""

    def _check_set(self, system: Objective) -> None:
        if system.curved:
            raise TypeError(
                f"{self.name} honours no set but an nm.Box. Use nm.SpectralGradient(), which is "
                "the default for other sets."
            )

    def _direction(
        self, system: Objective, at: Evaluation, gradient_step: Scalar, model: PyTree, use: Scalar
    ) -> Direction:
        plain = gradient_step * at.gradient
        projected = system.projected_gradient(at.point, plain)
        free = True if system.bounds is None else projected == plain
        step, products = self._newton_step(system, at, free, gradient_step, model)
        vector = system.unblocked(at.point, jnp.where(free & use, step, -projected))
        return Direction(vector, inner(at.gradient, vector), products=products)
