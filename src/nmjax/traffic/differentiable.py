"""The equilibrium as a JAX function, with derivatives from the equilibrium conditions."""

import functools
from collections import OrderedDict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from nmjax.core.trees import is_traced
from nmjax.traffic import delays, host
from nmjax.traffic.assignment import check_logit, check_options, check_warm_start
from nmjax.traffic.checks import check_network
from nmjax.traffic.complaints import complain
from nmjax.traffic.demand import Traffic, as_classes, factors_of
from nmjax.traffic.host import Problem, Settings
from nmjax.traffic.network import Network
from nmjax.traffic.precision import FaintValues, in_range, is_single
from nmjax.traffic.result import Assignment
from nmjax.traffic.zones import locate

_MESSAGE_BYTES = 2048


class Equilibrium(NamedTuple):
    """What `equilibrium` returns. The fields are those of an `Assignment`, as JAX arrays."""

    flow: Array
    """The car units on each link."""
    class_flow: dict[str, Array]
    """For each class, its vehicles on each link."""
    turn_flow: Array
    """The car units that make each of `network.turns`."""
    class_od_cost: dict[str, Array]
    """For each class, the least cost of each pair. At a system optimum it is a marginal cost,
    and under logit a logsum.
    """

    @property
    def od_cost(self) -> Array:
        """Those of one class after those of another."""
        return jnp.concatenate(list(self.class_od_cost.values()))


def link_cost(network: Network, flow: ArrayLike) -> Array:
    """Each link's cost at the given flows, as a JAX function whose derivatives are finite.

    For travel times alone, pass `network.replace(toll_factor=0, distance_factor=0)`.
    """
    time = _link_time(_in_range(network), jnp.asarray(flow))
    return time + network.toll_factor * network.toll + network.distance_factor * network.length


def _link_time(network: Network, flow: Array) -> Array:
    t0 = jnp.where(network.free_flow_time == jnp.inf, 0, network.free_flow_time)
    capacity, b, power = network.capacity, network.b, network.power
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
    logit: ArrayLike | None = None,
    reference_time: ArrayLike | None = None,
    warm_start: Assignment | None = None,
    max_rounds: int = 1000,
    skip_unroutable: bool = False,
    threads: int | None = None,
) -> Array:
    """The link flows of `assign`, as a function that works under `jit`, `grad` and `vmap`.

    It has first derivatives, forward and reverse, with respect to every leaf of `network` and
    `demand`. They hold the set of cheapest or efficient routes fixed, and take iterative solves.
    The engine runs on the host in float64, and the result has JAX's default float type.

    A solve that stops short of `gap` warns, and its derivative is zero. If any value is traced,
    what `assign` would refuse, such as a negative capacity or trips with no route, warns and gives
    NaN flows.

    Args:
        network: The roads. Use `network.replace(toll=...)` to put traced values in.
        demand: The trips: a `Demand`, a `VehicleClass`, or a dict of either by name.
        gap: The relative gap to reach. Derivatives need a tighter one than flows do.
        logit: The dispersion of logit route choice. It has a derivative too.

    The other arguments are those of `assign`.
    """
    return _equilibrium(**locals(), by_class=False).flow


def equilibrium(
    network: Network,
    demand: Traffic,
    gap: float = 1e-10,
    *,
    system_optimum: bool = False,
    logit: ArrayLike | None = None,
    reference_time: ArrayLike | None = None,
    warm_start: Assignment | None = None,
    max_rounds: int = 1000,
    skip_unroutable: bool = False,
    threads: int | None = None,
) -> Equilibrium:
    """`equilibrium_flow`, with the flows of classes and turns and the costs of pairs as well.

    It takes the same arguments, and all that it returns has derivatives.
    """
    return _equilibrium(**locals(), by_class=True)


