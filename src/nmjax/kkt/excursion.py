"""When an interior method leaves its path for active-set steps, which finish exactly."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest

_LIVES = 2  # Active-set steps that may miss the contraction, after leaving the path.
_CONTRACTION = 0.7
_RETRY = 0.01  # They are tried again whenever the path's error has fallen by this factor.
# An active-set step this long, over the size of the point, hints at a singular matrix; or is noise.
SUSPECT, _NOISE = 1e3, 1e7
# Active-set steps mend this many wrong guesses of the active set as quickly as the path would.
_FEW = 20


class Excursion(NamedTuple):
    lives: Scalar
    record: Scalar  # The least norm of the natural residual on this excursion.
    retry_below: Scalar
    changes: Scalar  # Of the active set, in the last step.

    @classmethod
    def first(cls, lives: int, norm: Scalar, unknowns: int) -> "Excursion":
        return cls(jnp.int32(lives), norm, jnp.full_like(norm, jnp.inf), jnp.int32(unknowns // 20))

    def begun_if(self, condition: Scalar) -> "Excursion":
        return self._replace(lives=jnp.where(condition, _LIVES, self.lives))

    def after(
        self,
        explored: Scalar,
        norm: Scalar,
        stepped: Scalar,
        entered: Scalar | bool,
        error: Scalar,
        changes: Scalar,
    ) -> "Excursion":
        """The state after an active-set step, a step on the path, or a jump to its first point."""
        # The longer the active set fails to settle, the less that is waited for.
        overdue = jnp.where(error < self.retry_below, self.retry_below / error, 0)
        retry = stepped & (jnp.sqrt(jnp.sqrt(overdue)) * _FEW > changes)
        lives = self.lives - (norm > _CONTRACTION * self.record)
        settling = changes <= jnp.maximum(_CONTRACTION * self.changes, _FEW)
        return Excursion(
            lives=jnp.where(explored, lives * settling, jnp.where(retry, _LIVES, 0)),
            record=jnp.where(explored, jnp.minimum(norm, self.record), norm),
            retry_below=jnp.where(retry | entered, _RETRY * error, self.retry_below),
            changes=changes,
        )


def is_sound(point: Array, step: Array, limit: float = _NOISE) -> Scalar:
    """Whether an active-set step is more than the noise of a singular matrix."""
    return largest(step) < limit * (1 + largest(point))
