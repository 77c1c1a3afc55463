"""What `assign` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nmjax.core.solution import Status
from nmjax.traffic import routes
from nmjax.traffic.demand import Demand
from nmjax.traffic.model import Model
from nmjax.traffic.options import option, speaks_python
from nmjax.traffic.routes import PathFlows, SelectLink, TurnFlows
from nmjax.traffic.skims import skim

_LIMITS = {Status.MAX_STEPS: "max_rounds", Status.TIME_LIMIT: "time_limit"}
_ADVICE = {
    Status.STALLED: "It no longer falls. Gaps below about 1e-15 are lost in rounding.",
    Status.NONFINITE: "Link costs overflowed. Check the powers, and the unit of the capacities.",
}


class AssignmentHistory(NamedTuple):
    """One entry for the starting flows, and one after each round."""

    relative_gap: np.ndarray
    objective: np.ndarray
    seconds: np.ndarray
    """Time since the call began."""
    steps: np.ndarray
    """Flow shifts so far."""
    evaluations: np.ndarray
    """Trial steps so far. Each evaluates the links on which two paths differ."""


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """The result of `assign`. All numbers are float64 NumPy values.

    With several classes, "the demand" is the pairs of one class after those of another.
    """

    flow: np.ndarray
    """The flow on each link in car units, in the network's order."""
    cost: np.ndarray
    """Each link's cost at that flow, with its weighted toll and length.

    With several classes the weights are the network's.
    """
    od_cost: np.ndarray
    """The cost of each pair's shortest route, in the order of the demand; `inf` if it has none.

    At a system optimum, where a pair's routes differ in cost, it is the mean over its trips.
    """
    relative_gap: float
    """One minus the cost of all trips on shortest routes over their present cost.

    At a system optimum, both are marginal costs.
    """
    objective: float
    """What was minimised: the Beckmann objective, or the total cost for a system optimum."""
    status: Status
    """Why the solve ended."""
    history: AssignmentHistory
    """The course of the solve."""
    skipped: Demand
    """The pairs that have trips but no route, which `skip_unroutable=True` left out."""
    time: np.ndarray = field(kw_only=True)
    """Each link's travel time at that flow."""
    turn_flow: np.ndarray = field(kw_only=True)
    """The car units that make each of `network.turns`."""
    class_flow: dict[str, np.ndarray] = field(kw_only=True)
    """For each class, its vehicles on each link. A demand without a name is the class `"car"`."""
    _model: Model = field(kw_only=True)
    _threads: int | None = field(kw_only=True)

    @property
    def success(self) -> bool:
        """Whether the relative gap at `flow` is within the one asked for."""
        return self.status == Status.SUCCESS

    @property
    def rounds(self) -> int:
        """The number of rounds, each of shortest paths followed by flow shifts."""
        return self.history.relative_gap.size - 1

    @property
    def total_cost(self) -> float:
        """The cost of all car units together: their total travel time, if only time counts."""
        total = np.sum(self.flow * self.time)
        for name, (_, member) in self._model.classes.items():
            total += member.pce * np.sum(self.class_flow[name] * member.charge)
        if (penalty := self._model.network.turn_penalty) is not None:
            total += np.sum(self.turn_flow * np.where(self.turn_flow > 0, penalty, 0))
        return float(total)

    @property
    def class_od_cost(self) -> dict[str, np.ndarray]:
        """For each class, its part of `od_cost`."""
        sizes = [member.demand.num_pairs for _, member in self._model.classes.values()]
        parts = np.split(self.od_cost, np.cumsum(sizes)[:-1])
        return dict(zip(self._model.classes, parts, strict=True))

    @property
    def zones(self) -> np.ndarray:
        """The sorted ids of a skim's rows and columns: the network's zones and the demand's."""
        return self._model.places.zone_ids

    @property
    def message(self) -> str:
        """The outcome in words, and after a failure what to try."""
        state = f"relative gap {self.relative_gap:.2e} after {self.rounds} rounds"
        text = f"Reached {state}." if self.success else f"Stopped at {state}. {self._advice()}"
        if self.skipped.num_pairs:
            text += (
                f" Skipped {self.skipped.trips.sum():,.6g} trips with no route"
                f" (pairs: {self.skipped.num_pairs:,})."
            )
        return text

    def _advice(self) -> str:
        if self.status not in _LIMITS:
            return _ADVICE[self.status]
        resume = ", or pass this result as `warm_start` to go on" if speaks_python() else ""
        return f"Raise {option(_LIMITS[self.status])}{resume}."

    def skim(self, values: Any = "cost", *, vehicle_class: str | None = None) -> np.ndarray:
        """A matrix from each of `zones` to each: the least cost, or a sum along those routes.

        Pairs with no route get `inf`. Where routes tie, every skim follows the same one.

        Args:
            values: `"cost"`, `"time"`, `"distance"` or `"toll"`, or one number for each link.
                Cost and time include turn penalties.
            vehicle_class: Whose routes to follow; needed if there are several classes.
        """
        return skim(self._model, self.time, values, vehicle_class, self._threads)

    def turns(self) -> TurnFlows:
        """The flow from link to link at every junction, whether or not the network lists turns.

        Like path flows, the answer may be one of several that fit the link flows.
        """
        return routes.turn_flows(self._model)

    def paths(self) -> PathFlows:
        """The paths that carry flow. Other path flows may give the same link flows."""
        return routes.path_flows(self._model, self.time)

    def select_link(self, links: int | Sequence[int] | np.ndarray) -> SelectLink:
        """Find where the trips on a link come from and go to.

        Like path flows, the answer is one of several that fit the link flows.

        Args:
            links: A link's position, as from `network.link_index`. Given several, such as a
                screenline, a trip counts once if it uses any of them.
        """
        positions = np.ravel(links)
        if positions.dtype.kind not in "iu" or np.any(
            (positions < 0) | (positions >= self.flow.size)
        ):
            raise ValueError(
                f"`links` must be positions from 0 to {self.flow.size - 1}, not {links!r}. "
                "`network.link_index(from_node, to_node)` finds a link's position."
            )
        return routes.select_link(self._model, positions)

    def __repr__(self) -> str:
        return f"Assignment({self.status.name}: {self.message} objective={self.objective:.12g})"
