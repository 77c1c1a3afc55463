"""$K$ in units that suit a solver, so that those of the user do not matter.

A *raw* linearisation is in the user's units. Solvers keep that one, and scale it as they step.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest, power_of_two, safe_divisor
from nmjax.kkt.function import KKTFunction, evaluate, linearized
from nmjax.linear.algebra import Algebra
from nmjax.linear.matrix import Entries, Linearization, Matrix
from nmjax.linear.probing import finite, probe
from nmjax.linear.reduced import Reduced
from nmjax.linear.solver import Dense
from nmjax.sets.box import clip

# Sizes are rough guesses, so the user's unit stands if it is within this factor of one.
_TRUSTED = 4.0
# A player's cost gets a unit of its own once it is this many times smaller than the largest.
_DWARFED = 64.0
# A constraint far from its boundary is no larger for that, unless its slope is no guide.
FAR_CONSTRAINT = 1e-2
# For the sake of symmetry, a row may be left this many times smaller than the others.
_SPREAD = 2.0**20
_OUTGROWN = 100 * _TRUSTED
# Up to this many, refining a reduced system costs more than its smaller factorisation saves.
_FEW_UNKNOWNS = 32


class Scaling(NamedTuple):
    """Powers of two, so that scaling is exact and a point on a bound stays on it."""

    sizes: Array  # Of the variables, as they were estimated.
    unit: Array  # The user's point over ours.
    scale: Array  # The user's K over ours.


def scaling_at(
    function: KKTFunction, raw: Linearization, sizes: Array, fixed: Array, one_cost: bool = False
) -> Scaling:
    """Units in which the variables and the rows are of order 1 around a point.

    Where there are costs, a variable's unit times its row's scale is the unit of its player's
    cost, so that each player's Hessian stays symmetric. With `one_cost`, so it is for all players
    who share a constraint.
    """
    n = function.x.size
    is_x = np.arange(raw.point.size) < n
    unit = power_of_two(sizes / jnp.clip(sizes, 1 / _TRUSTED, _TRUSTED))
    slopes = raw.jacobian(function).row_sizes(jnp.concatenate([unit, jnp.abs(raw.point[n:])]))
    values = finite(jnp.abs(raw.value)) * np.where(is_x, 1, FAR_CONSTRAINT).astype(unit.dtype)
    rows = jnp.maximum(slopes, values / jnp.max(jnp.abs(raw.point[:n]) / unit, initial=1))

    worth = jnp.where(fixed, 0, rows[:n] * unit)
    cost = greatest = safe_divisor(jnp.max(worth))
    owners = function.owners
    if owners.max() > 0 and not (one_cost and owners.min() < 0):
        own = jax.ops.segment_max(worth, owners[:n], owners.max() + 1, indices_are_sorted=True)
        own = jnp.minimum(_DWARFED * safe_divisor(own, greatest), greatest)
        cost = jnp.append(own, jnp.min(own))[owners]
    cost = jnp.broadcast_to(power_of_two(cost), rows.shape)

    even = cost[:n] / unit
    own_rows = even
    if not function.costs:
        apart = power_of_two(safe_divisor(rows[:n], even))
        own_rows = jnp.where(_is_monotone_like(raw), jnp.minimum(even, _SPREAD * apart), apart)
    constraints = power_of_two(safe_divisor(rows[n:]))
    return Scaling(
        sizes,
        jnp.concatenate([unit, cost[n:] / constraints]),
        jnp.concatenate([own_rows, constraints]),
    )


def _is_monotone_like(raw: Linearization) -> Scalar:
    """Whether the Jacobian is symmetric but for signs, as that of optimality conditions is.

    Scaling its rows one by one would then cost it the monotonicity that interior steps rely on.
    """
    if raw.entries is None:
        return jnp.bool_(False)
    push, pull = raw.entries.with_values(jnp.abs(raw.entries.values)).products()
    weights = jnp.abs(probe(0, raw.point))
    rows, columns = push(weights), pull(weights)
    return jnp.all(jnp.abs(rows - columns) <= 1e-3 * rows)


class Local(NamedTuple):
    """$K$ around a point, in a solver's units."""

    point: Array
    value: Array
    matrix: Matrix


class Scaled(eqx.Module):
    """The complementarity problem of $K$ on its box, in the units of a `Scaling`."""

    function: KKTFunction
    algebra: Algebra = eqx.field(static=True)
    lower: Array
    upper: Array
    unit: Array
    scale: Array
    constant: Entries | None  # The raw Jacobian, if it is the same everywhere.
    saddle_free: bool = eqx.field(static=True)  # Whether every player is known to be convex.

    def __init__(
        self,
        function: KKTFunction,
        algebra: Algebra,
        box: tuple[Array, Array],
        scaling: Scaling,
        constant: Entries | None,
        saddle_free: bool,
    ) -> None:
        self.function, self.algebra, self.constant = function, algebra, constant
        self.unit, self.scale, self.saddle_free = scaling.unit, scaling.scale, saddle_free
        self.lower, self.upper = (bound / scaling.unit for bound in box)

    @property
    def reduced(self) -> Reduced | None:
        """The solver that eliminates the inequalities' multipliers, where that pays."""
        n, m, p = self.function.sizes
        pays = n + m + p > _FEW_UNKNOWNS and 2 * m >= n + p
        dense = type(self.algebra.solver) is Dense and self.algebra.dense
        return Reduced(n, n + m) if pays and dense else None

    def value(self, point: Array) -> Array:
        return evaluate(self.function, point * self.unit) / self.scale

    def raw_at(self, point: Array) -> Linearization:
        point = point * self.unit
        if self.constant is None:
            return linearized(self.function, point, self.algebra)
        return Linearization(point, evaluate(self.function, point), self.constant)

    def packed(self, raw: Linearization) -> Linearization:
        """For a loop to carry: without a constant Jacobian, which a batch can then share."""
        return raw if self.constant is None else raw._replace(entries=None)

    def unpacked(self, raw: Linearization) -> Linearization:
        return raw if self.constant is None else raw._replace(entries=self.constant)

    def of(self, raw: Linearization) -> Local:
        matrix = raw.jacobian(self.function).scaled(1 / self.scale, self.unit)
        return Local(raw.point / self.unit, raw.value / self.scale, matrix)

    def project(self, point: Array) -> Array:
        return clip(point, self.lower, self.upper)

    def is_outgrown(self, point: Array) -> Scalar:
        """Whether a variable has grown so far beyond its unit that it is time to rescale."""
        return largest(point[: self.function.x.size]) > _OUTGROWN

    def natural_norm(self, here: Local) -> Scalar:
        """Of `point - project(point - value)`, without its cancellation."""
        natural = jnp.clip(here.value, here.point - self.upper, here.point - self.lower)
        return jnp.linalg.norm(natural)

    def sides(self, point: Array, value: Array) -> tuple[Array, Array]:
        """Which variables are held at their lower and upper bounds: multiplier against slack."""
        at_lower = value >= point - self.lower
        return at_lower, ~at_lower & (value <= point - self.upper)


def inset(x: Array, lower: Array, upper: Array, depth: Scalar | float) -> Array:
    """The nearest point that is `depth` inside the bounds, relative to its size or their width."""
    x = clip(x, lower, upper)
    margin = jnp.minimum(
        depth * jnp.maximum(jnp.abs(x), 1), jnp.minimum(depth, 0.5) * (upper - lower)
    )
    return jnp.minimum(jnp.maximum(x, lower + margin), upper - margin)
