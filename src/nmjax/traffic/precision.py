"""Networks in float32, where a `b` of 1e-48 is zero and a flow to the power 16 is infinite.

Published networks have such links: their capacity is 1, and `b` makes up for it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SMALLEST = float(np.finfo(np.float32).tiny)
_SMALL = 1e-15
_LARGEST_SHIFT = 40.0


def is_single() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float32


class FaintValues:
    """The values of `b` that float32 cannot hold. As static data they survive `jax.jit`."""

    def __init__(self, b: Any) -> None:
        known = b if isinstance(b, np.ndarray) else np.zeros(0)
        self.links = np.flatnonzero((known > 0) & (known < _SMALLEST))
        self.logarithms = np.log(known[self.links])

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        # In float64 they are never read, so they must not tell two networks' structures apart.
        return isinstance(other, FaintValues) and (
            not is_single()
            or (
                np.array_equal(self.links, other.links)
                and np.array_equal(self.logarithms, other.logarithms)
            )
        )

    def __repr__(self) -> str:
        return f"FaintValues({self.links.size})"


def in_range(
    faint: FaintValues, is_bpr: np.ndarray, capacity: Any, b: Any, power: Any
) -> tuple[Any, Any]:
    """A capacity and a `b` of ordinary size that give the same BPR function."""
    remembered = np.zeros(is_bpr.size)
    remembered[faint.links] = faint.logarithms
    b = jnp.asarray(b, float)
    is_lost = (remembered < 0) & (b >= 0) & (b < _SMALLEST)
    is_small = (b >= _SMALLEST) & (b < _SMALL)
    moved = (is_lost | is_small) & is_bpr & (power > 0)
    log_b = jnp.where(is_lost, remembered, jnp.log(jnp.where(is_small, b, 1)))
    shift = jnp.where(moved, jnp.minimum(-log_b / jnp.where(moved, power, 1), _LARGEST_SHIFT), 0)
    shift = jax.lax.stop_gradient(shift)  # Any shift gives the same function.
    return capacity * jnp.exp(shift), jnp.where(moved, jnp.exp(log_b + power * shift), b)
