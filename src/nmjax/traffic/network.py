"""Road networks, as pytrees whose leaves are the differentiable numbers."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nmjax.core.binding import replaced
from nmjax.core.trees import is_traced
from nmjax.traffic import delays, relinking, turns
from nmjax.traffic.checks import (
    FACTORS,
    LINK_VALUES,
    check_network,
    check_penalties,
    link_positions,
)
from nmjax.traffic.ids import as_ends, as_ids, find, index_of, spelt_as
from nmjax.traffic.leaves import as_leaf, with_leaves
from nmjax.traffic.precision import FaintValues, is_single
from nmjax.traffic.topology import Topology, Turns, build_topology
from nmjax.traffic.zones import as_zones

if TYPE_CHECKING:
    from pandas import DataFrame


class Network(eqx.Module):
    r"""A directed road network. A link that carries the flow $v$ costs

    $$t_0 \left(1 + b\,(v / c)^p\right) + w_\text{toll}\,\text{toll}
    + w_\text{distance}\,\text{length}.$$

    That is with the BPR delay. The link values, the two factors and any turn penalties are the
    leaves of this pytree, as float64 arrays. Each link value may be one number for all links.

    Args:
        from_node: The id of the node where each link starts: integers or text.
        to_node: The id of the node where each link ends. A two-way road is two links.
        capacity: $c$, in the unit of the trips. It may be 0 only where `b` is 0.
        free_flow_time: $t_0$; `inf` closes the link.
        b: $b$; 0 makes the cost constant.
        power: $p \ge 0$.
        length: Counts through `distance_factor`.
        toll: Counts through `toll_factor`. It may be negative while the link's cost is not.
        toll_factor: $w_\text{toll}$, in time per unit of toll; 0 by default.
        distance_factor: $w_\text{distance}$, in time per unit of length.
        no_through: Ids of the nodes that may start or end a route but never lie inside one.
        coordinates: For maps: a mapping from node id to `(x, y)`, or an array with one row for
            each entry of `node_ids`.
        crs: The coordinates' reference system, such as `"EPSG:3735"`, for GeoJSON.
        link_ids: Your own id of each link, under which flows are written.
        delay_function: `"bpr"`, `"conical"` or `"akcelik"`, for all links or for each. `b` and
            `power` are its two parameters.
        allowed_uses: For each link, text such as `"car, bus"`. An empty text is open to all, and
            `"none"` is closed to all.
        zones: A mapping from each zone's id to its node or nodes, or the ids of the nodes that
            are zones. A trip starts and ends at whichever nodes of its zones suit it best.
    """

    capacity: np.ndarray
    free_flow_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    length: np.ndarray
    toll: np.ndarray
    toll_factor: np.ndarray
    distance_factor: np.ndarray
    turn_penalty: np.ndarray | None
    _topology: Topology = eqx.field(static=True)
    _faint: FaintValues = eqx.field(static=True)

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
        crs: str | int | None = None,
        link_ids: Any = None,
        delay_function: Any = "bpr",
        allowed_uses: Any = None,
        zones: Any = None,
    ) -> None:
        self._topology = build_topology(
            from_node,
            to_node,
            no_through=no_through,
            coordinates=coordinates,
            crs=crs,
            link_ids=link_ids,
            delay_function=delay_function,
            allowed_uses=allowed_uses,
            zones=zones,
        )
        shape = self._topology.tail.shape
        self.capacity = as_leaf(capacity, "capacity", shape)
        self.free_flow_time = as_leaf(free_flow_time, "free_flow_time", shape)
        self.b = as_leaf(b, "b", shape)
        self.power = as_leaf(power, "power", shape)
        self.length = as_leaf(length, "length", shape)
        self.toll = as_leaf(toll, "toll", shape)
        self.toll_factor = as_leaf(0.0 if toll_factor is None else toll_factor, "toll_factor", ())
        self.distance_factor = as_leaf(distance_factor, "distance_factor", ())
        self.turn_penalty, self._faint = None, FaintValues(self.b)
        check_network(self)
        if toll_factor is None:
            _warn_if_tolls_are_ignored(self)
        kinds = self._topology.delay_kinds
        if kinds is not None and not is_traced((self.b, self.power)):
            delays.warn_of_unfit_betas(kinds, self.b, self.power, self._topology.describe_link)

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
    def no_through(self) -> np.ndarray:
        """The ids of the nodes that no route passes through."""
        return self.node_ids[~self.through]

    @property
    def coordinates(self) -> np.ndarray | None:
        """One row `(x, y)` for each node, NaN where unknown; or `None`."""
        return self._topology.coordinates

    @property
    def crs(self) -> str | None:
        """The coordinates' reference system, if it is known."""
        return self._topology.crs

    @property
    def link_ids(self) -> np.ndarray | None:
        """Your own id of each link, or `None`. Both directions of a two-way row have its id."""
        return self._topology.link_ids

    @property
    def delay_function(self) -> np.ndarray:
        """The name of each link's delay function."""
        kinds = self._topology.delay_kinds
        return np.array(delays.NAMES)[np.zeros_like(self.tail) if kinds is None else kinds]

    @property
    def allowed_uses(self) -> np.ndarray | None:
        """Each link's list of uses, or `None` if all links are open to all."""
        return None if self._topology.uses is None else self._topology.uses.texts()

    @property
    def zones(self) -> dict[Any, list[Any]] | None:
        """The nodes of each zone, or `None` if trips simply run between nodes."""
        return None if self._topology.zones is None else self._topology.zones.as_dict(self.node_ids)

    @property
    def turns(self) -> np.ndarray:
        """One row `(from_node, via_node, to_node)` for each entry of `turn_penalty`."""
        listed = self._topology.turns
        return self.node_ids[np.zeros((0, 3), int) if listed is None else listed.nodes]

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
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
        return index_of(self.node_ids, as_ids(ids, "ids"))

    def link_index(self, from_node: int | str, to_node: int | str) -> int:
        """Return the position of the only link from one node to another."""
        tail, head = self.node_index([from_node, to_node])
        links = np.flatnonzero((self.tail == tail) & (self.head == head)).tolist()
        if len(links) != 1:
            found = f"the parallel links {links}" if links else "no link"
            raise ValueError(f"The network has {found} from {from_node!r} to {to_node!r}.")
        return links[0]

    def open_to(self, use: str) -> np.ndarray:
        """For each link, whether `allowed_uses` admits a use, such as `"truck"`.

        A motor vehicle that no link names goes where cars do. But if some links are open to all,
        trucks and buses keep off those that list only others.
        """
        uses = self._topology.uses
        if uses is None:
            return np.ones(self.num_links, bool)
        return uses.open_to(use, uses.distinguished())

    def with_links(self, from_node: Any, to_node: Any, **values: Any) -> "Network":
        """Return a copy with more links, after its own. It keeps its zones, closed nodes and turns.

        Turns into and out of the new links are free, but for those of a link that they parallel.

        Args:
            from_node: The id of the node where each new link starts, which may be a new node.
            to_node: That of the node where it ends.
            **values: `capacity` and `free_flow_time`, and any of `b`, `power`, `length`, `toll`,
                `delay_function`, `allowed_uses`, `link_ids`, `no_through` and `coordinates`, as
                for the constructor.
        """
        if shared := sorted(values.keys() & {*FACTORS, "crs", "zones"}):
            raise TypeError(f"`{shared[0]}` is for the whole network. Use `replace` to change it.")
        ends = as_ends(from_node=from_node, to_node=to_node)
        start, end = (spelt_as(self.node_ids, ids) for ids in ends)
        more = Network(start, end, **values, **{name: getattr(self, name) for name in FACTORS})
        leaves = {name: _joined(getattr(self, name), getattr(more, name)) for name in LINK_VALUES}
        topology = relinking.with_links(self._topology, more._topology)
        if "toll" in values:
            _warn_if_tolls_are_ignored(more)
        return replaced(self, **leaves, _topology=topology, _faint=FaintValues(leaves["b"]))

    def without_links(self, indices: Any) -> "Network":
        """Return a copy without the links at some positions, and without the turns that need them.

        The others keep their order. All nodes and zones stay, even those that no link touches.
        """
        kept = np.ones(self.num_links, bool)
        kept[link_positions(self, indices, "indices")] = False
        if not kept.any():
            raise ValueError("A network needs at least one link.")
        topology, left = relinking.without_links(self._topology, kept)
        leaves = {name: getattr(self, name)[kept] for name in LINK_VALUES}
        leaves["turn_penalty"] = self.turn_penalty[left] if left.size else None  # type: ignore[index]
        return replaced(self, **leaves, _topology=topology, _faint=FaintValues(leaves["b"]))

    def to_frame(self) -> "DataFrame":
        """A pandas table with a row for each link, in the columns that `read_network` reads.

        Zones, closed nodes, turns and the factors are not in it.
        """
        from pandas import DataFrame  # It is slow to load.

        names = "from_node", "to_node", *LINK_VALUES, "delay_function", "allowed_uses"
        columns = {name: getattr(self, name) for name in names} | {"link_id": self.link_ids}
        given = {name: np.asarray(values) for name, values in columns.items() if values is not None}
        return DataFrame(given)

    def with_turns(
        self, from_node: Any, via_node: Any, to_node: Any, penalty: Any, *, allowed_uses: Any = None
    ) -> "Network":
        """Return a copy in which some more turns take time, or are banned.

        Turns that are not listed are free, U-turns included. A turn that the network has already
        gives way to the new one.

        Args:
            from_node: The node id from which each turn comes.
            via_node: That at which it is made.
            to_node: That to which it leads. Between parallel links, it covers them all.
            penalty: The time of each turn, or one for all. An infinite penalty is a ban.
            allowed_uses: Who may make each turn, written as for links.
        """
        ends = {"from_node": from_node, "via_node": via_node, "to_node": to_node}
        return add_turns(self, turns.turns_at_nodes(self._topology, allowed_uses, **ends), penalty)

    def without_u_turns(self) -> "Network":
        """Return a copy in which every U-turn that is not among its turns is banned."""
        in_link, out_link = turns.unlisted_movements(self._topology)
        back = self.tail[in_link] == self.head[out_link]
        bans = turns.turns_between_links(self._topology, in_link[back], out_link[back])
        return add_turns(self, bans, np.inf)

    def replace(self, **changes: Any) -> "Network":
        """Return a checked copy with another `turn_penalty`, or other constructor arguments."""
        if "turn_penalty" in changes and self.turn_penalty is None:
            raise ValueError("The network has no turns to give penalties to. Use `with_turns`.")
        if not set(changes) <= {*LINK_VALUES, *FACTORS, "turn_penalty"}:
            return _rebuilt(self, changes)
        network = with_leaves(self, changes)
        if "b" in changes and not is_traced(network.b):
            network = replaced(network, _faint=FaintValues(network.b))
        elif "b" in changes and is_single() and self._faint.links.size:
            raise ValueError(
                f"float32 cannot hold the b of {self._topology.describe_link(self._faint.links[0])}"
                ", so b cannot be traced. Turn on `jax_enable_x64`."
            )
        check_network(network)
        if "toll" in changes and "toll_factor" not in changes:
            _warn_if_tolls_are_ignored(network)
        return network

    def __repr__(self) -> str:
        return f"Network({self.num_nodes:,} nodes, {self.num_links:,} links)"


