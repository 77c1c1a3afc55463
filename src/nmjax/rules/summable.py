"""Slacks that are fixed in advance and have a finite sum."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, no_slack
from nmjax.rules.max_of_recent import MaxOfRecent


class _Memory(NamedTuple):
    first: Scalar
    steps: Scalar


class Summable(Rule):
    r"""Allow step $k$ the increase $S = \epsilon_k = \epsilon_0 / (1 + k)^p$, whatever came before.

    Li and Fukushima (2000), Optim. Methods Softw. 13, 181-201.

    Args:
        first: $\epsilon_0$, in the units of the objective. The default, $|f_0|$, suits an
            objective whose least value is near 0.
        power: $p > 1$.
    """

    first: float | None = eqx.field(static=True, default=None)
    power: float = eqx.field(static=True, default=2.0, kw_only=True)

    def __check_init__(self) -> None:
        if self.first is not None and not 0 <= self.first < math.inf:
            raise ValueError(f"`first` must be finite and not negative, but it is {self.first}.")
        if not self.power > 1:
            raise ValueError(f"`power` must exceed 1 for a finite sum, but it is {self.power}.")

    def init(self, value: Scalar) -> _Memory:
        first = jnp.abs(value) if self.first is None else float(self.first)
        return _Memory(no_slack(value) + first, jnp.int32(0))

    def slack(self, memory: _Memory) -> Scalar:
        return memory.first / (1 + memory.steps.astype(memory.first.dtype)) ** float(self.power)

    def update(self, memory: _Memory, progress: Progress) -> _Memory:
        return _Memory(memory.first, memory.steps + 1)


class MaxPlusSummable(Rule):
    r"""The slacks of `MaxOfRecent` and `Summable` together: $S = M + \epsilon_k$.

    La Cruz, Martínez and Raydan (2006), Math. Comp. 75, 1429-1448.

    Args:
        window: The number of past iterates besides the current one; 0 is `Summable`.
        first: $\epsilon_0$, by default $|f_0|$.
        power: The $p > 1$ of $\epsilon_k = \epsilon_0 / (1 + k)^p$.
    """

    recent: MaxOfRecent
    summable: Summable

    def __init__(self, window: int = 10, first: float | None = None, *, power: float = 2.0) -> None:
        self.recent = MaxOfRecent(window)
        self.summable = Summable(first, power=power)

    @property
    def window(self) -> int:
        return self.recent.window

    def init(self, value: Scalar) -> tuple[Array, _Memory]:
        return self.recent.init(value), self.summable.init(value)

    def slack(self, memory: tuple[Array, _Memory]) -> Scalar:
        return self.recent.slack(memory[0]) + self.summable.slack(memory[1])

    def update(self, memory: tuple[Array, _Memory], progress: Progress) -> tuple[Array, _Memory]:
        return self.recent.update(memory[0], progress), self.summable.update(memory[1], progress)
