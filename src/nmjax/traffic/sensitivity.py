r"""How the equilibrium responds to small changes in link costs and demand.

Let the columns of $N$ be the link differences between the used paths of one pair, and $D$ the
cost slopes. Used paths stay equally dear, so a cost change $a$ moves the flows by $-S a$, with
$S = N (N^T D N)^+ N^T$. New trips first follow the shares $P$ of their pair's paths.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, lsqr

from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.choices import Choices, join
from nmjax.traffic.engine.costs import Links

_TOLERANCE = 1e-11
_ITERATIONS_PER_UNKNOWN = 50


class Sensitivity:
    """The linear map from changes in (link costs, trips) to those in (link flows, pair costs).

    It is the Hessian of the optimal objective, so it is symmetric, and serves reverse mode too.
    """

    def __init__(self, blocks: list[Block], links: Links) -> None:
        self._blocks, self._slope = blocks, links.slope
        exchanges = _exchanges(join([block.choices for block in blocks]), links.cost)
        # Each exchange is scaled to unit curvature. Those with none leave all costs as they
        # are: their flows are not determined, and they are held still.
        curvature = abs(exchanges) @ links.slope
        curved = np.flatnonzero(curvature > 0)
        self._exchanges = csr_array(exchanges[curved] * curvature[curved, None] ** -0.5)
        steep = np.flatnonzero((abs(self._exchanges).sum(axis=0) > 0) & (links.slope > 0))
        rows = csr_array(self._exchanges[:, steep] * np.sqrt(links.slope[steep]))
        self._root = LinearOperator(rows.shape, rows.dot, rows.T.tocsr().dot, dtype=float)

    def __call__(self, cost: np.ndarray, trips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flow = np.zeros(cost.size)
        for block in self._blocks if trips.any() else ():
            path_trips = trips[block.path_rows()]
            block.load(block.shares() * path_trips, flow)
        flow -= self._reroute(cost + self._slope * flow)
        cost, pair_cost = cost + self._slope * flow, np.empty(trips.size)
        for block in self._blocks:
            pair_cost[block.rows] = block.mean_along(cost, missing=0.0)
        return flow, pair_cost

    def _reroute(self, cost: np.ndarray) -> np.ndarray:
        """Multiply by $S$.

        With $R R^T = N^T D N$, the pseudo-inverse is two least-squares problems. Unlike conjugate
        gradients, they stay finite where links of constant cost make the system inconsistent.
        """
        vector = self._exchanges @ cost
        size = np.abs(vector).max(initial=0)
        if not 0 < size < np.inf:
            return np.full(cost.size, 0.0 if size == 0 else np.nan)
        vector /= size
        limit = 1000 + _ITERATIONS_PER_UNKNOWN * vector.size
        for matrix in self._root, self._root.H:
            vector = lsqr(matrix, vector, 0, _TOLERANCE, _TOLERANCE, conlim=0, iter_lim=limit)[0]
        return self._exchanges.T @ vector * size


def _exchanges(choices: Choices, link_cost: np.ndarray) -> csr_array:
    """The distinct rows of $N^T$: each used path's links minus those of its pair's main path."""
    if choices.flow.size == 0:
        return csr_array((0, link_cost.size))
    paths = csr_array(
        (np.ones(choices.links.size), choices.links.astype(int), choices.link_start.astype(int)),
        (choices.flow.size, link_cost.size),
    )
    first = choices.start[:-1].astype(int)
    choice = np.repeat(np.arange(first.size), np.diff(choices.start))
    main = np.lexsort((-choices.flow, choice))[first][choice]
    cost = paths @ link_cost
    # Short of the exact equilibrium, a dearer path may keep a trace of flow. It counts as used
    # if its share of the flow outweighs its relative excess cost.
    used = choices.flow * cost > choices.flow[main] * (cost - cost[main]).clip(0)
    others = np.flatnonzero(used & (main != np.arange(main.size)))
    exchanges = paths[others] - paths[main[others]]
    # Many pairs choose between the same two segments. Integer sums tell these apart exactly.
    tags = np.random.default_rng(0).integers(2**62, size=link_cost.size)
    _, distinct = np.unique(np.abs(exchanges.astype(np.int64) @ tags), return_index=True)
    return exchanges[distinct]
