"""When an interior method leaves its path for active-set steps, which finish exactly."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import largest

_LIVES = 2  # Active-set steps that may miss the contraction, after leaving the path.
_CONTRACTION = 0.7
_RETRY = 0.01  # They are tried again whenever the path's error has fallen by this factor.
_SINGULAR = 1e7  # An active-set step longer than this, over the size of the point, is noise.


class Excursion(NamedTuple):
    lives: Scalar
    record: Scalar  # The least norm of the natural residual on this excursion.
    retry_below: Scalar

    def after(
        self, explored: Scalar, norm: Scalar, stepped: Scalar, entered: Scalar | bool, error: Scalar
    ) -> "Excursion":
        """The state after an active-set step, a step on the path, or a jump to its first point."""
        retry = stepped & (error < self.retry_below)
        lives = self.lives - (norm > _CONTRACTION * self.record)
        return Excursion(
            lives=jnp.where(explored, lives, jnp.where(retry, _LIVES, 0)),
            record=jnp.where(explored, jnp.minimum(norm, self.record), norm),
            retry_below=jnp.where(retry | entered, _RETRY * error, self.retry_below),
        )


def is_sound(point: Array, step: Array) -> Scalar:
    """Whether an active-set step is more than the noise of a singular matrix."""
    return largest(step) < _SINGULAR * (1 + largest(point))
