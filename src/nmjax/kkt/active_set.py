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
    escapes: Scalar | None  # From dead ends, if `may_repeat_constraints`.

    @classmethod
    def none(cls, system: Scaled, predicts: bool) -> "ActiveSet":
        sides, zero = jnp.zeros((2, system.unit.size), bool), jnp.zeros((), system.unit.dtype)
        count, escapes = jnp.int32(0), jnp.int32(0) if may_repeat_constraints(system) else None
        return cls(sides, sides if predicts else None, count, count, zero, zero, escapes)

    def afresh(self) -> "ActiveSet":
        return self._replace(retry_below=jnp.full_like(self.record, options.FIRST_TRY))

    def after(
        self, system: Scaled, here: Local, norm: Scalar, own: Scalar, ready: Scalar, granted: Scalar
    ) -> "ActiveSet":
        """After one of its `own` steps, or an interior one that is `ready` to hand over.

        After any other turn, its tries are those that are `granted`.
        """
        sides = jnp.stack(system.sides(here.point, here.value))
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
            changes=jnp.where(granted > 0, here.point.size // 20, changes),
            tries=jnp.where(own, left, jnp.where(retry, options.TRIES, granted)),
            record=jnp.where(own, jnp.minimum(norm, self.record), norm),
            retry_below=jnp.where(retry, options.NEXT_TRY * norm, self.retry_below),
        )

    def escaping(self, barrier: Barrier, path: Path, blocked: Scalar) -> "ActiveSet":
        """The duals are no guide at a dead end, so each try holds fewer of the nearest bounds."""
        if self.escapes is None:
            return self
        within = jnp.full_like(self.record, 0.1) ** (self.escapes + 1)
        near = barrier.gaps(path.point) < jnp.minimum(path.duals, within)
        new = self._replace(sides=near, tries=jnp.int32(options.TRIES), escapes=self.escapes + 1)
        return select(blocked & (self.escapes < options.MOST_ESCAPES), new, self)


class Hold(NamedTuple):
    """The unknowns that a step puts on a bound: only the fixed ones, unless it is `active`."""

    active: Scalar
    held: Array
    bound: Array

    @classmethod
    def of(cls, barrier: Barrier, sides: Array, active: Scalar) -> "Hold":
        held = barrier.fixed | (active & (sides[0] | sides[1]))
        return cls(active, held, jnp.where(sides[0], barrier.bounds[0], barrier.bounds[1]))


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


def shortened(here: Local, hold: Hold, step: Array, size: Scalar) -> Array:
    """The least-norm step, in place of one that a singular matrix has blown up."""

    def shortest(step: Array) -> Array:
        rhs = jnp.where(hold.held, hold.bound - here.point, -here.value)
        found, solves = least_norm(*with_unit_rows(here.matrix, hold.held).products(), rhs)
        return jnp.where(solves, found, step)

    return apply_if(hold.active & ~(largest(step) < options.SUSPECT * size), shortest, step)
