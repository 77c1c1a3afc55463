"""The original nonmonotone rule."""

import equinox as eqx
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, check_window, excess_of, no_sums, push


class MaxOfRecent(Rule):
    r"""Compare with the largest recent value: $S = M = \max_{0 \le j \le W} f_{k-j} - f_k$.

    Grippo, Lampariello and Lucidi (1986), SIAM J. Numer. Anal. 23, 707-716.

    Args:
        window: $W$, the number of past iterates besides the current one; 0 is monotone.
    """

    window: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        check_window(self.window)

    def init(self, value: Scalar) -> Array:
        return no_sums(self.window, value)

    def slack(self, memory: Array) -> Scalar:
        return excess_of(memory)

    def update(self, memory: Array, progress: Progress) -> Array:
        return push(memory, progress.decrease)