def _equilibrium(network: Network, demand: Traffic, by_class: bool, **options: Any) -> Equilibrium:
    logit, reference_time, warm_start = map(options.pop, ("logit", "reference_time", "warm_start"))
    classes = as_classes(network, demand)
    check_network(network)
    check_options(**{name: options[name] for name in ("gap", "max_rounds", "threads")})
    reference_time = check_logit(logit, reference_time, network)
    check_warm_start(warm_start, network)
    by_class &= len(classes) > 1 or network.turn_penalty is not None
    settings = Settings(tuple(classes), by_class, **options)
    values = network, tuple(classes.values()), logit, reference_time
    problem = Problem(*values, host.ticket_for(warm_start))
    if is_traced(problem):
        ends = [ids for c in classes.values() for ids in (c.demand.origins, c.demand.destinations)]
        locate(network.node_ids, network._topology.zones, ends, settings.skip_unroutable)
        floats = jax.tree.map(lambda x: jnp.asarray(x, float), (_in_range(network), *values[1:]))
        vector = _outcome(settings, Problem._make([*floats, _held(warm_start, problem.ticket)]))
    else:
        vector = jnp.asarray(host.outcome(host.run(settings, problem), by_class), float)

    flows, turn_flow, od_cost = problem.split(vector)
    stops = np.cumsum([vehicles.demand.num_pairs for vehicles in classes.values()])
    return Equilibrium(
        jnp.sum(flows, axis=0),
        {name: flows[index] / classes[name].pce for index, name in enumerate(classes)},
        jnp.asarray(turn_flow),
        # JAX sorts the keys of a plain dict, and `od_cost` needs the classes' own order.
        OrderedDict(zip(classes, jnp.split(od_cost, stops[:-1]), strict=True)),
    )


def _held(warm_start: Assignment | None, ticket: np.int32) -> Any:
    """The ticket, in a form that makes a program which is being compiled keep its warm start."""
    if warm_start is None or not is_traced(jnp.add(ticket, 0)):
        return ticket
    like = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(lambda: host.ticket_for(warm_start), like)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outcome(settings: Settings, problem: Problem) -> Array:
    return _call_solve(settings, False, problem)


@_outcome.defjvp
def _outcome_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Array, Array]:
    [problem], [tangent] = primals, tangents
    problem = Problem(*_first_order_only(problem[:3]), *problem[3:])
    vector = _call_solve(settings, True, problem)
    # After a failure the response is zero, and the transposed product must not make it NaN.
    flows, _, od_cost = problem.split(jnp.nan_to_num(vector, posinf=0))
    solved = settings.system_optimum, jnp.sum(flows, axis=0), od_cost, problem.logit
    _, (change, stretch) = jax.jvp(functools.partial(_causes, solved), problem[:3], tangent[:3])
    response = _call_respond(settings, problem, vector, change)
    return vector, response - stretch * jnp.pad(od_cost, (vector.size - od_cost.size, 0))


def _causes(solved: Any, network: Network, classes: Any, logit: Any) -> tuple[Array, Any]:
    """The costs at the `solved` flows and the trips at its costs, laid out as a `Change`.

    Another dispersion is the same as a stretch of all costs, which is returned as well.
    """
    marginal, flow, od_cost, solved_logit = solved
    stretch = 1.0 if logit is None else logit / jnp.where(solved_logit > 0, solved_logit, 1)
    time = _link_time(network, flow)
    if marginal:
        time += jax.jvp(functools.partial(_link_time, network), (flow,), (flow,))[1]
    costs, trips = [], []
    for vehicles in classes:
        toll_factor, distance_factor = factors_of(network, vehicles)
        costs.append(time + toll_factor * network.toll + distance_factor * network.length)
        own, od_cost = jnp.split(od_cost, [vehicles.demand.num_pairs])
        units = vehicles.pce * vehicles.demand.trips_at(own / stretch)
        trips.append(jnp.broadcast_to(units, own.shape))
    if network.turn_penalty is not None:
        penalty = jnp.broadcast_to(network.turn_penalty, (len(network.turns),))
        costs.append(jnp.where(jnp.isinf(penalty), 0, penalty))
    return jnp.concatenate([stretch * jnp.concatenate(costs), *trips]), stretch


@jax.custom_jvp
def _first_order_only(primals: Any) -> Any:
    return primals


@_first_order_only.defjvp
def _refuse_second_order(*_: Any) -> Any:
    raise NotImplementedError("`equilibrium_flow` has first derivatives only.")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call_solve(settings: Settings, keep: bool, problem: Problem) -> Array:
    like = jax.ShapeDtypeStruct((sum(problem.sizes()),), problem.network.capacity.dtype)
    text = jax.ShapeDtypeStruct((_MESSAGE_BYTES,), np.uint8)

    def on_host(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        vector, _, message = host.solve(settings, jax.tree.map(np.asarray, problem), keep)
        letters = message.encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
        return vector.astype(like.dtype), np.frombuffer(letters, np.uint8)

    def warn(letters: Array) -> None:
        if message := np.asarray(letters).tobytes().decode(errors="ignore").rstrip():
            complain(message)

    @jax.custom_batching.sequential_vmap
    def call(problem: Problem) -> Array:
        vector, letters = jax.pure_callback(on_host, (like, text), problem)
        jax.debug.callback(warn, letters)  # JAX may drop or repeat the effects of a pure callback.
        return vector

    return call(problem)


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
