"""Listing turns: from the user's three nodes to movements between two links."""

from typing import Any

import numpy as np

from nmjax.linear.pattern import pairs
from nmjax.traffic.ids import as_ends, index_of
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.topology import Topology, Turns
from nmjax.traffic.uses import as_uses


def turns_at_nodes(topology: Topology, allowed_uses: Any, **ends: Any) -> Turns:
    """The turns from one node, via a second, to a third."""
    ids = as_ends(**ends)
    start, via, end = (index_of(topology.node_ids, column) for column in ids)
    nodes = np.column_stack([start, via, end])
    (arriving, in_link), (leaving, out_link) = (
        topology.links_between(*pair) for pair in ((start, via), (via, end))
    )
    for found, side in (arriving, 0), (leaving, 1):
        for turn in np.setdiff1d(np.arange(via.size), found)[:1].tolist():
            tail, head = topology.node_ids[nodes[turn, side : side + 2]].tolist()
            cause = f"needs a link from {tail!r} to {head!r}, and the network has none."
            raise EntryError(f"{describe_turn(topology, nodes[turn])} {cause}", turn)
    first, second = pairs(arriving, leaving)
    turns = Turns(
        arriving[first], in_link[first], out_link[second], nodes, as_uses(allowed_uses, via.size)
    )
    keys = _keys(topology, turns)
    order = np.argsort(keys, kind="stable")
    for turn in np.sort(turns.turn[order[1:][np.diff(keys[order]) == 0]])[:1].tolist():
        raise EntryError(f"{describe_turn(topology, nodes[turn])} is listed twice.", turn)
    return turns


def turns_between_links(
    topology: Topology, in_link: np.ndarray, out_link: np.ndarray, allowed_uses: Any = None
) -> Turns:
    """One turn for each of some distinct movements."""
    nodes = np.column_stack([topology.tail[in_link], topology.head[in_link]])
    nodes = np.column_stack([nodes, topology.head[out_link]])
    uses = as_uses(allowed_uses, in_link.size)
    return Turns(np.arange(in_link.size), in_link, out_link, nodes, uses)


def unlisted_movements(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    """The link in and the link out of every movement through a node that no turn covers."""
    in_link, out_link = pairs(topology.head, topology.tail)
    wanted = topology.through[topology.head[in_link]]
    if topology.turns is not None:
        wanted &= ~np.isin(in_link * topology.tail.size + out_link, _keys(topology, topology.turns))
    return in_link[wanted], out_link[wanted]


def joined(topology: Topology, new: Turns) -> Turns:
    """The network's turns, then the new ones, which take over the movements that both cover."""
    old = topology.turns
    if old is None:
        return new
    kept = ~np.isin(_keys(topology, old), _keys(topology, new))
    texts = [
        text
        for part in (old, new)
        for text in ([""] * len(part.nodes) if part.uses is None else part.uses.texts())
    ]
    return Turns(
        np.concatenate([old.turn[kept], new.turn + len(old.nodes)]),
        np.concatenate([old.in_link[kept], new.in_link]),
        np.concatenate([old.out_link[kept], new.out_link]),
        np.concatenate([old.nodes, new.nodes]),
        as_uses(texts, len(texts)),
    )


def describe_turn(topology: Topology, nodes: np.ndarray) -> str:
    start, via, end = topology.node_ids[nodes].tolist()
    return f"the turn from {start!r} via {via!r} to {end!r}"


def _keys(topology: Topology, turns: Turns) -> np.ndarray:
    return turns.in_link * topology.tail.size + turns.out_link
