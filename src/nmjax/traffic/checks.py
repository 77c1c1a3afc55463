"""Whether the values of a `Network`, or for its links, are usable. Traced ones are not checked."""

from typing import Any

import numpy as np

from nmjax.core.trees import is_traced
from nmjax.traffic import delays, turns
from nmjax.traffic.leaves import as_leaf, check_factor, refuse
from nmjax.traffic.topology import Topology, Turns

LINK_VALUES = ("capacity", "free_flow_time", "b", "power", "length", "toll")
FACTORS = ("toll_factor", "distance_factor")


def check_network(network: Any) -> None:
    """Raise `ValueError` if a value is unusable."""
    topology = network._topology
    link = topology.describe_link
    for name in FACTORS:
        check_factor(getattr(network, name), name)
    leaves = {key: as_leaf(getattr(network, key), key, network.tail.shape) for key in LINK_VALUES}
    values = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, np.ndarray)}
    for name, value in values.items():
        closes = (value == np.inf) & (name == "free_flow_time")
        refuse(~np.isfinite(value) & ~closes, link, name, value, "It must be finite.")
        if name != "toll":
            refuse(value < 0, link, name, value, "It must not be negative.")
    if {"capacity", "b"} <= values.keys():
        capacity, b = values["capacity"], values["b"]
        cure = "Give it a capacity, set its b to 0 for a constant cost, or remove it."
        refuse((capacity == 0) & (b > 0), link, "capacity", capacity, cure)
        if topology.delay_kinds is not None and "power" in values:
            delays.check_parameters(topology.delay_kinds, capacity, b, values["power"], link)
    check_free_flow_cost(network, network.toll_factor, network.distance_factor)
    if topology.turns is not None:
        penalty = as_leaf(network.turn_penalty, "turn_penalty", (len(topology.turns.nodes),))
        check_penalties(topology, topology.turns, penalty)


def check_free_flow_cost(network: Any, toll_factor: Any, distance_factor: Any) -> None:
    """Raise `EntryError` if a subsidy outweighs a link's cost."""
    kinds = network._topology.delay_kinds
    parts = [network.free_flow_time, network.toll, network.length, toll_factor, distance_factor]
    parts += [0, 0] if kinds is None else [network.b, network.power]
    if is_traced(parts):
        return
    time, toll, length, toll_factor, distance_factor, b, power = (
        np.asarray(p, float) for p in parts
    )
    with np.errstate(over="ignore", invalid="ignore"):
        cost = delays.empty_time(kinds, time, b, power) + toll_factor * toll
        cost = np.broadcast_to(cost + distance_factor * length, network.tail.shape)
    cure = "With its toll and length, the cost must be finite and not negative."
    link = network._topology.describe_link
    refuse((~np.isfinite(cost) | (cost < 0)) & (time < np.inf), link, "free-flow cost", cost, cure)


def check_penalties(topology: Topology, listed: Turns, penalty: Any) -> None:
    def turn(index: int) -> str:
        return turns.describe_turn(topology, listed.nodes[index])

    if not is_traced(penalty):
        refuse(~(penalty >= 0), turn, "penalty", penalty, "It must be 0 or more; inf is a ban.")


def link_positions(network: Any, links: Any, name: str) -> np.ndarray:
    """Return one position of a link, or several, as a checked array."""
    positions = np.ravel(list(links) if isinstance(links, set) else links)
    is_whole = positions.dtype.kind in "iu" or positions.size == 0
    if not is_whole or np.any((positions < 0) | (positions >= network.num_links)):
        raise ValueError(
            f"`{name}` must be positions from 0 to {network.num_links - 1}, not {links!r}. "
            "`network.link_index(from_node, to_node)` finds a link's position."
        )
    return positions.astype(int)


def link_values(network: Any, values: Any, name: str) -> np.ndarray:
    """Return `values` as float64, having checked that there is one for each link."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != network.tail.shape:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the network has {network.num_links:,} links."
        )
    return array
