"""A point between the current value and the largest recent one."""

import equinox as eqx
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, check_fraction, check_window, excess_of, no_sums, push


class FractionOfMax(Rule):
    r"""Compare with $\eta f_{\max} + (1 - \eta) f_k$: $S = \eta M$, with $M$ of `MaxOfRecent`.

    Amini, Ahookhosh and Nosratipour (2014), Numer. Algorithms 66, 49-78.

    Args:
        eta: $\eta$, from 0 (monotone) to 1 (`MaxOfRecent`).
        window: The number of past iterates besides the current one; 0 is monotone.
    """

    eta: float = eqx.field(static=True, default=0.5)
    window: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        check_fraction("eta", self.eta)
        check_window(self.window)

    def init(self, value: Scalar) -> Array:
        return no_sums(self.window, value)

    def slack(self, memory: Array) -> Scalar:
        return float(self.eta) * excess_of(memory)

    def update(self, memory: Array, progress: Progress) -> Array:
        return push(memory, progress.decrease)
