"""What `assign` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nmjax.core.solution import Status
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.store import spell_out
from nmjax.traffic.network import Demand, Network

_ADVICE = {
    Status.MAX_STEPS: "Raise `max_rounds`, or pass this result as `warm_start` to go on.",
    Status.TIME_LIMIT: "Raise `time_limit`, or pass this result as `warm_start` to go on.",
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


class PathFlows(NamedTuple):
    """The used paths, in the order of the demand's pairs."""

    pair: np.ndarray
    """The position of each path's pair in the demand."""
    flow: np.ndarray
    cost: np.ndarray
    start: np.ndarray
    """Path `i` has the links `links[start[i] : start[i + 1]]`."""
    links: np.ndarray
    """The positions of the links of all paths, each path in the order of travel."""

    def links_of(self, path: int) -> np.ndarray:
        """The positions of one path's links, in the order of travel."""
        return self.links[self.start[:-1][path] : self.start[1:][path]]


class SelectLink(NamedTuple):
    """The trips that use some chosen links."""

    trips: np.ndarray
    """How many of each pair's trips do, in the order of the demand."""
    flow: np.ndarray
    """The flow that those trips put on each link of the network."""


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """The result of `assign`. All numbers are float64 NumPy values."""

    flow: np.ndarray
    """The flow on each link, in the network's order."""
    cost: np.ndarray
    """Each link's cost at that flow, with its weighted toll and length."""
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
    _network: Network = field(kw_only=True)
    _pair_keys: np.ndarray = field(kw_only=True)
    _blocks: list[Block] = field(kw_only=True)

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
        """The cost of all trips together: their total travel time, if only time counts."""
        return float(np.sum(self.flow * self.cost))

    @property
    def message(self) -> str:
        """The outcome in words, and after a failure what to try."""
        state = f"relative gap {self.relative_gap:.2e} after {self.rounds} rounds"
        text = (
            f"Reached {state}." if self.success else f"Stopped at {state}. {_ADVICE[self.status]}"
        )
        if self.skipped.num_pairs:
            text += (
                f" Skipped {self.skipped.trips.sum():,.6g} trips with no route"
                f" (pairs: {self.skipped.num_pairs:,})."
            )
        return text

    def paths(self) -> PathFlows:
        """The paths that carry flow. Other path flows may give the same link flows."""
        pairs, flows, costs, lengths = ([np.zeros(0, kind)] for kind in (int, float, float, int))
        for block in self._blocks:
            used = block.paths.flow > 0
            pairs.append(block.path_rows()[used])
            flows.append(block.paths.flow[used])
            costs.append(block.sum_along(self.cost)[used])
            lengths.append(block.sum_along(np.ones_like(self.cost))[used].astype(int))
        order = np.argsort(np.concatenate(pairs), kind="stable")
        pair, flow, cost, length = (
            np.concatenate(p)[order] for p in (pairs, flows, costs, lengths)
        )
        start = np.concatenate([[0], np.cumsum(length)])
        links, ends = np.empty(start[-1], np.int32), np.empty_like(order)
        ends[order] = start[1:]
        for block in self._blocks:
            leaves = block.paths.leaf[block.paths.flow > 0]
            spell_out(block.trie, leaves, ends[: leaves.size], links)
            ends = ends[leaves.size :]
        return PathFlows(pair, flow, cost, start, links)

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
        chosen = np.zeros(self.flow.size)
        chosen[positions] = 1
        selected = SelectLink(np.zeros(self.od_cost.size), np.zeros(self.flow.size))
        for block in self._blocks:
            flow = np.where(block.sum_along(chosen) > 0, block.paths.flow, 0.0)
            np.add.at(selected.trips, block.path_rows(), flow)
            block.load(flow, selected.flow)
        return selected

    def __repr__(self) -> str:
        return f"Assignment({self.status.name}: {self.message} objective={self.objective:.12g})"
