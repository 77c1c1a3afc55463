"""Road networks and travel demand, as pytrees whose leaves are the differentiable numbers."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from nmjax.traffic.ids import Pairs, Topology, as_ids, describe_unknown, find, number_ends

LINK_VALUES = ("capacity", "free_flow_time", "b", "power", "length", "toll")
FACTORS = ("toll_factor", "distance_factor")


class EntryError(ValueError):
    """A link or a pair holds an unusable value. Readers turn `index` into a line number."""

    def __init__(self, cause: str, index: int) -> None:
        super().__init__(cause, index)
        self.cause, self.index = cause, index

    def __str__(self) -> str:
        return f"At index {self.index}, {self.cause}"


class Network(eqx.Module):
    r"""A directed road network. A link that carries the flow $v$ costs

    $$t_0 \left(1 + b\,(v / c)^p\right) + w_\text{toll}\,\text{toll}
    + w_\text{distance}\,\text{length}.$$

    The link values and the two factors are the leaves of this pytree, as float64 arrays in
    link order. Each link value may be given as one number for all links.

    Args:
        from_node: The id of the node where each link starts: integers or text.
        to_node: The id of the node where each link ends. A two-way road is two links.
        capacity: $c$, in the unit of the trips. It may be 0 only where `b` is 0.
        free_flow_time: $t_0$.
        b: $b$; 0 makes the cost constant.
        power: $p \ge 0$.
        length: Counts through `distance_factor`.
        toll: Counts through `toll_factor`. It may be negative while the link's cost is not.
        toll_factor: $w_\text{toll}$, in time per unit of toll; 0 by default.
        distance_factor: $w_\text{distance}$, in time per unit of length.
        no_through: Ids of the nodes that may start or end a route but never lie inside one.
        coordinates: For maps: a mapping from node id to `(x, y)`, or an array with one row for
            each entry of `node_ids`.
    """

    capacity: np.ndarray
    free_flow_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    length: np.ndarray
    toll: np.ndarray
    toll_factor: np.ndarray
    distance_factor: np.ndarray
    _topology: Topology = eqx.field(static=True)

    def __init__(
        self,
        from_node: Any,
        to_node: Any,
        *,
        capacity: Any,
        free_flow_time: Any,
        b: Any = 0.15,
        power: Any = 4.0,
        length: Any = 0.0,
        toll: Any = 0.0,
        toll_factor: ArrayLike | None = None,
        distance_factor: ArrayLike = 0.0,
        no_through: Any = (),
        coordinates: Any = None,
    ) -> None:
        self._topology = _build_topology(from_node, to_node, no_through, coordinates)
        shape = self._topology.tail.shape
        self.capacity = _as_leaf(capacity, "capacity", shape)
        self.free_flow_time = _as_leaf(free_flow_time, "free_flow_time", shape)
        self.b = _as_leaf(b, "b", shape)
        self.power = _as_leaf(power, "power", shape)
        self.length = _as_leaf(length, "length", shape)
        self.toll = _as_leaf(toll, "toll", shape)
        self.toll_factor = _as_leaf(0.0 if toll_factor is None else toll_factor, "toll_factor", ())
        self.distance_factor = _as_leaf(distance_factor, "distance_factor", ())
        check_network(self)
        if toll_factor is None:
            _warn_if_tolls_are_ignored(self)

    @property
    def node_ids(self) -> np.ndarray:
        """The user's id of each node, sorted: int64, or `str` objects."""
        return self._topology.node_ids

    @property
    def tail(self) -> np.ndarray:
        """Where each link starts, as an index into `node_ids`."""
        return self._topology.tail

    @property
    def head(self) -> np.ndarray:
        """Where each link ends, as an index into `node_ids`."""
        return self._topology.head

    @property
    def from_node(self) -> np.ndarray:
        """The id of the node where each link starts."""
        return self.node_ids[self.tail]

    @property
    def to_node(self) -> np.ndarray:
        """The id of the node where each link ends."""
        return self.node_ids[self.head]

    @property
    def through(self) -> np.ndarray:
        """For each node, whether routes may pass through it."""
        return self._topology.through

    @property
    def coordinates(self) -> np.ndarray | None:
        """One row `(x, y)` for each node, NaN where unknown; or `None`."""
        return self._topology.coordinates

    @property
    def num_nodes(self) -> int:
        """The number of nodes that the links touch."""
        return self.node_ids.size

    @property
    def num_links(self) -> int:
        """The number of links."""
        return self.tail.size

    def node_index(self, ids: Any) -> np.ndarray:
        """Return the index in `node_ids` of one id or of many; unknown ones raise `ValueError`.

        A name may differ from the network's in letter case or spacing if just one node fits it.
        """
        if np.isscalar(ids):
            return self.node_index([ids])[0]
        return _index(self.node_ids, as_ids(ids, "ids"))

    def link_index(self, from_node: int | str, to_node: int | str) -> int:
        """Return the position of the only link from one node to another."""
        tail, head = self.node_index([from_node, to_node])
        links = np.flatnonzero((self.tail == tail) & (self.head == head)).tolist()
        if len(links) != 1:
            found = f"the parallel links {links}" if links else "no link"
            raise ValueError(f"The network has {found} from {from_node!r} to {to_node!r}.")
        return links[0]

    def replace(self, **changes: Any) -> "Network":
        """Return a checked copy with other values for any arguments of the constructor."""
        if set(changes) <= {*LINK_VALUES, *FACTORS}:
            network = _with_leaves(self, changes)
            check_network(network)
            if "toll" in changes and "toll_factor" not in changes:
                _warn_if_tolls_are_ignored(network)
            return network
        current = {name: getattr(self, name) for name in ("from_node", "to_node", *LINK_VALUES)}
        current |= {name: getattr(self, name) for name in FACTORS}
        current["no_through"] = self.node_ids[~self.through]
        if self.coordinates is not None:
            current["coordinates"] = dict(
                zip(self.node_ids.tolist(), self.coordinates, strict=True)
            )
        return Network(**(current | changes))

    def __repr__(self) -> str:
        return f"Network({self.num_nodes:,} nodes, {self.num_links:,} links)"


