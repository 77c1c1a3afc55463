"""The demand function of each pair: `trips * (cost / base_cost) ** elasticity`."""

import math
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import inlined, kernel


class Curve(NamedTuple):
    """A pair keeps its `trips` where its cost is 0 or infinite."""

    trips: Any
    elasticity: Any
    base_cost: Any

    @classmethod
    def of(cls, trips: Any, elasticity: Any, base_cost: Any, xp: Any = np) -> "Curve":
        """In the array library `xp`. A base cost of 0 or infinity keeps the trips too."""
        responds = (base_cost > 0) & (base_cost < np.inf)
        return cls(trips, xp.where(responds, elasticity, 0), xp.where(responds, base_cost, 1))

    def take(self, rows: np.ndarray) -> "Curve":
        return Curve(*(values[rows] for values in self))

    def at(self, cost: Any, xp: Any = np) -> Any:
        cost = xp.where((cost > 0) & (cost < np.inf), cost, self.base_cost)
        return self.trips * (cost / self.base_cost) ** self.elasticity

    def slope(self, trips: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """How many trips each pair loses for a unit of cost, at a point of its curve."""
        return np.divide(-self.elasticity * trips, cost, out=np.zeros(cost.size), where=cost > 0)


@inlined
def demanded(curve: Curve, pair: int, cost: float) -> float:
    """`Curve.at` for kernels, at a cost above 0."""
    log_ratio = math.log(cost / curve.base_cost[pair])
    return curve.trips[pair] * math.exp(curve.elasticity[pair] * log_ratio)


@kernel
def appraise(curve: Curve, trips: np.ndarray, cost: np.ndarray) -> tuple[float, float]:
    """The cost of the trips that are too many or too few, and the benefit of all trips.

    The benefit is the integral of the inverse function, from the base to these trips.
    """
    imbalance, benefit = 0.0, 0.0
    for pair in range(trips.size):
        if 0 < cost[pair] < np.inf:
            imbalance += cost[pair] * abs(demanded(curve, pair, cost[pair]) - trips[pair])
        if trips[pair] != curve.trips[pair]:
            log, power = math.log(trips[pair] / curve.trips[pair]), 1 + 1 / curve.elasticity[pair]
            area = math.expm1(power * log) / power if power else log
            benefit += curve.trips[pair] * curve.base_cost[pair] * area
    return imbalance, benefit
