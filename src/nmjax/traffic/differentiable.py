"""Equilibrium flows as a JAX function, with derivatives from the equilibrium conditions."""

import functools
import hashlib
import threading
import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from nmjax.core.solution import SolveWarning
from nmjax.core.trees import is_traced
from nmjax.traffic.assignment import assign, check_options, check_types, link_costs
from nmjax.traffic.engine.costs import set_flows
from nmjax.traffic.network import Demand, Network, check_demand, check_network
from nmjax.traffic.result import Assignment
from nmjax.traffic.sensitivity import Sensitivity

_KEPT_BYTES = 2**28
_MOST_KEPT = 256


def link_cost(network: Network, flow: ArrayLike) -> Array:
    """Each link's cost at the given flows, as a JAX function whose derivatives are finite.

    For travel times alone, pass `network.replace(toll_factor=0, distance_factor=0)`.
    """
    flow = jnp.asarray(flow)
    loaded = (flow > 0) & (network.capacity > 0)
    ratio = jnp.where(loaded, flow, 1) / jnp.where(loaded, network.capacity, 1)
    # At zero flow only powers of 0 and 1 leave a trace, in the value and in the slope.
    linear = (network.power == 1) & (network.capacity > 0)
    empty = (network.power == 0) + linear * flow / jnp.where(linear, network.capacity, 1)
    time = network.free_flow_time * (1 + network.b * jnp.where(loaded, ratio**network.power, empty))
    return time + network.toll_factor * network.toll + network.distance_factor * network.length


def equilibrium_flow(
    network: Network,
    demand: Demand,
    gap: float = 1e-10,
    *,
    system_optimum: bool = False,
    warm_start: Assignment | None = None,
    max_rounds: int = 1000,
    skip_unroutable: bool = False,
    threads: int | None = None,
) -> Array:
    """The link flows of `assign`, as a function that works under `jit`, `grad` and `vmap`.

    It has first derivatives, forward and reverse, with respect to every leaf of `network` and
    `demand`. They hold the set of used paths fixed, and take one sparse iterative solve. The
    engine runs on the host in float64, and the result has JAX's default float type.

    A solve that stops short of `gap` warns, and its derivative is zero. Traced values that
    `assign` would refuse, such as a negative capacity, warn and give NaN flows.

    Args:
        network: The roads. Use `network.replace(toll=...)` to put traced values in.
        demand: The trips between their nodes.
        gap: The relative gap to reach. Derivatives need a tighter one than flows do.
        system_optimum: Minimise the total cost of all trips instead.
        warm_start: A result of `assign` for the same links, from which every solve starts.
        max_rounds: The most rounds, each of shortest paths followed by flow shifts.
        skip_unroutable: Leave out the trips that have no route. Otherwise they are an error.
        threads: How many threads to use; by default, one for each core.
    """
    check_types(network, demand)
    check_network(network)
    check_demand(demand)
    check_options(gap=gap, max_rounds=max_rounds, threads=threads)
    network, demand = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (network, demand))
    if system_optimum:
        network = eqx.tree_at(lambda n: n.b, network, network.b * (network.power + 1))
    options = _Options(gap, warm_start, max_rounds, skip_unroutable, threads)
    if not is_traced((network, demand)):
        return jnp.asarray(assign(network, demand, **options._asdict()).flow, float)
    return _flow(options, network, demand)


class _Options(NamedTuple):
    gap: float
    warm_start: Assignment | None
    max_rounds: int
    skip_unroutable: bool
    threads: int | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flow(options: _Options, network: Network, demand: Demand) -> Array:
    return _call_solve(options, False, network, demand)