class Demand(eqx.Module):
    """Trips between pairs of nodes. `trips` is the only leaf of this pytree.

    Args:
        origins: The node id where each pair's trips start.
        destinations: The node id where they end.
        trips: The trips of each pair, or one number for all, in the unit of the capacities.
    """

    trips: np.ndarray
    _pairs: Pairs = eqx.field(static=True)

    def __init__(self, origins: Any, destinations: Any, trips: Any) -> None:
        self._pairs = Pairs(*_as_ends(origins=origins, destinations=destinations))
        self.trips = _as_leaf(trips, "trips", self._pairs.origins.shape)
        check_demand(self)

    @classmethod
    def from_matrix(cls, matrix: Any, zones: Any = None) -> "Demand":
        """Return the pairs that have trips in a matrix with a row for each origin.

        Args:
            matrix: A square array, or a pandas data frame labelled with node ids.
            zones: The node id of each row and column; by default a data frame's labels.
        """
        trips = np.asarray(matrix, dtype=np.float64)
        if zones is not None:
            origins = destinations = as_ids(zones, "zones")
        elif hasattr(matrix, "index") and hasattr(matrix, "columns"):
            origins, destinations = as_ids(matrix.index, "index"), as_ids(matrix.columns, "columns")
        else:
            raise ValueError("Give `zones`: the node id of each row and column of the matrix.")
        if trips.shape != (origins.size, destinations.size):
            raise ValueError(f"`matrix` has shape {trips.shape} for {origins.size} zones.")
        rows, columns = np.nonzero(trips)
        return cls(origins[rows], destinations[columns], trips[rows, columns])

    @property
    def origins(self) -> np.ndarray:
        """The node id where each pair's trips start."""
        return self._pairs.origins

    @property
    def destinations(self) -> np.ndarray:
        """The node id where each pair's trips end."""
        return self._pairs.destinations

    @property
    def num_pairs(self) -> int:
        """The number of origin-destination pairs."""
        return self.origins.size

    def replace(self, **changes: Any) -> "Demand":
        """Return a checked copy with other `trips`, `origins` or `destinations`."""
        if set(changes) <= {"trips"}:
            demand = _with_leaves(self, changes)
            check_demand(demand)
            return demand
        current = {"origins": self.origins, "destinations": self.destinations, "trips": self.trips}
        return Demand(**(current | changes))

    def __repr__(self) -> str:
        total = f", {self.trips.sum():,.10g} trips" if isinstance(self.trips, np.ndarray) else ""
        return f"Demand({self.num_pairs:,} pairs{total})"


