r"""The proportional route flows of an equilibrium (Bar-Gera 2010): those of greatest entropy.

Among the cheapest routes, they are a logit loading whose link weights $\lambda$ give the solved
link flows $v$. Those weights maximise the concave dual $\sum q\,S(\lambda) - \lambda^T v$, where
$S$ is each pair's logsum, and Newton's method finds them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import LinearOperator, cg, splu

from nmjax.traffic.complaints import complain
from nmjax.traffic.engine import store
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.bushes import Bushes, admission, grow_bushes
from nmjax.traffic.engine.compiler import NONE, Index
from nmjax.traffic.engine.dial import Split
from nmjax.traffic.exchanges import distinct_exchanges, random_tags
from nmjax.traffic.loading import Part, Routes
from nmjax.traffic.model import Model

_LEAST_TIE, _MOST_TIE = 1e-7, 1e-3
_EMPTY = 1e4  # The weight of a link without flow: exp(-weight) is exactly 0.
_TOLERANCE, _ACCEPTABLE = 1e-11, 1e-6  # Of each link's flow.
_TRACE = 1e-8  # A smaller share is what the tolerance leaves on a route that tends to none.
_MOST_STEPS, _MOST_PRODUCTS, _MOST_HALVINGS = 100, 200, 30
_LEAST_DAMPING = 1e-12
_FIRST_RADIUS, _GROWTH = 30.0, 1.5
_FREE_OVERLAPS, _OVERLAPS_PER_EDGE = 200_000, 2


class Proportional:
    """The `routes` of each fleet, and the dual problem from which their weights come."""

    def __init__(self, model: Model, gap: float) -> None:
        # Routes tie if their costs differ by the root of the gap, which is the error of link costs.
        # The larger the graph, the more routes come that close by chance, and they slow the fit.
        graph = model.graph
        tolerance = float(max(_LEAST_TIE, min(_MOST_TIE, 1 / graph.size, np.sqrt(gap))))
        self.routes, cores = [], []
        # Links are numbered on to one more, for the arcs that only join nodes.
        flow, varying = np.zeros((2, graph.num_links + 1))
        for fleet in model.fleets:
            rule = admission(fleet.tariff.hierarchy, fleet.tariff.cost, tolerance)
            self.routes.append(Routes([], fleet.keys.size, rule, np.zeros(graph.link.size)))
            for block in fleet.blocks:
                bushes, ends, fits = grow_bushes(rule, block.pairs, (block.trie, block.paths))
                part, within = _within(block, bushes, ends, fits), np.zeros(graph.link.size)
                block.load(block.paths.flow * fits, within)
                core, fixed = _core(part.split, part.fraction * fleet.trips[part.row], graph.link)
                self.routes[-1].parts.append(_with_strays(part, block, fits))
                cores.append(core)
                flow += np.bincount(graph.link, within, flow.size)
                varying += np.bincount(graph.link, within - fixed, flow.size)
        self._split, self._trips = _joined(cores)
        self._scale = np.where(flow > 0, flow, 1.0)
        self._is_free = np.append(flow[:-1] > 0, False)
        weight = self._fit(varying)
        for routes, fleet in zip(self.routes, model.fleets, strict=True):
            routes.weight[:] = weight[graph.link]
            routes.choose()
            for part, through in zip(routes.parts, routes.carry(fleet.trips).through, strict=True):
                _drop_traces(part.split, through, flow[graph.link])

    def solve(self, change: np.ndarray) -> np.ndarray:
        """The fall in the links' weights that changes their flows so."""
        return self._solver(0.0, 1e-9)(np.append(change, 0))[:-1]

    def _fit(self, target: np.ndarray) -> np.ndarray:
        def evaluate(weight: np.ndarray) -> tuple[float, np.ndarray]:
            logsum = self._split.choose(weight)
            flow, self._through = self._split.load(self._trips, weight.size)
            return self._trips @ logsum - weight @ (target * self._is_free), flow - target

        weight, radius = np.append(_EMPTY * ~self._is_free[:-1], 0), _FIRST_RADIUS
        value, excess = evaluate(weight)
        for steps_left in reversed(range(_MOST_STEPS + 1)):
            error = np.abs(excess / self._scale)[:-1].max()
            if error <= _TOLERANCE or not steps_left:
                break
            # With this damping, no link's own excess moves its weight by more than the radius.
            step = self._solver(np.abs(excess) / radius, 0.05)(excess)
            least, slope = value - 1e-13 * (abs(value) + self._trips.sum()), excess @ step
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                value, excess = evaluate(weight + length * step)
                if value >= least + 1e-4 * length * slope:
                    break
            weight, radius = weight + length * step, radius * (length if length < 1 else _GROWTH)
        if not error <= _ACCEPTABLE:
            message = f"The route flows miss the flow of some link by the share {error:.1e}."
            complain(f"{message} Solve to a smaller gap.")
        return weight

    def _solver(self, damping: Any, tolerance: float) -> Callable[[np.ndarray], np.ndarray]:
        """Solves with the dual's Hessian, plus `damping` on its diagonal."""
        split, through, is_free = self._split, self._through, self._is_free
        diagonal = damping + _LEAST_DAMPING * self._scale

        def product(values: np.ndarray) -> np.ndarray:
            return split.covariance(through, values * is_free) * is_free + diagonal * values

        shape = (diagonal.size,) * 2
        hessian = LinearOperator(shape, product, dtype=float)
        inverse = LinearOperator(shape, self._preconditioner(diagonal), dtype=float)
        options = {"rtol": tolerance, "maxiter": _MOST_PRODUCTS, "M": inverse}
        return lambda vector: cg(hessian, vector * is_free, **options)[0]

    def _preconditioner(self, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse that the Hessian would have if each choice were between just two segments.

        Flows on routes span many orders of magnitude, which no diagonal can make up for.
        """
        bushes, share, _ = self._split
        trie, leaves, edge = bushes.cycles(share)
        variance = self._through[bushes.head[edge]] * share[edge] * (1 - share[edge])
        tags = random_tags(diagonal.size) * self._is_free
        _, total, cycles = distinct_exchanges(trie, leaves, variance[:, None], tags)
        rows = csr_array(cycles * np.sqrt(total) * self._is_free)[np.argsort(-total[:, 0])]
        # The lightest cycles go on the diagonal, until factorising costs about what products do.
        count, most = rows.shape[0], _FREE_OVERLAPS + _OVERLAPS_PER_EDGE * share.size
        while np.sum(np.bincount(rows.indices[: rows.indptr[count]]) ** 2) > most:
            count = 4 * count // 5
        rows, diagonal = rows[:count], diagonal + (rows[count:] ** 2).sum(axis=0)
        # By Woodbury's identity, since there are fewer cycles than links in them.
        inner = rows @ diags_array(1 / diagonal) @ rows.T + eye_array(count)
        factors = splu(inner.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return lambda v: (v - rows.T @ factors.solve(rows @ (v / diagonal))) / diagonal


def _within(block: Block, bushes: Bushes, ends: np.ndarray, fits: np.ndarray) -> Part:
    """A block's bushes, for the share of each pair's trips whose paths fit into them."""
    pair = np.repeat(np.arange(ends.size), np.diff(block.paths.start))
    fraction = np.bincount(pair, block.shares() * fits, ends.size)
    fraction, routed = np.where(block.pairs.trips > 0, fraction, 1.0), ends != NONE
    return Part(Split.of(bushes, ends[routed]), block.rows[routed], fraction[routed])


def _with_strays(part: Part, block: Block, fits: np.ndarray) -> Part:
    """Short of the exact equilibrium, dearer paths have flow. Each keeps it, as a chain."""
    strays, size = np.flatnonzero(~fits & (block.paths.flow > 0)), block.tariff.cost.size
    length = block.sum_along(np.ones(size))[strays].astype(int)
    stops, arcs = np.cumsum(length), np.empty(length.sum(), np.int32)
    store.spell_out(block.trie, block.paths.leaf[strays], stops, np.arange(size), arcs)
    head = part.split.states + np.arange(arcs.size)
    tail = head - 1
    tail[stops - length] = store.ROOT
    bushes = Bushes(*np.hstack([part.split.bushes, np.array([tail, head, arcs], Index)]))
    return Part(
        Split.of(bushes, np.append(part.split.end, head[stops - 1])),
        np.append(part.row, block.path_rows()[strays]),
        np.append(part.fraction, block.shares()[strays]),
    )


def _core(
    split: Split, trips: np.ndarray, link: np.ndarray
) -> tuple[tuple[Bushes, np.ndarray], np.ndarray]:
    """The edges that lead to a merge, with the trips that leave them; and the flow on the others.

    Only these edges' flows depend on the weights. They are labelled by their links.
    """
    tail, head, arc = split.bushes
    merges = head[1:][np.diff(head) == 0]
    onward = Split.of(split.bushes, merges).load(np.ones(merges.size), link.size)[1]
    is_core, number = onward[head] > 0, np.cumsum(np.append(0, onward[1:] > 0))
    fixed, leaving = split._replace(share=1.0 * ~is_core).load(trips, link.size)
    core = Bushes(number[tail[is_core]], number[head[is_core]], link[arc[is_core]])
    return (core, leaving[1:][onward[1:] > 0]), fixed


def _joined(cores: list[tuple[Bushes, np.ndarray]]) -> tuple[Split, np.ndarray]:
    """All in one, where every state but the root is an end."""
    parts, trips, states = [np.zeros((3, 0), Index)], [np.zeros(0)], 0
    for (tail, head, link), leaving in cores:
        parts.append(np.array([tail + states * (tail > 0), head + states, link], Index))
        trips.append(leaving)
        states += leaving.size
    return Split.of(Bushes(*np.hstack(parts)), np.arange(states) + 1), np.concatenate(trips)


def _drop_traces(split: Split, through: np.ndarray, flow: np.ndarray) -> None:
    (_, head, arc), share, _ = split
    share[(share < _TRACE) & (share * through[head] < _TRACE * flow[arc])] = 0
    share /= split.gathered(head, share)[head]
