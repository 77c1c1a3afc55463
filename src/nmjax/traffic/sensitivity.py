r"""How the equilibrium responds to small changes in costs and demand.

Let the columns of $N$ be the exchanges: the differences between equally dear routes. With $D$ the
slopes of the delays, those routes stay equally dear if a cost change $a$ moves the flows by $-S a$,
where $S = N (N^T D N)^+ N^T$. New trips first follow the shares of their pair's paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres, lsqr

from nmjax.traffic.exchanges import find_exchanges
from nmjax.traffic.loading import Load
from nmjax.traffic.model import Model
from nmjax.traffic.result import Assignment

_TOLERANCE, _OUTER_TOLERANCE = 1e-11, 1e-8
_ITERATIONS_PER_UNKNOWN = 50
_OUT_OF_ITERATIONS = 7  # LSQR's code.


class Change(NamedTuple):
    """Changes in costs and trips; or the response to them, in flows and in the pairs' costs.

    Flows and trips are in car units.
    """

    links: np.ndarray  # A row for each class.
    turns: np.ndarray
    pairs: np.ndarray  # Those of one class after those of another.


class Sensitivity:
    """The linear map from a `Change` to its response.

    Only with `by_class` are the flows of classes and turns the proportional ones. Their sum on each
    link is the same either way.
    """

    def __init__(self, result: Assignment, by_class: bool = False) -> None:
        model, logit = result._model, result._logit
        self._respond = (
            _Deterministic(model, result.relative_gap) if logit is None else _Logit(result)
        )
        self._sharing = _Sharing(result) if by_class and logit is None else None
        slopes = []
        for fleet, member in model.classes.values():
            slopes.append(np.zeros(member.demand.num_pairs))
            if fleet.curve is not None:
                slopes[-1] = fleet.curve.slope(fleet.trips, fleet.of_blocks("shortest"))
        self._demand_slope = np.concatenate(slopes)

    def __call__(self, change: Change, *, transposed: bool = False) -> Change:
        response = self._with_trips_given(change, transposed)
        if not self._demand_slope.any():
            return response
        # Elastic trips respond to the costs of their pairs, which respond to the trips in turn.
        root, none = np.sqrt(self._demand_slope), Change(*map(np.zeros_like, change))

        def product(x: np.ndarray) -> np.ndarray:
            return x + root * self._respond(none._replace(pairs=root * x), transposed).pairs

        matrix = LinearOperator((root.size,) * 2, product, dtype=float)
        lost, failure = gmres(matrix, root * response.pairs, rtol=_OUTER_TOLERANCE, maxiter=20)
        trips = change.pairs - root * (np.nan if failure else lost)
        return self._with_trips_given(change._replace(pairs=trips), transposed)

    def _with_trips_given(self, change: Change, transposed: bool) -> Change:
        if self._sharing is None:
            return self._respond(change, transposed)
        if transposed:
            by_flow, by_trips = self._sharing.transposed(change)
            links = np.broadcast_to(by_flow, change.links.shape)
            response = self._respond(Change(links, 0 * change.turns, change.pairs), True)
            return response._replace(pairs=response.pairs + by_trips)
        flow, _, pair_costs = self._respond(change, False)
        return Change(*self._sharing(flow.sum(axis=0), change.pairs), pair_costs)


def _by_class(model: Model, pairs: np.ndarray) -> list[np.ndarray]:
    """From a number for each row of each class's demand to one for each pair of its fleet."""
    classes = model.classes.values()
    parts = np.split(pairs, np.cumsum([member.demand.num_pairs for _, member in classes])[:-1])
    return [
        fleet.trips_of(member, own) for (fleet, member), own in zip(classes, parts, strict=True)
    ]


