r"""How the equilibrium responds to small changes in costs and demand.

Let the columns of $N$ be the exchanges: the differences between equally dear routes. With $D$ the
slopes of the delays, those routes stay equally dear if a cost change $a$ moves the flows by $-S a$,
where $S = N (N^T D N)^+ N^T$. New trips first follow the shares of their pair's paths.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from nmjax.traffic.exchanges import find_exchanges
from nmjax.traffic.loading import Load
from nmjax.traffic.result import Assignment

_TOLERANCE, _OUTER_TOLERANCE, _MOST_OUTER_STEPS = 1e-11, 1e-8, 500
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
        self._respond = _Logit(result) if result._logit else _Deterministic(result)
        self._sharing = _Sharing(result) if by_class and not result._logit else None
        slopes = []
        for fleet, member in result._model.classes.values():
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
            return x + root * self._respond(none._replace(pairs=root * x)).pairs

        matrix = LinearOperator((root.size,) * 2, product, dtype=float)
        options = {"rtol": _OUTER_TOLERANCE, "maxiter": _MOST_OUTER_STEPS}
        lost, failure = cg(matrix, root * response.pairs, **options)
        trips = change.pairs - root * (np.nan if failure else lost)
        return self._with_trips_given(change._replace(pairs=trips), transposed)

    def _with_trips_given(self, change: Change, transposed: bool) -> Change:
        if self._sharing is None:
            return self._respond(change)  # That map is symmetric.
        if transposed:
            by_flow, by_trips = self._sharing.transposed(change)
            links = np.broadcast_to(by_flow, change.links.shape)
            response = self._respond(Change(links, 0 * change.turns, change.pairs))
            return response._replace(pairs=response.pairs + by_trips)
        flow, _, pair_costs = self._respond(change)
        return Change(*self._sharing(flow.sum(axis=0), change.pairs), pair_costs)


class _Classes:
    """Each class with its `routes`: the solver's own paths, or bushes."""

    def __init__(self, result: Assignment, routes: list[Any]) -> None:
        self._result = result
        self._graph, self._slope = result._model.graph, result._model.links.slope
        self._classes = [*zip(routes, result._model.classes.values(), strict=True)]

    def _loaded(self, pairs: np.ndarray) -> list[np.ndarray]:
        """Each class's flow on the arcs, of some trips for each row of its demand."""
        rows = zip(self._classes, self._result._by_class(pairs).values(), strict=True)
        return [routes.load(fleet.trips_of(member, own)) for (routes, (fleet, member)), own in rows]

    def _means(self, values: list[np.ndarray]) -> np.ndarray:
        rows = zip(self._classes, values, strict=True)
        return np.concatenate([x.mean_along(own, 0.0)[each.pairs] for (x, (_, each)), own in rows])

    def _on_links_and_turns(self, arcs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return np.array([*map(self._graph.to_links, arcs)]), self._graph.to_turns(np.sum(arcs, 0))

    def _costs(self, change: Change, flow: Any) -> list[np.ndarray]:
        """Each class's change in the arcs' costs, if the links' flows change too."""
        return [self._graph.to_arcs(own + self._slope * flow, change.turns) for own in change.links]


class _Deterministic(_Classes):
    """With one class this is the Hessian of the optimal objective.

    With several, the costs of the class that dominates an exchange decide how much flow moves.
    """

    def __init__(self, result: Assignment) -> None:
        super().__init__(result, [fleet for fleet, _ in result._model.classes.values()])
        links, turns, self._deciding = find_exchanges(result._model, result.relative_gap)
        # Each exchange is scaled to unit curvature.
        unit = (abs(links) @ self._slope)[:, None] ** -0.5
        self._links, self._turns = csr_array(links * unit), csr_array(turns * unit)
        steep = np.flatnonzero((abs(links).sum(axis=0) > 0) & (self._slope > 0))
        rows = csr_array(self._links[:, steep] * np.sqrt(self._slope[steep]))
        self._root = LinearOperator(rows.shape, rows.dot, rows.T.tocsr().dot, dtype=float)

    def __call__(self, change: Change) -> Change:
        flow, turn_flow = self._on_links_and_turns(self._loaded(change.pairs))
        cost = self._links @ (change.links + self._slope * flow.sum(axis=0)).T
        shift = self._solve(np.sum(self._deciding * cost, axis=1) + self._turns @ change.turns)
        flow -= (self._links.T @ (self._deciding * shift[:, None])).T
        pair_costs = self._means(self._costs(change, flow.sum(axis=0)))
        return Change(flow, turn_flow - self._turns.T @ shift, pair_costs)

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


class _Logit(_Classes):
    """The loading responds to costs and trips, and the costs to the loading."""

    def __init__(self, result: Assignment) -> None:
        super().__init__(result, [load.routes for load in result._loads])

    def __call__(self, change: Change) -> Change:
        logit: Any = self._result._logit
        loaded = self._loaded(change.pairs)

        def flows(costs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            rows = zip(loaded, map(Load.covariance, self._result._loads, costs), strict=True)
            return self._on_links_and_turns([x - logit.dispersion * lost for x, lost in rows])

        direct = flows(self._costs(change, 0.0))[0].sum(axis=0)
        flow, converged = logit.respond(direct, _TOLERANCE, elastic=False)
        costs = self._costs(change, flow if converged else np.nan)
        return Change(*flows(costs), self._means(costs))


class _Sharing(_Classes):
    """How the proportional flows of classes and turns follow from those of links and pairs."""

    def __init__(self, result: Assignment) -> None:
        super().__init__(result, [load.routes for load in result._loads])
        self._loads, self._fall = result._loads, result._proportional.solve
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
