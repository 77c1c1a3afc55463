"""Nonmonotone line searches as optax transforms. Importing this module imports optax."""

from nmjax.minimization.optax_backtracking import (
    NonmonotoneLinesearchState,
    scale_by_nonmonotone_linesearch,
)
from nmjax.minimization.optax_line import SearchInfo
from nmjax.minimization.optax_minibatch import (
    PolyakLinesearchState,
    ponos,
    scale_by_polyak_linesearch,
)

__all__ = [
    "NonmonotoneLinesearchState",
    "PolyakLinesearchState",
    "SearchInfo",
    "ponos",
    "scale_by_nonmonotone_linesearch",
    "scale_by_polyak_linesearch",
]
