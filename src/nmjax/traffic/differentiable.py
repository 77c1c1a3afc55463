"""The equilibrium as a JAX function, with derivatives from the equilibrium conditions."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from nmjax.core.trees import is_traced
from nmjax.traffic import delays, host
from nmjax.traffic.assignment import check_options, check_warm_start
from nmjax.traffic.demand import Traffic, as_classes, factors_of
from nmjax.traffic.host import Problem, Settings
from nmjax.traffic.network import Network, check_network
from nmjax.traffic.precision import FaintValues, in_range, is_single
from nmjax.traffic.result import Assignment
from nmjax.traffic.zones import locate


class Equilibrium(NamedTuple):
    """What `equilibrium` returns. The fields are those of an `Assignment`, as JAX arrays."""

    flow: Array
    """The car units on each link."""
    class_flow: dict[str, Array]
    """For each class, its vehicles on each link."""
    turn_flow: Array
    """The car units that make each of `network.turns`."""
    class_od_cost: dict[str, Array]
    """For each class, the least cost of each pair. At a system optimum it is a marginal cost."""


def link_cost(network: Network, flow: ArrayLike) -> Array:
    """Each link's cost at the given flows, as a JAX function whose derivatives are finite.

    For travel times alone, pass `network.replace(toll_factor=0, distance_factor=0)`.
    """
    time = _link_time(_in_range(network), jnp.asarray(flow))
    return time + network.toll_factor * network.toll + network.distance_factor * network.length


def _link_time(network: Network, flow: Array) -> Array:
    t0, capacity, b, power = network.free_flow_time, network.capacity, network.b, network.power
    kinds = network._topology.delay_kinds
    is_bpr = True if kinds is None else kinds == delays.BPR
    ratio = jnp.where(capacity > 0, flow / jnp.where(capacity > 0, capacity, 1), 0)
    loaded = (ratio > 0) & is_bpr
    # Where b is 0, an overflowing power must not make the time NaN.
    largest = jnp.finfo(ratio.dtype).max ** (0.8 / jnp.maximum(jax.lax.stop_gradient(power), 1))
    base = jnp.where(loaded, jnp.where(b == 0, jnp.minimum(ratio, largest), ratio), 1)
    # At zero flow only powers of 0 and 1 leave a trace, in the value and in the slope.
    empty = (power == 0) + (power == 1) * ratio
    time = t0 * (1 + b * jnp.where(loaded, base**power, empty))
    if kinds is None:
        return time
    fixed, scale, middle, bend = delays.form(jnp, kinds, t0, capacity, b, power)
    return jnp.where(is_bpr, time, fixed + scale * delays.hyperbola(jnp, ratio - middle, bend))


def _in_range(network: Network) -> Network:
    """The same costs from values that JAX's float type can hold."""
    if not is_single():
        return network
    kinds, shape = network._topology.delay_kinds, (network.num_links,)
    faint = (
        network._faint if is_traced(network.b) else FaintValues(np.full(shape, network.b, float))
    )
    is_bpr = np.ones(shape, bool) if kinds is None else kinds == delays.BPR
    values = in_range(faint, is_bpr, network.capacity, network.b, network.power)
    return eqx.tree_at(lambda tree: (tree.capacity, tree.b), network, values)


