"""What `assign` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nmjax.core.solution import Status
from nmjax.traffic import routes, skims
from nmjax.traffic.checks import link_positions
from nmjax.traffic.demand import Demand
from nmjax.traffic.ids import listing
from nmjax.traffic.loading import Load, Routes
from nmjax.traffic.logit import Logit
from nmjax.traffic.model import Model
from nmjax.traffic.network import Network
from nmjax.traffic.options import option, speaks_python
from nmjax.traffic.proportional import Proportional
from nmjax.traffic.routes import PathFlows, SelectLink, TurnFlows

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
    """Flow shifts so far. Under logit, steps of conjugate gradients."""
    evaluations: np.ndarray
    """Trial steps so far. Each evaluates the links on which two paths differ, or loads all."""


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """The result of `assign`. All numbers are float64 NumPy values.

    With several classes, "the demand" is the pairs of one class after those of another.
    Whatever depends on route flows comes from the proportional ones, which are found when first
    needed, or else from those of logit route choice.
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
    Otherwise, under logit, it is the logsum: `-log(sum(exp(-logit * cost))) / logit`.
    """
    relative_gap: float
    """One minus the cost of all trips on shortest routes over their present cost.

    At a system optimum, both are marginal costs. The manual gives the gaps of elastic demand and
    of logit route choice.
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
    trips: np.ndarray = field(kw_only=True)
    """The trips of each pair: those of the demand, unless it is elastic."""
    _model: Model = field(kw_only=True)
    _logit: Logit | None = field(kw_only=True)
    _threads: int | None = field(kw_only=True)

    @cached_property
    def _proportional(self) -> Proportional:
        return Proportional(self._model, self.relative_gap)

    @property
    def _routes(self) -> list[Routes]:
        return (self._logit or self._proportional).routes

    @cached_property
    def _loads(self) -> list[Load]:
        """Each class's car units on its routes."""
        return [
            self._routes[self._model.fleet_of(name)].carry(
                fleet.trips_of(member, member.pce * fleet.vehicles(member))
            )
            for name, (fleet, member) in self._model.classes.items()
        ]

    @property
    def class_flow(self) -> dict[str, np.ndarray]:
        """For each class, its vehicles on each link. A demand without a name is `"car"`."""
        classes, units = self._model.classes.items(), [self.flow]
        if len(classes) > 1:
            units = [self._model.graph.to_links(load.flow) for load in self._loads]
        return {name: own / each.pce for (name, (_, each)), own in zip(classes, units, strict=True)}

    @property
    def turn_flow(self) -> np.ndarray:
        """The car units that make each of `network.turns`."""
        graph = self._model.graph
        loads = self._loads if graph.num_turns else []
        return sum((graph.to_turns(load.flow) for load in loads), np.zeros(graph.num_turns))

    @property
    def network(self) -> Network:
        """The network that was assigned."""
        return self._model.network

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
        total, model = np.sum(self.flow * self.time), self._model
        for members, tariff, *_ in model.fleets:
            charge = model.graph.to_arcs(members[0].charge, model.network.turn_penalty)
            total += np.sum(tariff.flow * np.where(tariff.flow > 0, charge, 0))
        return float(total)

    @property
    def class_od_cost(self) -> dict[str, np.ndarray]:
        """For each class, its part of `od_cost`."""
        return self._by_class(self.od_cost)

    @property
    def class_trips(self) -> dict[str, np.ndarray]:
        """For each class, its part of `trips`."""
        return self._by_class(self.trips)

    def _by_class(self, pairs: np.ndarray) -> dict[str, np.ndarray]:
        sizes = [member.demand.num_pairs for _, member in self._model.classes.values()]
        return dict(zip(self._model.classes, np.split(pairs, np.cumsum(sizes)[:-1]), strict=True))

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
        """A matrix from each of `zones` to each: the least cost, or a mean over the routes taken.

        Under logit the cost is the logsum, as in `od_cost`. Pairs with no route get `inf`.

        Args:
            values: `"cost"`, `"time"`, `"distance"` or `"toll"`, or one number for each link.
                Cost and time include turn penalties.
            vehicle_class: Whose routes to follow; needed if there are several classes.
        """
        model, classes, name = self._model, self._model.classes, vehicle_class
        if name is None and len(classes) == 1:
            [name] = classes
        if name not in classes:
            raise ValueError(f"`vehicle_class` must be one of {listing(classes)}, not {name!r}.")
        summed, logit = skims.arc_values(model, self.time, values), self._logit
        if summed is None and (logit is None or model.links.marginal):
            return skims.skim(model, skims.least_cost(model, name, self.time), self._threads)
        fill = skims.along(self._routes[model.fleet_of(name)], summed)
        matrix = skims.skim(model, fill, self._threads)
        return matrix / logit.dispersion if logit and summed is None else matrix

    def turns(self) -> TurnFlows:
        """The flow from link to link at every junction, whether or not the network lists turns."""
        return routes.turn_flows(self._model, self._routes)

    def paths(self, least_share: float = 0.0) -> PathFlows:
        """The paths that carry more than `least_share` of their pair's trips."""
        if not 0 <= least_share < 1:
            raise ValueError(f"`least_share` must be from 0 to below 1, not {least_share!r}.")
        return routes.path_flows(self._model, self._routes, self.time, float(least_share))

    def select_link(self, links: int | Sequence[int] | np.ndarray) -> SelectLink:
        """Find where the trips on a link come from and go to.

        Args:
            links: A link's position, as from `network.link_index`. Given several, such as a
                screenline, a trip counts once if it uses any of them.
        """
        positions = link_positions(self.network, links, "links")
        return routes.select_link(self._model, self._routes, positions)

    def __repr__(self) -> str:
        return f"Assignment({self.status.name}: {self.message} objective={self.objective:.12g})"
