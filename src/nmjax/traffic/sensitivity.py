r"""How the equilibrium responds to small changes in costs and demand.

Let the columns of $N$ be the exchanges: the differences between equally dear routes. With $D$ the
slopes of the delays, those routes stay equally dear if a cost change $a$ moves the flows by $-S a$,
where $S = N (N^T D N)^+ N^T$. New trips first follow the shares of their pair's paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, lsqr

from nmjax.traffic.exchanges import find_exchanges
from nmjax.traffic.model import Model

_TOLERANCE = 1e-11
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

    With one class it is the Hessian of the optimal objective. With several it is symmetric but for
    one thing: the costs of the class that dominates an exchange decide how much flow moves, and
    all classes that are routed with it move in proportion.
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

    def __call__(self, change: Change, *, transposed: bool = False) -> Change:
        graph, classes = self._model.graph, list(self._model.classes.values())
        sizes = [member.demand.num_pairs for _, member in classes]
        flow, turn_flow = np.zeros(change.links.shape), np.zeros(change.turns.size)
        for index, trips in enumerate(np.split(change.pairs, np.cumsum(sizes)[:-1])):
            if trips.any():
                fleet, member = classes[index]
                load = fleet.load(fleet.trips_of(member, trips))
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
