"""Semismooth Newton steps on the natural residual, which settle warm starts and end exactly."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if
from nmjax.core.scale import largest
from nmjax.core.trees import select
from nmjax.kkt import options
from nmjax.kkt.barrier import Barrier, Path
from nmjax.kkt.scaling import Local, Scaled
from nmjax.linear.iterations import least_norm
from nmjax.linear.matrix import with_unit_rows


class ActiveSet(NamedTuple):
    sides: Array  # The bounds that the next such step would hold.
    predicted: Array | None  # Those that the last interior step headed for.
    changes: Scalar  # Of the sides, in the last turn.
    tries: Scalar  # Steps that may yet miss the contraction.
    record: Scalar  # The least norm of the natural residual since they began.
    retry_below: Scalar  # The norm at which the path hands over again.
    dead_ends: Scalar | None  # How many the path has met, if `may_repeat_constraints`.

    @classmethod
    def none(cls, system: Scaled, predicts: bool) -> "ActiveSet":
        sides, zero = jnp.zeros((2, system.unit.size), bool), jnp.zeros((), system.unit.dtype)
        count, dead_ends = jnp.int32(0), jnp.int32(0) if may_repeat_constraints(system) else None
        return cls(sides, sides if predicts else None, count, count, zero, zero, dead_ends)

    def afresh(self, sides: Array) -> "ActiveSet":
        return self._replace(sides=sides, retry_below=jnp.full_like(self.record, options.FIRST_TRY))

    def after(
        self, sides: Array, norm: Scalar, own: Scalar, ready: Scalar, granted: Scalar
    ) -> "ActiveSet":
        """After one of its `own` steps, or an interior one that is `ready` to hand over.

        After any other turn, its tries are those that are `granted`.
        """
        if self.predicted is not None:
            sides = jnp.where(ready, self.predicted, sides)
        changes = jnp.sum(sides != self.sides, dtype=jnp.int32)
        settling = changes <= jnp.maximum(options.CONTRACTION * self.changes, options.FEW_CHANGES)
        left = jnp.where(settling, self.tries - (norm > options.CONTRACTION * self.record), 0)
        # The longer the active set fails to settle, the less that is waited for.
        unsettled = jnp.maximum(changes.astype(norm.dtype) * (1 / options.FEW_CHANGES), 1) ** 4
        retry = ready & (unsettled * norm < self.retry_below)
        return self._replace(
            sides=sides,
            changes=jnp.where(granted > 0, sides.shape[1] // options.CHANGING_SHARE, changes),
            tries=jnp.where(own, left, jnp.where(retry, options.TRIES, granted)),
            record=jnp.where(own, jnp.minimum(norm, self.record), norm),
            retry_below=jnp.where(retry, options.NEXT_TRY * norm, self.retry_below),
        )

    def at_dead_end(self, barrier: Barrier, path: Path, blocked: Scalar) -> "ActiveSet":
        """The duals are no guide at a dead end, so each try holds fewer of the nearest bounds."""
        if self.dead_ends is None:
            return self
        within = jnp.full_like(self.record, options.NEAR_BOUND) ** (self.dead_ends + 1)
        near = barrier.gaps(path.point) < jnp.minimum(path.duals, within)
        new = self._replace(
            sides=near, tries=jnp.int32(options.TRIES), dead_ends=self.dead_ends + 1
        )
        return select(blocked & (self.dead_ends < options.MOST_DEAD_ENDS), new, self)


class WorkingSet(NamedTuple):
    """The unknowns that a step puts on a bound: only the fixed ones, unless it is `active`."""

    active: Scalar
    held: Array
    bound: Array

    @classmethod
    def of(cls, barrier: Barrier, sides: Array, active: Scalar) -> "WorkingSet":
        held = barrier.fixed | (active & (sides[0] | sides[1]))
        return cls(active, held, jnp.where(sides[0], barrier.bounds[0], barrier.bounds[1]))


def first_sides(system: Scaled, here: Local, given: Array, cold: Scalar) -> Array:
    """Those of the `given` point, which `here` is just inside of.

    A `cold` start has no multipliers to tell by. So if it is feasible and on a constraint, it keeps
    whatever it lies on, and a start that is a strict solution stays one.
    """
    function, value = system.function, here.value + here.matrix @ (given - here.point)
    sides = jnp.stack(system.sides(given, value))
    if function.is_variable.all():
        return sides
    tight = ~function.is_variable & (jnp.abs(value) <= options.TIGHT)
    slack = function.is_inequality & (value > options.TIGHT)
    on_face = cold & jnp.any(tight) & jnp.all(function.is_variable | tight | slack)
    on_bound = (given == jnp.stack([system.lower, system.upper])) & (function.is_variable | slack)
    return jnp.where(on_face, on_bound, sides)


def predicted_sides(barrier: Barrier, old: Path, new: Path) -> Array:
    """The bounds whose gaps shrank by more than their duals: Tapia's indicators."""
    gaps = barrier.gaps(new.point)
    closing = barrier.present & (gaps * old.duals < new.duals * barrier.gaps(old.point))
    return closing & (~closing[::-1] | (gaps < gaps[::-1]))


def may_repeat_constraints(system: Scaled) -> bool:
    """Whether several players have constraints, and so may have the same one.

    Newton's steps keep their multipliers of it equal, and the path then ends short of every
    equilibrium at which these differ. Only the shortest active-set step lets them part.
    """
    owners = system.function.owners[system.function.is_inequality]
    return np.unique(owners[owners >= 0]).size > 1 and system.algebra.solver._general


def shortened(here: Local, working: WorkingSet, step: Array, size: Scalar) -> Array:
    """The least-norm step, in place of one that a singular matrix has blown up."""

    def shortest(step: Array) -> Array:
        rhs = jnp.where(working.held, working.bound - here.point, -here.value)
        found, solves = least_norm(*with_unit_rows(here.matrix, working.held).products(), rhs)
        return jnp.where(solves, found, step)

    return apply_if(working.active & ~(largest(step) < options.SUSPECT * size), shortest, step)
