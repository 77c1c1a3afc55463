"""Functions that are sparse combinations of a model's constraints."""

from typing import Any, NamedTuple

import numpy as np

from nmjax.ampl.evaluation import Rows
from nmjax.ampl.model import Model


class Combination(NamedTuple):
    """`weights @ constraints + offsets`."""

    weights: Any  # A SciPy matrix.
    offsets: np.ndarray

    def times(self, matrix: Any) -> "Combination":
        return Combination(matrix @ self.weights, matrix @ self.offsets)

    def function(self, model: Model) -> Rows | None:
        if not self.offsets.size:
            return None
        rows = picking(model.constraints, model.graph.constants.size)
        return Rows(model.graph, self.weights @ rows, self.offsets)


def picking(places: np.ndarray, width: int, weights: Any = 1.0) -> Any:
    """The sparse matrix whose k-th row has `weights[k]` at `places[k]`."""
    import scipy.sparse  # It is slow to load.

    entries = weights * np.ones(places.size), (np.arange(places.size), places)
    return scipy.sparse.csr_array(entries, (places.size, width))


def equalities(model: Model) -> tuple[np.ndarray, Combination]:
    """Which constraints they are, and their values less their right sides."""
    low, high = model.ranges
    places = np.flatnonzero((model.partners < 0) & (low == high) & np.isfinite(low))
    return places, Combination(picking(places, low.size), -low[places])


def inequalities(model: Model) -> Combination:
    """As values that must not be positive: those with upper bounds, then those with lower."""
    (low, high), ordinary = model.ranges, model.partners < 0
    ordinary[equalities(model)[0]] = False
    capped, floored = (np.flatnonzero(ordinary & v) for v in (high < np.inf, low > -np.inf))
    signs = np.repeat([1.0, -1.0], [capped.size, floored.size])
    weights = picking(np.append(capped, floored), low.size, signs)
    return Combination(weights, np.append(-high[capped], low[floored]))


def complements(model: Model) -> tuple[np.ndarray, Combination]:
    """The variables that are paired, and the constraints that are complementary to them."""
    places = np.flatnonzero(model.partners >= 0)
    weights = picking(places, model.partners.size)
    return model.partners[places], Combination(weights, np.zeros(places.size))
