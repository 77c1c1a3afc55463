"""The structure of a network: all that is not a differentiable number."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmjax.linear.pattern import pairs
from nmjax.traffic.delays import as_kinds
from nmjax.traffic.ids import as_ends, as_ids, find, index_of, loose_key, number_ends
from nmjax.traffic.static import StaticArrays
from nmjax.traffic.uses import HEAVY, Uses, as_uses
from nmjax.traffic.zones import Zones, as_zones


@dataclass(frozen=True, eq=False, repr=False)
class Turns(StaticArrays):
    """Going from `in_link[i]` into `out_link[i]` is the listed turn `turn[i]`.

    Between parallel links, one turn covers several such movements.
    """

    turn: np.ndarray
    in_link: np.ndarray
    out_link: np.ndarray
    nodes: np.ndarray  # For each turn, the indices of its three nodes.
    uses: Uses | None  # For each turn, who may make it.


@dataclass(frozen=True, eq=False, repr=False)
class Topology(StaticArrays):
    """Which nodes the links of a network join. `node_ids` is sorted."""

    node_ids: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    through: np.ndarray
    coordinates: np.ndarray | None
    crs: str | None
    link_ids: np.ndarray | None
    delay_kinds: np.ndarray | None  # None if all are BPR.
    uses: Uses | None
    zones: Zones | None
    turns: Turns | None = None

    def __repr__(self) -> str:
        return f"Topology({self.node_ids.size} nodes, {self.tail.size} links)"

    def describe_link(self, link: int) -> str:
        tail, head = self.node_ids[[self.tail[link], self.head[link]]].tolist()
        return f"the link from {tail!r} to {head!r}"

    def links_between(self, tail: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every position `i` and link that runs from `tail[i]` to `head[i]`, ordered by `i`."""
        size = self.node_ids.size
        return pairs(tail * size + head, self.tail * size + self.head)

    def links_by_id(self, asker: str) -> Callable[[str], list[int]]:
        """A function from the text of an id to the links that have it."""
        if self.link_ids is None:
            raise ValueError(f"{asker} names links by their ids, but the links have no link_id.")
        found: dict[Any, list[int]] = {}
        for link, own in enumerate(self.link_ids.tolist()):
            found.setdefault(str(own), []).append(link)
            found.setdefault((loose_key(own),), []).append(link)
        return lambda text: found.get(text) or found.get((loose_key(text),), [])

    def named_uses(self) -> frozenset[str]:
        """The uses that some link names."""
        return frozenset() if self.uses is None else self.uses.named()

    def distinguished_uses(self) -> frozenset[str]:
        """The uses that do not simply go where cars do."""
        return HEAVY if self.uses is None else self.uses.distinguished()


def build_topology(
    from_node: Any,
    to_node: Any,
    *,
    no_through: Any,
    coordinates: Any,
    crs: str | int | None,
    link_ids: Any,
    delay_function: Any,
    allowed_uses: Any,
    zones: Any,
) -> Topology:
    """Check and convert the arguments of `Network` that have these names."""
    node_ids, tail, head = number_ends(*as_ends(from_node=from_node, to_node=to_node))
    if tail.size == 0:
        raise ValueError("A network needs at least one link.")
    through = np.ones(node_ids.size, dtype=bool)
    through[index_of(node_ids, as_ids(no_through, "no_through"))] = False
    return Topology(
        node_ids,
        tail,
        head,
        through,
        None if coordinates is None else _as_coordinates(coordinates, node_ids),
        None if crs is None else f"EPSG:{crs}" if str(crs).isdigit() else str(crs),
        None if link_ids is None else _as_link_ids(link_ids, tail.size),
        as_kinds(delay_function, tail.size),
        as_uses(allowed_uses, tail.size),
        as_zones(zones, node_ids),
    )


def _as_link_ids(link_ids: Any, count: int) -> np.ndarray:
    ids = np.array(link_ids)
    if ids.shape != (count,):
        raise ValueError(f"`link_ids` has shape {ids.shape}, but there are {count:,} links.")
    if ids.dtype.kind in "iuf":
        return as_ids(ids, "link_ids")
    return np.array([str(item) for item in link_ids], dtype=object)


def _as_coordinates(coordinates: Any, node_ids: np.ndarray) -> np.ndarray:
    by_id = isinstance(coordinates, Mapping)
    points = np.array(list(coordinates.values()) if by_id else coordinates, dtype=np.float64)
    expected = (len(coordinates) if by_id else node_ids.size, 2)
    if points.shape != expected:
        raise ValueError(f"`coordinates` has shape {points.shape}, but it must be {expected}.")
    if not by_id:
        return points
    indices = find(node_ids, as_ids(list(coordinates), "coordinates"))
    placed = np.full((node_ids.size, 2), np.nan)
    placed[indices[indices >= 0]] = points[indices >= 0]
    return placed
