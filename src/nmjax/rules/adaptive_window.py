"""The max of a window that grows and shrinks with the shape of the objective."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.rules.base import Progress, Rule, check_window, excess_of, no_sums, push

_STEEP, _FLAT = 1e-1, 1e-3


class _Memory(NamedTuple):
    sums: Array
    window: Scalar
    lipschitz: Array  # The last two estimates, the newer first.


class AdaptiveWindow(Rule):
    r"""`MaxOfRecent` on a window that starts at `least` and moves by at most one a step.

    With `signal="gradient"` it grows while $\|\nabla f\|_\infty > 10^{-1}$ and shrinks below
    $10^{-3}$: Nosratipour, Borzabadi and Fard (2017), Calcolo 54, 1217-1242.

    With `signal="lipschitz"` it grows when the gradient's local Lipschitz constant has fallen
    twice in a row, and shrinks when it has risen twice: Plagianakos, Magoulas and Vrahatis
    (2002), IEEE Trans. Neural Netw. 13, 1268-1284.

    Args:
        window: The largest window; 0 is monotone.
        least: The smallest window.
        signal: What moves the window.
    """

    window: int = eqx.field(static=True, default=10)
    least: int = eqx.field(static=True, default=0, kw_only=True)
    signal: Literal["gradient", "lipschitz"] = eqx.field(
        static=True, default="gradient", kw_only=True
    )

    def __check_init__(self) -> None:
        check_window(self.window)
        if self.least not in range(self.window + 1):
            raise ValueError(
                f"`least` must be an integer from 0 to `window`, {self.window}, not {self.least!r}."
            )
        if self.signal not in ("gradient", "lipschitz"):
            raise ValueError(f"`signal` must be 'gradient' or 'lipschitz', not {self.signal!r}.")

    def init(self, value: Scalar) -> _Memory:
        unknown = no_sums(2, value) + jnp.nan
        return _Memory(no_sums(self.window, value), jnp.int32(self.least), unknown)

    def slack(self, memory: _Memory) -> Scalar:
        return excess_of(jnp.where(jnp.arange(self.window) < memory.window, memory.sums, 0))

    def update(self, memory: _Memory, progress: Progress) -> _Memory:
        now, (last, before) = progress.lipschitz, memory.lipschitz
        if self.signal == "gradient":
            grow, shrink = progress.gradient_norm > _STEEP, progress.gradient_norm < _FLAT
        else:
            grow, shrink = (now < last) & (last < before), (now > last) & (last > before)
        window = memory.window + jnp.int32(grow) - jnp.int32(shrink)
        return _Memory(
            push(memory.sums, progress.decrease),
            jnp.clip(window, int(self.least), int(self.window)),
            jnp.array([now, last], last.dtype),
        )
