"""What the route flows of a solved model show: its paths, its turns, and the users of a link."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from nmjax.traffic.engine.dial import list_routes
from nmjax.traffic.loading import Routes
from nmjax.traffic.model import Model
from nmjax.traffic.static import ranges

MOST_PATH_LINKS = 10**9


class PathFlows(NamedTuple):
    """The used paths, in the order of the demand's pairs."""

    pair: np.ndarray
    """The position of each path's pair in the demand."""
    flow: np.ndarray
    """In vehicles."""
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
    """The car units that those trips put on each link of the network."""


class TurnFlows(NamedTuple):
    """The movements that carry flow, by the positions of their two links."""

    in_link: np.ndarray
    out_link: np.ndarray
    flow: np.ndarray
    """In car units."""


def path_flows(
    model: Model, routes: Sequence[Routes], time: np.ndarray, least_share: float
) -> PathFlows:
    parts, offset = [], 0
    for name, (fleet, member) in model.classes.items():
        cost = model.graph.to_arcs(time + member.charge, model.network.turn_penalty)
        used = _listed(model, routes[model.fleet_of(name)], fleet.trips > 0, cost, least_share)
        trips, length = fleet.vehicles(member), np.diff(used.start)
        counts = np.bincount(used.pair, minlength=fleet.keys.size)
        first, counts = (np.cumsum(counts) - counts)[member.pairs], counts[member.pairs]
        counts = counts * (trips > 0)
        row = np.repeat(np.arange(trips.size), counts)
        path, links = np.argsort(used.pair, kind="stable")[ranges(first, counts)], used.links
        if not np.array_equal(path, np.arange(length.size)):
            links = links[ranges(used.start[path], length[path])]
        flow = used.flow[path] * trips[row]
        parts.append((row + offset, flow, used.cost[path], length[path], links))
        offset += trips.size
    pair, flow, cost, length, links = map(np.concatenate, zip(*parts, strict=True))
    return PathFlows(pair, flow, cost, np.concatenate([[0], np.cumsum(length)]), links)


def _listed(
    model: Model, routes: Routes, has_trips: np.ndarray, cost: np.ndarray, least_share: float
) -> PathFlows:
    """A fleet's paths by its own pairs, in any order, each with its share in place of its flow."""
    labels = np.where(model.graph.link < model.graph.num_links, model.graph.link, -1)
    ends = [(split, fraction * has_trips[row]) for split, row, fraction in routes.parts]
    if (found := list_routes(ends, least_share, labels, cost, MOST_PATH_LINKS)) is None:
        raise ValueError(
            f"The paths have more than {MOST_PATH_LINKS:,} links in all. Leave out those that few "
            "trips take, as with `least_share=0.01`."
        )
    parts = [[np.zeros(0, kind) for kind in (int, float, float, int, np.int32)]]
    parts += [[part.row[own.end], *own[1:]] for part, own in zip(routes.parts, found, strict=True)]
    pair, share, cost, length, links = map(np.concatenate, zip(*parts, strict=True))
    return PathFlows(pair, share, cost, np.concatenate([[0], np.cumsum(length)]), links)


def select_link(model: Model, routes: Sequence[Routes], links: np.ndarray) -> SelectLink:
    chosen = np.isin(model.graph.link, links)
    arc_flow = np.zeros(chosen.size)
    trips: dict[str, np.ndarray] = {}
    for fleet, own in zip(model.fleets, routes, strict=True):
        share = np.zeros(fleet.keys.size)
        for split, row, fraction in own.parts:
            users, flow = split.select(chosen, fraction * fleet.trips[row])
            np.add.at(share, row, fraction * users)
            arc_flow += flow
        trips |= {each.name: share[each.pairs] * fleet.vehicles(each) for each in fleet.members}
    in_order = np.concatenate([trips[name] for name in model.classes])
    return SelectLink(in_order, model.graph.to_links(arc_flow))


def turn_flows(model: Model, routes: Sequence[Routes]) -> TurnFlows:
    link, count = model.graph.link, model.graph.num_links
    turns = csr_array((count + 1, count + 1))
    for fleet, own in zip(model.fleets, routes, strict=True):
        for (split, _, _), through in zip(own.parts, own.carry(fleet.trips).through, strict=True):
            (tail, head, arc), share, _ = split
            # Whichever way it leaves a state, a trip has come by each edge with that edge's share.
            coming = csr_array((share, (link[arc], head)), (count + 1, through.size))
            turns += coming @ csr_array((share * through[head], (tail, link[arc])), coming.T.shape)
    turns.sum_duplicates()
    found = coo_array(turns[:count, :count])
    return TurnFlows(found.row.astype(int), found.col.astype(int), found.data)
