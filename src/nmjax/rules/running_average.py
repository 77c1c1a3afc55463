"""Zhang and Hager's average of all past values."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from nmjax.rules.base import Progress, Rule, check_fraction, no_slack


class _Memory(NamedTuple):
    excess: Scalar  # The average minus the current value.
    weight: Scalar


class RunningAverage(Rule):
    r"""Compare with the mean of all values so far, the one $j$ steps back weighted by $\eta^j$.

    After a decrease $r$, $Q' = \eta Q + 1$ and $S' = \eta Q (S + r) / Q'$, from $Q = 1$, $S = 0$.

    Zhang and Hager (2004), SIAM J. Optim. 14, 1043-1056.

    Args:
        eta: $\eta$, from 0 (monotone) to 1 (the plain mean).
    """

    eta: float = eqx.field(static=True, default=0.85)

    def __check_init__(self) -> None:
        check_fraction("eta", self.eta)

    def init(self, value: Scalar) -> _Memory:
        return _Memory(no_slack(value), no_slack(value) + 1)

    def slack(self, memory: _Memory) -> Scalar:
        return jnp.maximum(memory.excess, 0)

    def update(self, memory: _Memory, progress: Progress) -> _Memory:
        past = float(self.eta) * memory.weight
        excess = past / (past + 1) * (memory.excess + progress.decrease)
        return _Memory(excess.astype(past.dtype), past + 1)