def add_turns(network: Network, new: Turns, penalty: Any) -> Network:
    """A checked copy of `network` with more turns."""
    penalty = as_leaf(penalty, "penalty", (len(new.nodes),))
    check_penalties(network._topology, new, penalty)
    if penalty.size == 0:
        return network
    if network.turn_penalty is not None:
        penalty = _joined(network.turn_penalty, penalty)
    topology = dataclasses.replace(network._topology, turns=turns.joined(network._topology, new))
    return replaced(network, turn_penalty=penalty, _topology=topology)


def _joined(*parts: Any) -> Any:
    return (jnp if is_traced(parts) else np).concatenate(parts)


def _rebuilt(old: Network, changes: dict[str, Any]) -> Network:
    """What `replace` gives when the structure changes."""
    penalty = changes.pop("turn_penalty", old.turn_penalty)
    names = ("from_node", "to_node", *LINK_VALUES, *FACTORS, "crs", "allowed_uses")
    kept = {name: getattr(old, name) for name in names}
    is_touched = np.isin(np.arange(old.num_nodes), [old.tail, old.head])
    kept["no_through"] = old.node_ids[is_touched & ~old.through]
    if old.coordinates is not None:
        kept["coordinates"] = dict(zip(old.node_ids.tolist(), old.coordinates, strict=True))
    if old._topology.delay_kinds is not None:
        kept["delay_function"] = old.delay_function
    if len(changes.get("from_node", old.tail)) == old.num_links:
        kept["link_ids"] = old.link_ids
    new = Network(**(kept | changes))

    if old.zones is not None and "zones" not in changes:
        remaining = set(old.node_ids[find(new.node_ids, old.node_ids) >= 0].tolist())
        zones = {zone: remaining.intersection(nodes) for zone, nodes in old.zones.items()}
        topology = dataclasses.replace(new._topology, zones=as_zones(zones, new.node_ids))
        new = replaced(new, _topology=topology)
    if old._topology.turns is None:
        return new
    if not all(np.array_equal(getattr(old, name), getattr(new, name)) for name in names[:2]):
        raise ValueError("To change the links of a network with turns, use `with_links`.")
    nodes = find(new.node_ids, old.node_ids)[old._topology.turns.nodes]
    return add_turns(new, dataclasses.replace(old._topology.turns, nodes=nodes), penalty)


def congestion(network: Network, flow: np.ndarray) -> np.ndarray:
    """Flow over capacity; 0 where the cost is constant, since that capacity is a placeholder."""
    is_congestible = np.asarray(network.b) > 0
    return np.divide(flow, network.capacity, out=np.zeros_like(flow), where=is_congestible)


def _warn_if_tolls_are_ignored(network: Network) -> None:
    has_tolls = is_traced(network.toll) or np.any(network.toll)
    if has_tolls and not is_traced(network.toll_factor) and not np.any(network.toll_factor):
        message = (
            "Tolls do not count while `toll_factor` is 0. Pass 1.0 for tolls in units of time."
        )
        warnings.warn(message, stacklevel=3)
