"""Gu and Mo's moving average."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from nmjax.rules.base import Progress, Rule, check_fraction, no_slack


class ExponentialAverage(Rule):
    r"""Compare with $D_k = \eta D_{k-1} + (1 - \eta) f_k$, so that $S' = \eta (S + r)$.

    $r$ is the last decrease, and $D_0 = f_0$.

    Gu and Mo (2008), Comput. Math. Appl. 55, 2158-2172.

    Args:
        eta: $\eta$, from 0 (monotone) to 1 (compare with the first value for ever).
    """

    eta: float = eqx.field(static=True, default=0.85)

    def __check_init__(self) -> None:
        check_fraction("eta", self.eta)

    def init(self, value: Scalar) -> Scalar:
        return no_slack(value)

    def slack(self, memory: Scalar) -> Scalar:
        return jnp.maximum(memory, 0)

    def update(self, memory: Scalar, progress: Progress) -> Scalar:
        return (self.eta * (memory + progress.decrease)).astype(memory.dtype)
