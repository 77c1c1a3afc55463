"""The structure of a network with more or fewer links. It keeps its nodes, zones and turns."""

import dataclasses

import numpy as np

from nmjax.linear.pattern import pairs
from nmjax.traffic.ids import number_ends
from nmjax.traffic.topology import Topology, Turns
from nmjax.traffic.uses import NOBODY, as_uses, parse


def without_links(old: Topology, kept: np.ndarray) -> tuple[Topology, np.ndarray]:
    """The topology of the `kept` links, and the positions of the turns that it still has."""
    fields = {name: getattr(old, name) for name in ("tail", "head", "link_ids", "delay_kinds")}
    fields = {name: None if values is None else values[kept] for name, values in fields.items()}
    new = dataclasses.replace(old, **fields, uses=old.uses and old.uses.take(kept), turns=None)
    if old.turns is None:
        return new, np.zeros(0, int)
    is_left = kept[old.turns.in_link] & kept[old.turns.out_link]
    left, turn = np.unique(old.turns.turn[is_left], return_inverse=True)
    in_link, out_link = (np.cumsum(kept) - 1)[[old.turns.in_link, old.turns.out_link]][:, is_left]
    uses = old.turns.uses and old.turns.uses.take(left)
    turns = Turns(turn, in_link, out_link, old.turns.nodes[left], uses)
    return dataclasses.replace(new, turns=turns if left.size else None), left


def with_links(old: Topology, more: Topology) -> Topology:
    """The links of both. The nodes that they share have the same id."""
    node_ids, first, second = number_ends(old.node_ids, more.node_ids)
    through, coordinates = np.ones(node_ids.size, bool), np.full((node_ids.size, 2), np.nan)
    kinds = []
    for part, nodes in (old, first), (more, second):
        through[nodes] &= part.through
        if part.coordinates is not None:
            is_placed = np.isfinite(part.coordinates).all(axis=1)
            coordinates[nodes[is_placed]] = part.coordinates[is_placed]
        kinds.append(np.zeros_like(part.tail) if part.delay_kinds is None else part.delay_kinds)
    new = Topology(
        node_ids,
        np.append(first[old.tail], second[more.tail]),
        np.append(first[old.head], second[more.head]),
        through,
        None if old.coordinates is None and more.coordinates is None else coordinates,
        old.crs,
        _link_ids(old, more),
        np.concatenate(kinds) if any(map(np.any, kinds)) else None,
        as_uses(_uses(old, more), old.tail.size + more.tail.size),
        old.zones and dataclasses.replace(old.zones, node=first[old.zones.node]),
    )
    if old.turns is None:
        return new
    turns = dataclasses.replace(old.turns, nodes=first[old.turns.nodes])
    return dataclasses.replace(new, turns=_over_parallel_links(new, turns, old.tail.size))


def _link_ids(old: Topology, more: Topology) -> np.ndarray | None:
    if old.link_ids is None:
        if more.link_ids is not None:
            raise ValueError("The network's links have no ids, so new ones can have no `link_ids`.")
        return None
    ids = more.link_ids
    if ids is None:
        is_text = old.link_ids.dtype == object
        ids = 1 + np.arange(more.tail.size) + (old.tail.size if is_text else old.link_ids.max())
        ids = np.array([f"new {number}" for number in ids], object) if is_text else ids
    joined = np.append(old.link_ids, ids)
    return np.array([*map(str, joined)], object) if joined.dtype == object else joined


def _uses(old: Topology, more: Topology) -> list[str]:
    own = [""] * old.tail.size if old.uses is None else [*old.uses.texts()]
    # Where every link has a list, one without would change what the others mean to trucks.
    everybody = ", ".join(sorted(old.named_uses() - {NOBODY})) * all(map(parse, set(own)))
    added = [""] * more.tail.size if more.uses is None else more.uses.texts()
    return own + [text if parse(text) else everybody for text in added]


def _over_parallel_links(topology: Topology, turns: Turns, first_new: int) -> Turns:
    """A turn that alone covers all movements between its three nodes covers the new ones too."""
    start, via, end = turns.nodes.T
    (arriving, in_link), (leaving, out_link) = map(topology.links_between, (start, via), (via, end))
    first, second = pairs(arriving, leaving)
    turn, in_link, out_link = arriving[first], in_link[first], out_link[second]
    is_new = np.maximum(in_link, out_link) >= first_new
    possible, covered = (np.bincount(t, minlength=via.size) for t in (turn[~is_new], turns.turn))
    is_new &= (possible == covered)[turn]
    return dataclasses.replace(
        turns,
        turn=np.append(turns.turn, turn[is_new]),
        in_link=np.append(turns.in_link, in_link[is_new]),
        out_link=np.append(turns.out_link, out_link[is_new]),
    )
