"""Toint's rule, which trusts a method as far as its full steps have been accepted."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, check_window, excess_of, no_sums, push


class _Memory(NamedTuple):
    sums: Array
    log_step_sums: Array


class StepAdequacy(Rule):
    r"""$S = M (\alpha_{k-1} \cdots \alpha_{k-j})^{1/j}$, where the max lies $j$ steps back.

    $M$ is the slack of `MaxOfRecent`, and $\alpha$ are the accepted step sizes, capped at 1.

    Toint (1996), SIAM J. Sci. Comput. 17, 725-739.

    Args:
        window: The number of past iterates besides the current one; 0 is monotone.
    """

    window: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        check_window(self.window)

    def init(self, value: Scalar) -> _Memory:
        return _Memory(no_sums(self.window, value), no_sums(self.window, value))

    def slack(self, memory: _Memory) -> Scalar:
        excess = excess_of(memory.sums)
        if self.window == 0:
            return excess
        index = jnp.argmax(memory.sums)
        return excess * jnp.exp(memory.log_step_sums[index] / (index + 1).astype(excess.dtype))

    def update(self, memory: _Memory, progress: Progress) -> _Memory:
        log_step = jnp.log(jnp.minimum(progress.step_size, 1.0))
        return _Memory(push(memory.sums, progress.decrease), push(memory.log_step_sums, log_step))
