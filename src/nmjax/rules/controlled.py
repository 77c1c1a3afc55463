"""Galli's controlled family, from weakly to strongly nonmonotone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, check_window, excess_of, no_sums, push


class _Memory(NamedTuple):
    sums: Array
    steps: Scalar


class Controlled(Rule):
    r"""A reshaped max of recent under a summable cap: $S = \min(s\,g(M / s), B / \omega^k)$.

    $M$ is the slack of `MaxOfRecent`, and $g(t)$ is $t^\beta$ above 1 and $t^{1/\beta}$ below.

    Galli (2020), *Nonmonotone Techniques for Smooth Optimization*, PhD thesis, chapter 5.

    Args:
        beta: 2 is strongly nonmonotone (SNM), 1 the original rule (ONM), 1/2 weak (WNM).
        window: The number of past iterates besides the current one; 0 is monotone.
        scale: $s$, the decrease that counts as 1, in the units of the objective.
        bound: $B$, the cap on the first slack.
        omega: $\omega > 1$, the rate at which the cap falls.
        shape: Your own $g$, with $g(0) = 0$, in place of the power.
    """

    beta: float = eqx.field(static=True, default=1.0)
    window: int = eqx.field(static=True, default=10)
    scale: float = eqx.field(static=True, default=1.0, kw_only=True)
    bound: float = eqx.field(static=True, default=1e10, kw_only=True)
    omega: float = eqx.field(static=True, default=1 + 1e-8, kw_only=True)
    shape: Callable[[Scalar], Scalar] | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_window(self.window)
        for name, least in ("beta", 0), ("scale", 0), ("bound", 0), ("omega", 1):
            if not getattr(self, name) > least:
                raise ValueError(f"`{name}` must exceed {least}, but it is {getattr(self, name)}.")

    def init(self, value: Scalar) -> _Memory:
        return _Memory(no_sums(self.window, value), jnp.int32(0))

    def slack(self, memory: _Memory) -> Scalar:
        excess = excess_of(memory.sums) / self.scale
        if self.shape is None:
            shaped = jnp.where(excess > 1, excess**self.beta, excess ** (1 / self.beta))
        else:
            shaped = self.shape(excess)
        # The logarithm is taken in Python, since float32 rounds the default omega to 1.
        cap = self.bound * jnp.exp(-math.log(self.omega) * memory.steps.astype(excess.dtype))
        return jnp.clip(self.scale * shaped, 0, cap)

    def update(self, memory: _Memory, progress: Progress) -> _Memory:
        return _Memory(push(memory.sums, progress.decrease), memory.steps + 1)
