r"""The central path of a KKT system.

Each finite bound gets a dual variable $w > 0$; for a multiplier's bound of zero, that is the slack
of its constraint. On the path, $K(z) = w_l - w_u$ and every product of a gap and its dual is $\mu$.
Arrays of gaps and duals have one row for the lower bounds and one for the upper.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.kkt.excursion import SUSPECT, is_sound
from nmjax.kkt.scaled import Local, Scaled
from nmjax.linear.iterations import least_norm
from nmjax.linear.matrix import DenseMatrix, with_unit_rows
from nmjax.linear.stagewise import Stagewise
from nmjax.linear.steps import Solved, factor_newton

# The weight of a held variable's column.
_HELD = 1e-3
_LEAST_DUAL = 1e-4


class Direction(NamedTuple):
    point: Array
    duals: Array
    gap_rates: Array  # One over the step length at which each gap reaches zero,
    dual_rates: Array  # and each dual.
    rate: Scalar  # The largest of them all.
    exact: Scalar  # As in `Solved`.

    @classmethod
    def none(cls, duals: Array) -> "Direction":
        zeros = jnp.zeros_like(duals)
        return cls(zeros[0], zeros, zeros, zeros, zeros[0, 0], jnp.bool_(False))


Aim = Callable[[Array, Direction], Direction]
"""From targets for the products, and the last direction, to the step that aims at them."""


class Barrier:
    def __init__(self, system: Scaled) -> None:
        self.bounds = jnp.stack([system.lower, system.upper])
        self.sign = jnp.array([[1], [-1]], self.bounds.dtype)
        self.fixed = system.lower == system.upper
        self.present = jnp.isfinite(self.bounds) & ~self.fixed

    def gaps(self, point: Array) -> Array:
        """Distances to the bounds, kept from rounding to zero; 1 where there is no bound."""
        eps = jnp.finfo(point.dtype).eps
        least = eps * jnp.abs(self.bounds) + eps**4
        return jnp.where(self.present, jnp.maximum(self.sign * (point - self.bounds), least), 1)

    def force(self, duals: Array) -> Array:
        return duals[0] - duals[1]

    def stiffness(self, gaps: Array, duals: Array) -> Array:
        return duals[0] / gaps[0] + duals[1] / gaps[1]

    def first_duals(self, gaps: Array, value: Array) -> Array:
        """Each bears its row's force, and the mean force more, so that none starts near zero."""
        level = jnp.clip(jnp.mean(jnp.where(self.fixed, 0, jnp.abs(value))), _LEAST_DUAL, 1)
        duals = jnp.maximum(self.sign * value, 0) + level / jnp.maximum(gaps, 1)
        return jnp.where(self.present, duals, 0)

    def heading_for(self, old: Array, old_duals: Array, new: Array, new_duals: Array) -> Array:
        """The bounds whose gaps shrank by more than their duals, after Tapia."""
        gaps = self.gaps(new)
        closing = self.present & (gaps * old_duals < new_duals * self.gaps(old))
        return closing & (~closing[::-1] | (gaps < gaps[::-1]))

    def mean_product(self, gaps: Array, duals: Array) -> Scalar:
        return jnp.sum(gaps * duals) / jnp.maximum(jnp.sum(self.present, dtype=gaps.dtype), 1)

    def merit(self, gaps: Array, duals: Array, value: Array) -> Scalar:
        """The norm of the Hadamard form."""
        error, products = jnp.where(self.fixed, 0, value - self.force(duals)), gaps * duals
        return jnp.sqrt(jnp.sum(error**2 + products[0] ** 2 + products[1] ** 2))

    def direction(self, solved: Solved, gaps: Array, duals: Array, targets: Array) -> Direction:
        """Complete a Newton step in the point that aims the products at `targets`."""
        step, exact = solved
        change = (targets - duals * self.sign * step) / gaps - duals
        rates = [jnp.where(self.present, r, 0) for r in (-self.sign * step / gaps, -change / duals)]
        rate = jnp.max(functools.reduce(jnp.maximum, [*rates[0], *rates[1]]), initial=0)
        return Direction(step, change, rates[0], rates[1], rate, exact)