@_flow.defjvp
def _flow_jvp(options: _Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    network, demand = _first_order_only(primals)
    flow = _call_solve(options, True, network, demand)
    _, cost = jax.jvp(lambda n: link_cost(n, flow), (network,), (tangents[0],))
    trips = jnp.broadcast_to(tangents[1].trips, (demand.num_pairs,))
    response = _call_respond(options, network, demand, flow, jnp.concatenate([cost, trips]))
    return flow, response[: flow.size]


@jax.custom_jvp
def _first_order_only(primals: Any) -> Any:
    return primals


@_first_order_only.defjvp
def _refuse_second_order(*_: Any) -> Any:
    raise NotImplementedError("`equilibrium_flow` has first derivatives only.")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call_solve(options: _Options, keep: bool, network: Network, demand: Demand) -> Array:
    like = jax.ShapeDtypeStruct((network.num_links,), network.capacity.dtype)

    def on_host(*problem: Any) -> np.ndarray:
        network, demand = jax.tree.map(np.asarray, problem)
        return _solve(options, network, demand, keep)[0].astype(like.dtype)

    return jax.pure_callback(on_host, like, network, demand, vmap_method="sequential")


@functools.partial(jax.jit, static_argnums=0)
def _call_respond(
    options: _Options, network: Network, demand: Demand, flow: Array, change: Array
) -> Array:
    """Apply the `Sensitivity` to the changes in link costs and in trips, joined end to end."""

    def on_host(*operands: Any) -> np.ndarray:
        network, demand, flow, change = jax.tree.map(np.asarray, operands)
        try:
            sensitivity = _recent.get(_key(options, network, demand))
        except KeyError:
            _, sensitivity = _solve(options, network, demand, keep=True)
        if sensitivity is None:
            return np.zeros_like(change)
        response = sensitivity(*np.split(change.astype(float), [flow.size]))
        return np.concatenate(response, dtype=change.dtype)

    def respond(_: Any, change: Array) -> Array:
        # Taking `flow` makes this wait for the solve.
        like = jax.ShapeDtypeStruct(change.shape, change.dtype)
        operands = network, demand, flow, change
        return jax.pure_callback(on_host, like, *operands, vmap_method="sequential")

    # This tells JAX that the callback is linear and its own transpose. The matrix that it would
    # invert is only needed for second derivatives, so the identity stands in for it.
    return jax.lax.custom_linear_solve(lambda x: x, change, respond, symmetric=True)


def _solve(
    options: _Options, network: Network, demand: Demand, keep: bool
) -> tuple[np.ndarray, Sensitivity | None]:
    """The flows and, if it is to be kept and the solve succeeded, their sensitivity."""
    try:
        check_network(network)
        check_demand(demand)
    except ValueError as error:
        warnings.warn(f"The equilibrium flows are NaN. {error}", SolveWarning, stacklevel=1)
        return np.full(network.num_links, np.nan), None
    result = assign(network, demand, **options._asdict())
    sensitivity, size = None, 0
    if keep and result.success:
        links = link_costs(result._network, marginal=False)
        set_flows(links, result.flow)
        sensitivity = Sensitivity(result._blocks, links)
        size = sum(block.nbytes() for block in result._blocks) + 32 * result.flow.nbytes
    if keep:
        _recent.put(_key(options, network, demand), sensitivity, size)
    return result.flow, sensitivity


def _key(options: _Options, network: Network, demand: Demand) -> Any:
    leaves, structure = jax.tree.flatten((network, demand))
    return options, structure, tuple(hashlib.sha256(leaf.tobytes()).digest() for leaf in leaves)


class _Recent:
    """The latest solutions, which wait here for their derivatives.

    Paths have no fixed shape, so they cannot pass through JAX. Solves are deterministic, so one
    that has been dropped is simply repeated.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Any, tuple[Sensitivity | None, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> Sensitivity | None:
        with self._lock:
            return self._entries[key][0]

    def put(self, key: Any, sensitivity: Sensitivity | None, size: int) -> None:
        with self._lock:
            self._entries.pop(key, None)
            total = size + sum(kept for _, kept in self._entries.values())
            while self._entries and (total > _KEPT_BYTES or len(self._entries) >= _MOST_KEPT):
                total -= self._entries.popitem(last=False)[1][1]
            self._entries[key] = sensitivity, size


_recent = _Recent()
