"""The rule that allows no increase."""

from jaxtyping import Scalar

from nmjax.rules.base import Progress, Rule, no_slack


class Monotone(Rule):
    """No slack: $S = 0$, so every step must decrease the objective."""

    def init(self, value: Scalar) -> Scalar:
        return no_slack(value)

    def slack(self, memory: Scalar) -> Scalar:
        return memory

    def update(self, memory: Scalar, progress: Progress) -> Scalar:
        return memory
