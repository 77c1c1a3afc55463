"""Equations in other units, in which their Jacobian at one point is balanced."""

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest, power_of_two, safe_divisor
from nmjax.equations.form import EquationForm
from nmjax.linear.algebra import Algebra
from nmjax.linear.equilibration import column_norms, row_norms
from nmjax.linear.matrix import Linearization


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

    def algebra_for(self, u: Array) -> Algebra:
        return self.form.algebra_for(u)

    def leave(self, u: Array) -> Array:
        return self.form.leave(self.columns * u)


def in_units(here: Linearization, rows: Array, columns: Array) -> Linearization:
    assert here.entries is not None
    entries = here.entries.scaled(1 / rows, columns)
    # A loop's carry keeps one form, so the scaling is not put off.
    return Linearization(
        here.point / columns, here.value / rows, entries.with_values(entries.values)
    )


def balanced_units(here: Linearization, each_column: bool) -> tuple[Array, Array]:
    """Units of the rows and the columns that make the value and the Jacobian of order 1."""
    assert here.entries is not None
    columns = 1 / column_norms(here.entries) if each_column else jnp.ones_like(here.point)
    rows = row_norms(here.entries.scaled(columns=columns))
    if each_column:
        columns = 1 / column_norms(here.entries.scaled(rows=1 / rows))
    reach = safe_divisor(largest(here.value / rows))
    return safe_divisor(power_of_two(reach * rows)), safe_divisor(power_of_two(reach * columns))