def equilibrium_flow(
    network: Network,
    demand: Traffic,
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
    `demand`. They hold the set of cheapest routes fixed, and take one sparse iterative solve. The
    engine runs on the host in float64, and the result has JAX's default float type.

    A solve that stops short of `gap` warns, and its derivative is zero. If any value is traced,
    what `assign` would refuse, such as a negative capacity or trips with no route, warns and gives
    NaN flows.

    Args:
        network: The roads. Use `network.replace(toll=...)` to put traced values in.
        demand: The trips: a `Demand`, a `VehicleClass`, or a dict of either by name.
        gap: The relative gap to reach. Derivatives need a tighter one than flows do.
        system_optimum: Minimise the total cost of all trips instead.
        warm_start: A result of `assign` for the same links, from which every solve starts for as
            long as you hold on to it.
        max_rounds: The most rounds, each of shortest paths followed by flow shifts.
        skip_unroutable: Leave out the trips that have no route.
        threads: How many threads to use; by default, one for each core.
    """
    return equilibrium(
        network,
        demand,
        gap,
        system_optimum=system_optimum,
        warm_start=warm_start,
        max_rounds=max_rounds,
        skip_unroutable=skip_unroutable,
        threads=threads,
    ).flow


def equilibrium(
    network: Network,
    demand: Traffic,
    gap: float = 1e-10,
    *,
    system_optimum: bool = False,
    warm_start: Assignment | None = None,
    max_rounds: int = 1000,
    skip_unroutable: bool = False,
    threads: int | None = None,
) -> Equilibrium:
    """`equilibrium_flow`, with the flows of classes and turns and the costs of pairs as well.

    It takes the same arguments, and all that it returns has derivatives.
    """
    classes = as_classes(network, demand)
    check_network(network)
    check_options(gap=gap, max_rounds=max_rounds, threads=threads)
    check_warm_start(warm_start, network)
    settings = Settings(tuple(classes), gap, system_optimum, max_rounds, skip_unroutable, threads)
    problem = Problem(network, tuple(classes.values()), host.ticket_for(warm_start))
    if is_traced(problem):
        ends = [ids for c in classes.values() for ids in (c.demand.origins, c.demand.destinations)]
        locate(network.node_ids, network._topology.zones, ends, skip_unroutable)
        values = _in_range(network), problem.classes
        roads, vehicles = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), values)
        vector = _outcome(settings, Problem(roads, vehicles, problem.ticket))
    else:
        vector = jnp.asarray(host.outcome(host.run(settings, problem)), float)

    flows, turn_flow, od_cost = problem.split(vector)
    stops = np.cumsum([vehicles.demand.num_pairs for vehicles in classes.values()])
    return Equilibrium(
        jnp.sum(flows, axis=0),
        {name: flows[index] / classes[name].pce for index, name in enumerate(classes)},
        jnp.asarray(turn_flow),
        dict(zip(classes, jnp.split(od_cost, stops[:-1]), strict=True)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outcome(settings: Settings, problem: Problem) -> Array:
    return _call_solve(settings, False, problem)


@_outcome.defjvp
def _outcome_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Array, Array]:
    [problem], [tangent] = primals, tangents
    network, classes = _first_order_only(problem[:2])
    problem = Problem(network, classes, problem.ticket)
    vector = _call_solve(settings, True, problem)
    # After a failure the response is zero, and the transposed product must not make it NaN.
    flow = jnp.nan_to_num(jnp.sum(problem.split(vector).links, axis=0), posinf=0)
    causes = functools.partial(_causes, flow, settings.system_optimum)
    _, change = jax.jvp(causes, problem[:2], tangent[:2])
    return vector, _call_respond(settings, problem, vector, change)


def _causes(flow: Array, marginal: bool, network: Network, classes: Any) -> Array:
    """The costs at these flows and the trips in car units, laid out as a `Change`."""
    time = _link_time(network, flow)
    if marginal:
        time += jax.jvp(functools.partial(_link_time, network), (flow,), (flow,))[1]
    costs, trips = [], []
    for vehicles in classes:
        toll_factor, distance_factor = factors_of(network, vehicles)
        costs.append(time + toll_factor * network.toll + distance_factor * network.length)
        units = vehicles.pce * vehicles.demand.trips
        trips.append(jnp.broadcast_to(units, (vehicles.demand.num_pairs,)))
    if network.turn_penalty is not None:
        penalty = jnp.broadcast_to(network.turn_penalty, (len(network.turns),))
        costs.append(jnp.where(jnp.isinf(penalty), 0, penalty))
    return jnp.concatenate([*costs, *trips])


@jax.custom_jvp
def _first_order_only(primals: Any) -> Any:
    return primals


@_first_order_only.defjvp
def _refuse_second_order(*_: Any) -> Any:
    raise NotImplementedError("`equilibrium_flow` has first derivatives only.")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call_solve(settings: Settings, keep: bool, problem: Problem) -> Array:
    like = jax.ShapeDtypeStruct((sum(problem.sizes()),), problem.network.capacity.dtype)

    def on_host(problem: Problem) -> np.ndarray:
        return host.solve(settings, jax.tree.map(np.asarray, problem), keep).astype(like.dtype)

    return jax.pure_callback(on_host, like, problem, vmap_method="sequential")


@functools.partial(jax.jit, static_argnums=0)
def _call_respond(settings: Settings, problem: Problem, vector: Array, change: Array) -> Array:
    """Apply the `Sensitivity` to a `Change` whose parts are joined end to end."""

    def on_host(transposed: bool, *operands: Any) -> np.ndarray:
        problem, _, change = jax.tree.map(np.asarray, operands)
        return host.respond(settings, problem, change, transposed).astype(change.dtype)

    def respond(transposed: bool, _: Any, change: Array) -> Array:
        # Taking the outcome makes this wait for the solve.
        like = jax.ShapeDtypeStruct(change.shape, change.dtype)
        callback = functools.partial(on_host, transposed)
        return jax.pure_callback(callback, like, problem, vector, change, vmap_method="sequential")

    # This tells JAX that the callback is linear, and what its transpose is. The matrix that it
    # would invert is only needed for second derivatives, so the identity stands in for it.
    forward, backward = (functools.partial(respond, transposed) for transposed in (False, True))
    return jax.lax.custom_linear_solve(lambda x: x, change, forward, backward)