def check_network(network: Network) -> None:
    """Raise `ValueError` if a value is unusable. Traced values are not looked at."""

    def link(index: int) -> str:
        tail, head = network.node_ids[[network.tail[index], network.head[index]]].tolist()
        return f"the link from {tail!r} to {head!r}"

    values = {}
    for name in (*LINK_VALUES, *FACTORS):
        value = _as_leaf(
            getattr(network, name), name, () if name in FACTORS else network.tail.shape
        )
        if _is_traced(value):
            continue
        values[name] = value
        if name in FACTORS and not (np.isfinite(value) and value >= 0):
            raise ValueError(f"`{name}` is {value}, but it must be finite and not negative.")
        cure = "It must be finite; to close a road, remove its link."
        _refuse(~np.isfinite(value), link, name, value, cure)
        if name != "toll":
            _refuse(value < 0, link, name, value, "It must not be negative.")
    if {"capacity", "b"} <= values.keys():
        capacity = values["capacity"]
        cure = "Give it a capacity, set its b to 0 for a constant cost, or remove it."
        _refuse((capacity == 0) & (values["b"] > 0), link, "capacity", capacity, cure)
    if {"free_flow_time", "length", "toll", *FACTORS} <= values.keys():
        with np.errstate(over="ignore", invalid="ignore"):
            cost = values["free_flow_time"] + values["toll_factor"] * values["toll"]
            cost += values["distance_factor"] * values["length"]
        cure = "With its toll and length, the cost must be finite and not negative."
        _refuse(~np.isfinite(cost) | (cost < 0), link, "free-flow cost", cost, cure)


def check_demand(demand: Demand) -> None:
    """Raise `ValueError` if some trips are negative or not finite, unless they are traced."""

    def pair(index: int) -> str:
        return (
            f"the pair from {demand.origins.item(index)!r} to {demand.destinations.item(index)!r}"
        )

    trips = _as_leaf(demand.trips, "trips", demand.origins.shape)
    if not _is_traced(trips):
        unusable = ~np.isfinite(trips) | (trips < 0)
        _refuse(unusable, pair, "trips", trips, "Trips must be finite and not negative.")


def link_values(network: Network, values: Any, name: str) -> np.ndarray:
    """Return `values` as float64, having checked that there is one for each link."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != network.tail.shape:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the network has {network.num_links:,} links."
        )
    return array


def congestion(network: Network, flow: np.ndarray) -> np.ndarray:
    """Flow over capacity; 0 where the cost is constant, since that capacity is a placeholder."""
    is_congestible = np.asarray(network.b) > 0
    return np.divide(flow, network.capacity, out=np.zeros_like(flow), where=is_congestible)


def _refuse(
    unusable: np.ndarray, describe: Callable[[int], str], name: str, values: np.ndarray, cure: str
) -> None:
    indices = np.flatnonzero(unusable)
    if indices.size:
        first = int(indices[0])
        others = f" ({indices.size - 1:,} more are like it)" if indices.size > 1 else ""
        raise EntryError(f"{describe(first)} has {name} {values[first]:g}{others}. {cure}", first)


def _warn_if_tolls_are_ignored(network: Network) -> None:
    has_tolls = _is_traced(network.toll) or np.any(network.toll)
    if has_tolls and not _is_traced(network.toll_factor) and not np.any(network.toll_factor):
        message = (
            "Tolls do not count while `toll_factor` is 0. Pass 1.0 for tolls in units of time."
        )
        warnings.warn(message, stacklevel=3)


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _as_leaf(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    """A float64 copy of `value` with the given shape; a traced value stays traced."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        if not _is_traced(value):
            raise ValueError(f"`{name}` must hold numbers: {error}") from None
        array = jax.numpy.asarray(value) * 1.0  # type: ignore[assignment]
    if array.shape not in (shape, ()):
        expected = f"one number or {shape[0]:,} of them" if shape else "one number"
        raise ValueError(f"`{name}` has shape {array.shape}, but it must be {expected}.")
    return jax.numpy.broadcast_to(array, shape) if _is_traced(array) else np.full(shape, array)


def _with_leaves(module: Any, changes: Mapping[str, Any]) -> Any:
    leaves = [_as_leaf(new, name, np.shape(getattr(module, name))) for name, new in changes.items()]
    return eqx.tree_at(lambda tree: [getattr(tree, name) for name in changes], module, leaves)


def _as_ends(**ends: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = (as_ids(ids, name) for name, ids in ends.items())
    if first.size != second.size:
        names = " and ".join(f"`{name}`" for name in ends)
        raise ValueError(f"{names} must be equally long, not {first.size:,} and {second.size:,}.")
    return first, second


def _index(node_ids: np.ndarray, ids: np.ndarray) -> np.ndarray:
    indices = find(node_ids, ids)
    if np.any(indices < 0):
        raise ValueError(describe_unknown(node_ids, ids[indices < 0]))
    return indices


def _build_topology(from_node: Any, to_node: Any, no_through: Any, coordinates: Any) -> Topology:
    node_ids, tail, head = number_ends(*_as_ends(from_node=from_node, to_node=to_node))
    if tail.size == 0:
        raise ValueError("A network needs at least one link.")
    through = np.ones(node_ids.size, dtype=bool)
    through[_index(node_ids, as_ids(no_through, "no_through"))] = False
    if coordinates is not None:
        coordinates = _as_coordinates(coordinates, node_ids)
    return Topology(node_ids, tail, head, through, coordinates)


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
