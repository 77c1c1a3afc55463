"""Dial's (1971) loading: a pair's routes in a bush get shares in proportion to `exp(-weight)`.

A route's weight is the sum of those of its arcs. Its share is then the product of those of its
edges, each of which is the part of the flow into its head that comes by that edge.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.engine.bushes import Bushes
from nmjax.traffic.engine.compiler import kernel
from nmjax.traffic.engine.store import ROOT


class Split(NamedTuple):
    """Bushes with their shares, and their ends: the states at which trips arrive."""

    bushes: Bushes
    share: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, bushes: Bushes, end: np.ndarray) -> "Split":
        return cls(bushes, np.ones(bushes.arc.size), end.astype(np.intp))

    @property
    def states(self) -> int:
        return 1 + int(self.bushes.head[-1]) if self.share.size else 1

    def gathered(self, state: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each state, the sum of its amounts."""
        return np.bincount(state, amounts, self.states).astype(float, copy=False)

    def choose(self, weight: np.ndarray) -> np.ndarray:
        """Set the shares. Return `-log(sum(exp(-weight)))` over the routes to each end."""
        least, total = np.full(self.states, np.inf), np.zeros(self.states)
        least[ROOT], total[ROOT] = 0, 1
        _choose(self.bushes, weight, least, total, self.share)
        return least[self.end] - np.log(total[self.end])

    def means(self, values: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """For each state, the sum of a value of the arcs, averaged over the routes to it."""
        means = np.zeros(self.states) if start is None else start
        _average(self.bushes, self.share, values, means)
        return means

    def load(self, amounts: np.ndarray, arcs: int) -> tuple[np.ndarray, np.ndarray]:
        """The flows on the arcs and through the states, of an amount for each end."""
        flow, through = np.zeros(arcs), self.gathered(self.end, amounts)
        _load(self.bushes, self.share, through, flow)
        return flow, through

    def select(self, chosen: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of each end's trips that take some `chosen` arc, and their flow on each arc."""
        tail, head, arc = self.bushes
        is_chosen, (_, through) = chosen[arc], self.load(amounts, chosen.size)
        avoiding = self._replace(share=self.share * ~is_chosen)
        # Of the trips at a state: the share that has taken one, and the number that still will.
        behind = avoiding.means(np.zeros(chosen.size), self.gathered(head, self.share * is_chosen))
        entering = (self.share * through[head])[is_chosen]
        ahead = avoiding._replace(end=tail[is_chosen]).load(entering, chosen.size)[1]
        users = ahead[head] + (through - ahead).clip(0)[head] * behind[tail]
        flow = np.bincount(arc, self.share * np.where(is_chosen, through[head], users), chosen.size)
        return behind[self.end], flow

    def covariance(
        self, through: np.ndarray, values: np.ndarray, slope: np.ndarray | None = None
    ) -> np.ndarray:
        """The flow that leaves each arc as the weights rise by `values`.

        `through` is from `load`. An end loses `slope` trips for each unit of its mean weight.
        """
        means, flow = self.means(values), np.zeros(values.size)
        lost = np.zeros(means.size)
        if slope is not None:
            lost = self.gathered(self.end, slope * means[self.end])
        _vary(self.bushes, self.share, through, values, means, lost, flow)
        return flow


class Listing(NamedTuple):
    """Routes, one after another."""

    end: np.ndarray
    share: np.ndarray
    cost: np.ndarray
    length: np.ndarray
    labels: np.ndarray  # Those of each route's arcs that are not negative, in the order of travel.


def list_routes(
    parts: list[tuple[Split, np.ndarray]],
    least: float,
    label: np.ndarray,
    cost: np.ndarray,
    most: int,
) -> list[Listing] | None:
    """The routes with more than the `least` share of a pair; none if they pass `most` labels.

    Each split comes with the fraction of a pair's trips that arrives at each of its ends.
    """

    def search(part: Any, routes: int, labels: int, room: int) -> tuple[Listing, Any]:
        split, fraction = part
        first = np.searchsorted(split.bushes.head, np.arange(split.states + 1))
        stack = np.empty(split.states, np.int64), np.empty(split.states + 1)
        per_route = [np.empty(routes, kind) for kind in (int, float, float, int)]
        listing = Listing._make([*per_route, np.empty(labels, np.int32)])
        return listing, _list(split, first, fraction, least, label, cost, room, *stack, listing)

    sizes = []
    for part in parts:
        sizes.append(search(part, 0, 0, most)[1])
        if (most := most - sizes[-1][1]) < 0:
            return None
    return [search(part, n, links, links)[0] for part, (n, links) in zip(parts, sizes, strict=True)]


@kernel
def _list(
    split: Split,
    first: np.ndarray,
    fraction: np.ndarray,
    least: float,
    label: np.ndarray,
    cost: np.ndarray,
    most: int,
    edges: np.ndarray,
    shares: np.ndarray,
    listing: Listing,
) -> tuple[int, int]:
    """Search depth first from each end back to the root. Return how much the listing needs."""
    (tail, head, arc), routes, labels = split.bushes, 0, 0
    for end in range(split.end.size):
        state, depth, shares[0] = split.end[end], 0, fraction[end]
        while labels <= most:
            if shares[depth] > least and state != ROOT:
                edges[depth] = first[state]
                depth += 1
            else:
                if shares[depth] > least:
                    begin, total = labels, 0.0
                    for position in range(depth - 1, -1, -1):
                        taken = arc[edges[position]]
                        if label[taken] >= 0 and listing.end.size:
                            listing.labels[labels] = label[taken]
                        labels, total = labels + (label[taken] >= 0), total + cost[taken]
                    if listing.end.size:
                        listing.end[routes], listing.share[routes] = end, shares[depth]
                        listing.cost[routes], listing.length[routes] = total, labels - begin
                    routes += 1
                while depth and edges[depth - 1] + 1 == first[head[edges[depth - 1]] + 1]:
                    depth -= 1
                if depth == 0:
                    break
                edges[depth - 1] += 1
            edge = edges[depth - 1]
            state, shares[depth] = np.int64(tail[edge]), shares[depth - 1] * split.share[edge]
    return routes, labels


@kernel
def _choose(
    bushes: Bushes, weight: np.ndarray, least: np.ndarray, total: np.ndarray, share: np.ndarray
) -> None:
    tail, head, arc = bushes
    for edge in range(share.size):
        share[edge] = least[tail[edge]] + weight[arc[edge]]
        least[head[edge]] = min(least[head[edge]], share[edge])
    # Weights count from the least, so that no sum underflows.
    for edge in range(share.size):
        share[edge] = math.exp(least[head[edge]] - share[edge]) * total[tail[edge]]
        total[head[edge]] += share[edge]
    for edge in range(share.size):
        share[edge] /= total[head[edge]]


@kernel
def _average(bushes: Bushes, share: np.ndarray, values: np.ndarray, means: np.ndarray) -> None:
    tail, head, arc = bushes
    for edge in range(share.size):
        means[head[edge]] += share[edge] * (means[tail[edge]] + values[arc[edge]])


@kernel
def _load(bushes: Bushes, share: np.ndarray, through: np.ndarray, arc_flow: np.ndarray) -> None:
    tail, head, arc = bushes
    for position in range(share.size):
        edge = np.uint64(share.size - 1 - position)
        flow = share[edge] * through[head[edge]]
        through[tail[edge]] += flow
        arc_flow[arc[edge]] += flow


@kernel
def _vary(
    bushes: Bushes,
    share: np.ndarray,
    through: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    lost: np.ndarray,
    arc_flow: np.ndarray,
) -> None:
    tail, head, arc = bushes
    for position in range(share.size):
        edge = np.uint64(share.size - 1 - position)
        excess = means[tail[edge]] + values[arc[edge]] - means[head[edge]]
        flow = share[edge] * (lost[head[edge]] + excess * through[head[edge]])
        lost[tail[edge]] += flow
        arc_flow[arc[edge]] += flow
