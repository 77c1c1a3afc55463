"""Zones, and the places at which trips start and end.

Places are numbered: the nodes, then the zones, then one for ids that the network lacks. A zone of
just one node has that node's place.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.ids import as_ids, describe_unknown, find, index_of, listing, number_ends
from nmjax.traffic.options import option
from nmjax.traffic.static import StaticArrays


@dataclass(frozen=True, eq=False, repr=False)
class Zones(StaticArrays):
    """The sorted `ids` of the zones. The node `node[i]` belongs to the zone `zone[i]`."""

    ids: np.ndarray
    zone: np.ndarray
    node: np.ndarray

    def sizes(self) -> np.ndarray:
        return np.bincount(self.zone, minlength=self.ids.size)

    def places(self, num_nodes: int) -> np.ndarray:
        places = num_nodes + np.arange(self.ids.size)
        is_alone = self.sizes()[self.zone] == 1
        places[self.zone[is_alone]] = self.node[is_alone]
        return places

    def as_dict(self, node_ids: np.ndarray) -> dict[Any, list[Any]]:
        members: dict[Any, list[Any]] = {zone: [] for zone in self.ids.tolist()}
        for zone, node in zip(self.zone.tolist(), self.node.tolist(), strict=True):
            members[self.ids.item(zone)].append(node_ids.item(node))
        return members


def as_zones(zones: Any, node_ids: np.ndarray) -> Zones | None:
    """From a mapping of zone ids to their nodes, or from the ids of nodes that are zones."""
    if zones is None or len(zones) == 0:
        return None
    if not isinstance(zones, Mapping):
        nodes = np.unique(index_of(node_ids, as_ids(zones, "zones")))
        return Zones(node_ids[nodes], np.arange(nodes.size), nodes)
    members = [[nodes] if np.isscalar(nodes) else list(nodes) for nodes in zones.values()]
    given = as_ids(list(zones), "zones")
    ids, position, _ = number_ends(given, given[:0])
    zone = np.repeat(position, [len(nodes) for nodes in members])
    node = index_of(node_ids, as_ids([node for nodes in members for node in nodes], "zones"))
    node, zone = np.unique(np.stack([node, zone]), axis=1)
    if shared := node_ids[node[1:][node[1:] == node[:-1]]].tolist():
        raise ValueError(f"`zones` puts a node into more than one zone: {listing(shared)}.")
    return Zones(ids, zone, node)


class Places(NamedTuple):
    """Where some demands' trips start and end."""

    size: int
    of_ends: list[np.ndarray]  # The place of each id that was looked up.
    zone_ids: np.ndarray  # The rows and columns of a skim,
    of_zones: np.ndarray  # and their places.


def locate(
    node_ids: np.ndarray, zones: Zones | None, ends: Sequence[np.ndarray], lenient: bool
) -> Places:
    """Find each id among the zones, or else among the nodes.

    Unknown ids are an error. If `lenient`, they get the last place, provided that some are known.
    """
    nowhere = node_ids.size + (0 if zones is None else zones.ids.size)
    if zones is None:
        zone_ids, of_zones = node_ids[:0], np.zeros(0, np.int64)
    else:
        zone_ids, of_zones = zones.ids, zones.places(node_ids.size)
    namesakes = find(node_ids, zone_ids)
    is_node = of_zones == namesakes
    if is_node.all():
        places, is_zoned = [find(node_ids, ids) for ids in ends], False
    else:
        found = [find(zone_ids, ids) for ids in ends]
        used = _distinct(found, zone_ids.size)
        # Once an id means a zone and not the node of that id, the others cannot mean nodes.
        is_zoned = not np.all(is_node[used] | _is_bare(zones, namesakes)[used])
        places = [np.where(zone >= 0, of_zones[zone], -1) for zone in found]
        for ids, place in () if is_zoned else zip(ends, places, strict=True):
            place[place < 0] = find(node_ids, ids[place < 0])
        if used.size == 0:
            zone_ids, of_zones = zone_ids[:0], of_zones[:0]

    for ids, place in zip(ends, places, strict=True):
        has_strays = place.min(initial=0) < 0
        if has_strays and not (lenient and any(np.any(other >= 0) for other in places)):
            raise ValueError(_describe_strays(node_ids, ids[place < 0], is_zoned))
    others = np.setdiff1d(_distinct(places, nowhere), of_zones, assume_unique=True)
    zone_ids, first, second = number_ends(zone_ids, node_ids[others])
    of_all = np.empty(zone_ids.size, np.int64)
    of_all[second], of_all[first] = others, of_zones
    for place in places if lenient else ():
        place[place < 0] = nowhere
    return Places(nowhere + 1, places, zone_ids, of_all)


def _is_bare(zones: Any, namesakes: np.ndarray) -> np.ndarray:
    """The zones that no link touches, and whose id is no node's either."""
    return (zones.sizes() == 0) & (namesakes < 0)


def _distinct(indices: Sequence[np.ndarray], bound: int) -> np.ndarray:
    """The distinct indices below `bound`, without -1."""
    seen = np.zeros(bound + 1, bool)
    for index in indices:
        seen[index] = True
    return np.flatnonzero(seen[:-1])


def _describe_strays(node_ids: np.ndarray, strays: np.ndarray, is_zoned: bool) -> str:
    skip = f"If no link touches it, {option('skip_unroutable', True)} leaves out its trips."
    if not is_zoned:
        return f"{describe_unknown(node_ids, strays)} {skip}"
    return (
        f"The network has no zone {listing(dict.fromkeys(strays.tolist()))}. {skip} If the demand "
        f"is between nodes, read the network with {option('ignore', ['zone_id'])}."
    )