class NewtonSystem:
    """One factorisation, for an active-set step if `exploring` and else for interior ones."""

    def __init__(
        self,
        system: Scaled,
        here: Local,
        duals: Array,
        exploring: Scalar,
        sides: Any,
        shift: Array | float = 0.0,
    ) -> None:
        self.barrier = barrier = Barrier(system)
        self.here, self.gaps, self.duals = here, barrier.gaps(here.point), duals
        at_lower, at_upper = sides
        self.exploring, self.solver = exploring, system.reduced or system.algebra.solver
        # XLA does its work on a constant dense matrix once for all steps, but not in a branch.
        self.shares_work = isinstance(system.constant, DenseMatrix)
        self.held = barrier.fixed | (exploring & (at_lower | at_upper))
        self.bound = jnp.where(at_lower, system.lower, system.upper)
        self.stiffness = jnp.where(exploring, 0, barrier.stiffness(self.gaps, duals) + shift)

    def direction(
        self, walking: Scalar, choose: Callable[[Aim], Direction], doubted: Scalar | None = None
    ) -> tuple[Direction, Scalar]:
        """The direction that is chosen. A step of neither kind is spared the factorisation.

        If convexity is `doubted` and a stagewise factorisation does not show it, there is no
        direction. The second result says so.
        """
        none, no = Direction.none(self.duals), jnp.bool_(False)

        def find(_: Any) -> tuple[Direction, Scalar]:
            aim, factors = self._factored()
            if doubted is None:
                return choose(aim), no
            assert isinstance(self.solver, Stagewise)
            refused = doubted & ~self.solver.shows_convexity(factors)
            return apply_if(~refused, lambda _: choose(aim), none), refused

        if self.shares_work:
            return find(None)
        return apply_if(self.exploring | walking, find, (none, no))

    def _factored(self) -> tuple[Aim, Any]:
        barrier, here = self.barrier, self.here
        # The factorisation's shift must be tiny beside the terms that decide each row.
        columns = jnp.where(self.held, _HELD, jnp.maximum(jnp.abs(here.point), 1))
        matrix = with_unit_rows(here.matrix, self.held, self.stiffness)
        solve, factors = factor_newton(self.solver, matrix, columns)

        def aim(targets: Array, last: Direction) -> Direction:
            targets = jnp.where(barrier.present & ~self.exploring, targets, 0)
            force = barrier.force(targets / self.gaps)
            rhs = jnp.where(self.held, self.bound - here.point, force - here.value)
            return barrier.direction(solve(rhs, last.exact), self.gaps, self.duals, targets)

        return aim, factors

    def shortened(self, direction: Direction) -> Direction:
        """The shortest active-set step, in place of one that a singular matrix has blown up."""
        here = self.here

        def shortest(step: Array) -> Array:
            rhs = jnp.where(self.held, self.bound - here.point, -here.value)
            found, solves = least_norm(*with_unit_rows(here.matrix, self.held).products(), rhs)
            return jnp.where(solves, found, step)

        wild = self.exploring & ~is_sound(here.point, direction.point, SUSPECT)
        return direction._replace(point=apply_if(wild, shortest, direction.point))

    def products_after(self, direction: Direction, length: Scalar) -> Array:
        change = self.barrier.sign * direction.point
        return (self.gaps + length * change) * (self.duals + length * direction.duals)

    def end(self, direction: Direction) -> Array:
        """Where an active-set step ends, exactly on the bounds that it holds."""
        return jnp.where(self.held, self.bound, self.here.point + direction.point)


def hoped_length(direction: Direction) -> Scalar:
    """A somewhat longer step than the bounds allow."""
    return jnp.minimum(1, 1.5 / direction.rate + 0.1)


def pull_into_line(products: Array, centre: Array) -> Array:
    """Gondzio's change of the targets, for the products that would block a longer step."""
    return jnp.maximum(jnp.clip(products, centre / 10, 10 * centre) - products, -10 * centre)