class _Deterministic:
    """With one class this is the Hessian of the optimal objective.

    With several it is symmetric but for one thing: the costs of the class that dominates an
    exchange decide how much flow moves, and all classes that are routed with it move in proportion.
    """

    def __init__(self, model: Model, gap: float) -> None:
        self._model, self._slope = model, model.links.slope
        links, turns, self._deciding, self._moving = find_exchanges(model, gap)
        # Each exchange is scaled to unit curvature.
        unit = (abs(links) @ self._slope)[:, None] ** -0.5
        self._links, self._turns = csr_array(links * unit), csr_array(turns * unit)
        steep = np.flatnonzero((abs(links).sum(axis=0) > 0) & (self._slope > 0))
        rows = csr_array(self._links[:, steep] * np.sqrt(self._slope[steep]))
        self._root = LinearOperator(rows.shape, rows.dot, rows.T.tocsr().dot, dtype=float)

    def __call__(self, change: Change, transposed: bool) -> Change:
        graph, classes = self._model.graph, list(self._model.classes.values())
        flow, turn_flow = np.zeros(change.links.shape), np.zeros(change.turns.size)
        for index, trips in enumerate(_by_class(self._model, change.pairs)):
            if trips.any():
                load = classes[index][0].load(trips)
                flow[index] = graph.to_links(load)
                turn_flow += graph.to_turns(load)

        reads, writes = (self._deciding, self._moving)[:: -1 if transposed else 1]
        cost = change.links + self._slope * flow.sum(axis=0)
        imbalance = np.sum(reads * (self._links @ cost.T), axis=1) + self._turns @ change.turns
        shift = self._solve(imbalance)
        flow -= (self._links.T @ (writes * shift[:, None])).T
        turn_flow -= self._turns.T @ shift

        cost = change.links + self._slope * flow.sum(axis=0)
        pair_costs = [
            fleet.mean_along(graph.to_arcs(own, change.turns), missing=0.0)[member.pairs]
            for own, (fleet, member) in zip(cost, classes, strict=True)
        ]
        return Change(flow, turn_flow, np.concatenate(pair_costs))

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by $(N^T D N)^+$; NaN if that does not converge.

        With $R R^T = N^T D N$, the pseudo-inverse is two least-squares problems. Unlike conjugate
        gradients, they stay finite where links of constant cost make the system inconsistent.
        """
        size = np.abs(vector).max(initial=0)
        if not 0 < size < np.inf:
            return np.full(vector.size, 0.0 if size == 0 else np.nan)
        solved, limit = vector / size, 1000 + _ITERATIONS_PER_UNKNOWN * vector.size
        for matrix in self._root, self._root.H:
            solved, ending, *_ = lsqr(matrix, solved, 0, _TOLERANCE, _TOLERANCE, 0, limit)
            if ending == _OUT_OF_ITERATIONS:
                return np.full(vector.size, np.nan)
        return solved * size


class _Classes:
    """Each class's trips on its routes."""

    def __init__(self, result: Assignment) -> None:
        self._model, self._graph, self._loads = result._model, result._model.graph, result._loads

    def _loaded(self, pairs: np.ndarray) -> list[np.ndarray]:
        both = zip(self._loads, _by_class(self._model, pairs), strict=True)
        return [load.routes.load(trips).flow for load, trips in both]

    def _means(self, values: list[np.ndarray]) -> np.ndarray:
        rows = zip(self._loads, values, self._model.classes.values(), strict=True)
        return np.concatenate([x.routes.mean_along(own, 0.0)[m.pairs] for x, own, (_, m) in rows])

    def _on_links_and_turns(self, arcs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return np.array([*map(self._graph.to_links, arcs)]), self._graph.to_turns(np.sum(arcs, 0))


class _Logit(_Classes):
    """A symmetric map: the loading responds to costs and trips, and the costs to the loading."""

    def __init__(self, result: Assignment) -> None:
        super().__init__(result)
        assert result._logit is not None
        self._logit = result._logit

    def __call__(self, change: Change, transposed: bool) -> Change:
        loaded = self._loaded(change.pairs)

        def respond(delay: np.ndarray | float) -> tuple[list[np.ndarray], list[np.ndarray]]:
            costs = [self._graph.to_arcs(own + delay, change.turns) for own in change.links]
            rows = zip(loaded, self._loads, costs, strict=True)
            return [x - self._logit.dispersion * load.covariance(a) for x, load, a in rows], costs

        direct = self._graph.to_links(np.sum(respond(0.0)[0], axis=0))
        flow, converged = self._logit.respond(direct, _TOLERANCE, elastic=False)
        arcs, costs = respond(self._model.links.slope * flow if converged else np.nan)
        return Change(*self._on_links_and_turns(arcs), self._means(costs))


class _Sharing(_Classes):
    """How the proportional flows of classes and turns follow from those of links and pairs."""

    def __init__(self, result: Assignment) -> None:
        super().__init__(result)
        self._fall = result._proportional.solve
        # On routes that are only coming into use, the classes keep their shares of each link.
        flows = self._on_links_and_turns([load.flow for load in self._loads])[0] + 1e-300
        self._shares = flows / flows.sum(axis=0)

    def __call__(self, flow: np.ndarray, trips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arcs = self._loaded(trips)
        fall = self._graph.to_arcs(self._fall(flow - self._graph.to_links(np.sum(arcs, axis=0))))
        arcs = [x + load.covariance(fall) for x, load in zip(arcs, self._loads, strict=True)]
        links, turns = self._on_links_and_turns(arcs)
        return links + self._shares * (flow - links.sum(axis=0)), turns

    def transposed(self, change: Change) -> tuple[np.ndarray, np.ndarray]:
        mean = np.sum(self._shares * change.links, axis=0)
        values = [self._graph.to_arcs(own - mean, change.turns) for own in change.links]
        moved = np.sum([*map(Load.covariance, self._loads, values)], axis=0)
        fall = self._fall(self._graph.to_links(moved))
        return mean + fall, self._means([own - self._graph.to_arcs(fall) for own in values])
