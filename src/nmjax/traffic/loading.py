"""The routes of a fleet as bushes, and the ways in which trips and values pass along them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.engine.bushes import Admission
from nmjax.traffic.engine.dial import Split
from nmjax.traffic.engine.team import Team


class Part(NamedTuple):
    """The routes of one block."""

    split: Split
    row: np.ndarray  # The pair of each end, among those of the fleet,
    fraction: Any  # and the share of that pair's trips which arrives there.


class Routes(NamedTuple):
    """The routes of one fleet. `rule` and `weight` give those of any other pair."""

    parts: list[Part]
    pairs: int
    rule: Admission
    weight: np.ndarray  # Of each arc: a route's share goes with exp(-weight).

    def choose(self, team: Team | None = None) -> np.ndarray:
        """Set the shares from `weight`. Return each pair's `-log(sum(exp(-weight)))`."""
        sums = np.full(self.pairs, np.inf)
        found = _each(team, lambda part: part.split.choose(self.weight), self.parts)
        for part, own in zip(self.parts, found, strict=True):
            sums[part.row] = own
        return sums

    def mean_along(self, values: np.ndarray, missing: float) -> np.ndarray:
        """For each pair, the sum of a value of the arcs, averaged over its trips."""
        means = np.full(self.pairs, missing)
        for split, row, fraction in self.parts:
            means[row] = 0
            np.add.at(means, row, fraction * split.means(values)[split.end])
        return means

    def load(self, trips: np.ndarray) -> np.ndarray:
        return self.carry(trips).flow

    def carry(self, trips: np.ndarray, team: Team | None = None) -> "Load":
        """Put each pair's trips on its routes."""

        def load(part: Part) -> tuple[np.ndarray, np.ndarray]:
            return part.split.load(part.fraction * trips[part.row], self.weight.size)

        found = _each(team, load, self.parts)
        flow = sum((own for own, _ in found), np.zeros(self.weight.size))
        return Load(self, flow, [through for _, through in found])


class Load(NamedTuple):
    """Trips on their routes."""

    routes: Routes
    flow: np.ndarray  # On each arc.
    through: list[np.ndarray]  # For each part, the flow through each state.

    def covariance(
        self, values: np.ndarray, slope: np.ndarray | None = None, team: Team | None = None
    ) -> np.ndarray:
        """The flow that leaves each arc as the weights rise by `values`; see `Split.covariance`."""

        def vary(index: int) -> np.ndarray:
            split, row, _ = self.routes.parts[index]
            own = None if slope is None else slope[row]
            return split.covariance(self.through[index], values, own)

        return sum(_each(team, vary, range(len(self.through))), np.zeros(values.size))


def _each(team: Team | None, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return team.run(lambda item, _: task(item), items) if team else list(map(task, items))
