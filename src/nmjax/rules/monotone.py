"""The rule that allows no increase."""

import jax.numpy as jnp
from jaxtyping import Scalar

from nmjax.rules.base import Progress, Rule


class Monotone(Rule):
    """No slack: $S = 0$, so every step must decrease the objective."""

    def init(self, value: Scalar) -> Scalar:
        return jnp.zeros((), jnp.result_type(value, float))

    def slack(self, memory: Scalar) -> Scalar:
        return memory

    def update(self, memory: Scalar, progress: Progress) -> Scalar:
        return memory
