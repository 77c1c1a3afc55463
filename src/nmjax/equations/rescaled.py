"""Equations in other units, in which their Jacobian at one point is balanced."""

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest, safe_divisor
from nmjax.equations.form import EquationForm
from nmjax.linear.jacobian import Linearization


class Rescaled(EquationForm):
    """`form.value(columns * u) / rows`. Both are powers of two, so that bounds stay exact."""

    form: EquationForm
    rows: Array
    columns: Array

    def value(self, u: Array) -> Array:
        return self.form.value(self.columns * u) / self.rows

    def project(self, u: Array) -> Array:
        return self.form.project(self.columns * u) / self.columns

    def residual(self, here: Linearization) -> Scalar:
        return self.form.residual(in_units(here, 1 / self.rows, 1 / self.columns))

    def leave(self, u: Array) -> Array:
        return self.form.leave(self.columns * u)


def in_units(here: Linearization, rows: Array, columns: Array) -> Linearization:
    assert here.matrix is not None
    matrix = here.matrix / rows[:, None] * columns
    return Linearization(here.point / columns, here.value / rows, matrix)


def balanced_units(here: Linearization, each_column: bool) -> tuple[Array, Array]:
    """Units of the rows and the columns that make the value and the Jacobian of order 1."""
    assert here.matrix is not None
    sizes, columns = jnp.abs(here.matrix), jnp.ones_like(here.point)
    if each_column:
        columns = 1 / safe_divisor(jnp.max(sizes, axis=0))
    rows = safe_divisor(jnp.max(sizes * columns, axis=1))
    if each_column:
        columns = 1 / safe_divisor(jnp.max(sizes / rows[:, None], axis=0))
    reach = safe_divisor(largest(here.value / rows))
    return _power_of_two(reach * rows), _power_of_two(reach * columns)


def _power_of_two(size: Array) -> Array:
    return safe_divisor(size / jnp.frexp(size)[0])
