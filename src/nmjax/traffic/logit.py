r"""Logit route choice: the stochastic user equilibrium on each origin's efficient routes.

The flows $v$ solve $v = L(t(v))$, where $L$ is Dial's loading at the times $t$. Newton's method
finds them, with a line search on the objective of Sheffi and Powell (1982).
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from nmjax.core.solution import Status
from nmjax.traffic.engine import costs
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.bushes import admission, grow_bushes
from nmjax.traffic.engine.compiler import NONE
from nmjax.traffic.engine.curve import appraise
from nmjax.traffic.engine.dial import Split
from nmjax.traffic.engine.loop import Limits, Round, verdict
from nmjax.traffic.engine.tariff import arc_delays
from nmjax.traffic.engine.team import Team
from nmjax.traffic.leaves import refuse
from nmjax.traffic.loading import Load, Part, Routes
from nmjax.traffic.model import Fleet, Model, link_times
from nmjax.traffic.options import option

# A link must lead away from the origin by this share of its cost (Leurent 1997). With 0, links
# between equally far nodes would come and go with the least change in a cost.
_PROGRESS = 0.01
_ROUNDING = 1e-13
_MOST_HALVINGS = 40
_PRODUCTS_PER_DIGIT = 300  # The most, for each digit that conjugate gradients are to gain.
_FORCING = 0.1  # The largest relative residual of a Newton step's linear system.
# A cold start begins with a dispersion of this over the mean cost of a trip. It is multiplied as
# soon as the flows are roughly right, which on the public networks saves up to half the work.
_FIRST_DISPERSION, _GROWTH, _ROUGH_GAP, _MOST_ROUGH_STEPS = 5.0, 3.0, 0.02, 10
_LEAST_COST = 1e-3  # As a share of the base cost. Below it, an elastic demand is held constant.


def efficient_routes(fleet: Fleet, delay: np.ndarray, team: Team) -> Routes:
    """The routes of which each link leads away from the origin, or else lies on no cycle."""
    hierarchy, cost = fleet.tariff.hierarchy, (fleet.tariff.fixed + delay).clip(0)
    nodes = hierarchy.up.node.size
    tail, head, is_open = hierarchy.tail[: cost.size], hierarchy.head[: cost.size], cost < np.inf
    graph = coo_array((cost[is_open] + 1, (tail[is_open], head[is_open])), (nodes, nodes))
    _, component = connected_components(graph, connection="strong")
    allowance = np.where(component[tail] == component[head], (1 - _PROGRESS) * cost, np.inf)
    rule = admission(hierarchy, cost, _ROUNDING, allowance)

    def part(block: Block, space: Any) -> Part:
        bushes, ends, _ = grow_bushes(rule, block.pairs)
        return Part(Split.of(bushes, ends[ends != NONE]), block.rows[ends != NONE], 1.0)

    return Routes(team.run(part, fleet.blocks), fleet.keys.size, rule, np.zeros(cost.size))


class _Choice(NamedTuple):
    """What one fleet chooses at given costs."""

    load: Load
    logsum: np.ndarray
    trips: np.ndarray
    slope: np.ndarray | None  # Of an elastic demand, in trips for each unit of weight.
    objective: float


class _Point(NamedTuple):
    flow: np.ndarray
    excess: np.ndarray  # Of the loading over the flow.
    gap: float
    objective: float  # It rises towards the equilibrium, where it equals that of Fisk (1980).
    rounding: float  # Its error.


class Logit:
    """The `routes` of each fleet, with their shares at the links' present flows."""

    def __init__(self, model: Model, dispersion: float, reference: Any, team: Team) -> None:
        """The efficient routes are those at the links' `reference` times, or on empty links."""
        self._model, self.dispersion = model, dispersion
        fixed, empty = link_times(model.network, marginal=False)
        delay = model.graph.to_arcs(empty.delay if reference is None else reference - fixed)
        self.routes = [efficient_routes(fleet, delay, team) for fleet in model.fleets]
        self._products = self._loadings = 0

    def iterate(
        self, flow: np.ndarray | None, limits: Limits, report: Callable[[Round], None], team: Team
    ) -> tuple[Status, list[Round]]:
        """Take Newton steps from `flow` until a limit is met."""
        history: list[Round] = []
        self._is_elastic = False
        flow = self._rough_flow(limits, team) if flow is None else flow
        self._is_elastic = True
        point = self._evaluate(flow, team)
        while True:
            counts = self._products, self._loadings
            history.append(Round(point.gap, point.objective, time.perf_counter(), *counts))
            report(history[-1])
            if (status := verdict(history, limits, sense=-1)) is not None:
                self._publish(status)
                return status, history
            point = self._step(point, max(point.gap**0.5, 0.1 * limits.gap / point.gap), team)

    def _rough_flow(self, limits: Limits, team: Team) -> np.ndarray:
        """A start, by continuation in the dispersion, with the demand held at its base."""
        flow, goal = np.zeros(self._model.links.flow.size), self.dispersion
        fleets = self._model.fleets
        trips = sum(fleet.trips.sum() for fleet in fleets)
        spent = sum(f.trips @ np.nan_to_num(f.of_blocks("shortest"), posinf=0) for f in fleets)
        self.dispersion = _FIRST_DISPERSION * trips / spent if 0 < spent < np.inf else goal
        while self.dispersion < goal and time.perf_counter() < limits.deadline:
            point = self._evaluate(flow, team)
            for _ in range(min(_MOST_ROUGH_STEPS, limits.max_rounds)):
                if point.gap > _ROUGH_GAP and time.perf_counter() < limits.deadline:
                    point = self._step(point, _FORCING, team)
            flow, self.dispersion = point.flow, _GROWTH * self.dispersion
        self.dispersion = goal
        return flow

    def _step(self, point: _Point, tolerance: float, team: Team) -> _Point:
        step, _ = self.respond(point.excess, min(tolerance, _FORCING), team)
        slope = (self._model.links.slope * point.excess) @ step
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = self._evaluate(np.maximum(point.flow + length * step, 0), team)
            if trial.objective >= point.objective - point.rounding + 1e-4 * length * slope:
                break
        return trial

    def respond(
        self, change: np.ndarray, tolerance: float, team: Team | None = None, elastic: bool = True
    ) -> tuple[np.ndarray, bool]:
        """The change in the flows that follows from one in the loading; and whether it was found.

        It is $(I + H D)^{-1}$ times that, with $H$ the fall of the loading with cost and $D$ the
        slopes. Conjugate gradients solve the symmetric form $I + D^{1/2} H D^{1/2}$.
        """
        graph, links = self._model.graph, self._model.links
        root = np.sqrt(links.slope)

        def fall(cost: np.ndarray) -> np.ndarray:
            self._products += 1
            values, lost = graph.to_arcs(self.dispersion * cost), np.zeros(graph.link.size)
            for choice in self._choices:
                lost += choice.load.covariance(values, choice.slope if elastic else None, team)
            return graph.to_links(lost)

        matrix = LinearOperator((root.size,) * 2, lambda y: y + root * fall(root * y), dtype=float)
        most = int(-_PRODUCTS_PER_DIGIT * np.log10(tolerance))
        solved, failure = cg(matrix, root * change, rtol=tolerance, maxiter=most)
        # The solution's error is magnified by H on steep links, and by the division on flat ones.
        is_steep = self.dispersion * links.slope * links.flow > 1
        step = np.divide(solved, root, out=change - fall(root * solved), where=is_steep)
        return step, not failure

    def _evaluate(self, flow: np.ndarray, team: Team) -> _Point:
        """Set the links' flows, and let the trips choose at their costs."""
        model = self._model
        costs.set_flows(model.links, flow)
        self._loadings += 1
        both = zip(model.fleets, self.routes, strict=True)
        self._choices = [self._choose(fleet, routes, team) for fleet, routes in both]
        terms = np.array([-costs.externality(model.links), *(c.objective for c in self._choices)])
        loaded = model.graph.to_links(np.sum([choice.load.flow for choice in self._choices], 0))
        gap = float(np.abs(loaded - flow).sum() / (loaded.sum() or 1))
        return _Point(flow, loaded - flow, gap, float(terms.sum()), _ROUNDING * np.abs(terms).sum())

    def _choose(self, fleet: Fleet, routes: Routes, team: Team) -> _Choice:
        tariff, curve = fleet.tariff, fleet.curve
        cost = tariff.fixed + arc_delays(tariff, self._model.links.delay)
        routes.weight[:] = self.dispersion * cost
        logsum = routes.choose(team) / self.dispersion
        trips, slope, benefit = fleet.trips, None, 0.0
        if curve is not None and self._is_elastic:
            cost = np.where(logsum == 0, 0, np.maximum(logsum, _LEAST_COST * curve.base_cost))
            trips = curve.at(cost)
            slope = curve.slope(trips, cost) * (cost == logsum) / self.dispersion
            _, benefit = appraise(curve, trips, cost)
        objective = trips @ np.where(logsum == np.inf, 0, logsum) - benefit
        return _Choice(routes.carry(trips, team), logsum, trips, slope, objective)

    def _publish(self, status: Status) -> None:
        """Leave the flows, trips and costs where a deterministic solve leaves its own."""
        for fleet, choice in zip(self._model.fleets, self._choices, strict=True):
            load, logsum, trips, slope, _ = choice
            if fleet.curve is not None and status == Status.SUCCESS:
                is_held = (slope == 0) & (fleet.curve.slope(trips, np.abs(logsum)) > 0)
                cure = f"An elastic pair needs a cost well above 0. Raise {option('logit')}."
                refuse(is_held, fleet.members[0].demand._pairs.describe, "the logsum", logsum, cure)
            fleet.tariff.flow[:], fleet.trips[:] = load.flow, trips
            for block in fleet.blocks:
                block.pairs.shortest[:] = logsum[block.rows]
