"""A weighted mean of the values in a window."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, check_window, no_sums, push


class WeightedMean(Rule):
    r"""Compare with a mean of recent values: $S = \max(0, \sum_{j=0}^W w_j f_{k-j} - f_k)$.

    Ulbrich (2001), SIAM J. Optim. 11, 889-917. Hu, Huang and Lu (2010) take weights
    $\eta^j$; Ahookhosh and Ghaderi (2017) take $(1 - \eta)\eta^j$, and $\eta^W$ for the last.

    Args:
        window: $W$, the number of past iterates besides the current one; 0 is monotone.
        weights: $W + 1$ weights, the current iterate's first. They are scaled to sum to 1, and
            are equal by default.
    """

    window: int = eqx.field(static=True)
    weights: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, window: int = 10, *, weights: Sequence[float] | None = None) -> None:
        check_window(window)
        given = [1.0] * (window + 1) if weights is None else [float(w) for w in weights]
        if len(given) != window + 1:
            raise ValueError(
                f"`weights` has {len(given)} entries, but a window of {window} needs "
                f"{window + 1}: one for the current iterate and one for each past one."
            )
        total = sum(given)
        if not (min(given) >= 0 and 0 < total < math.inf):
            raise ValueError(f"`weights` must be finite, not negative and not all 0: {given}.")
        self.window = window
        self.weights = tuple(weight / total for weight in given)

    def init(self, value: Scalar) -> Array:
        return no_sums(self.window, value)

    def slack(self, memory: Array) -> Scalar:
        return jnp.maximum(jnp.sum(jnp.array(self.weights[1:], memory.dtype) * memory), 0)

    def update(self, memory: Array, progress: Progress) -> Array:
        return push(memory, progress.decrease)
