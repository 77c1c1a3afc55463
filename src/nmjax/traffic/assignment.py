"""Static traffic assignment: from a network and its demand to the engine, and back."""

import math
import numbers
import time
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from nmjax.core.solution import SolveWarning
from nmjax.core.trees import is_traced
from nmjax.rules import Monotone, Rule
from nmjax.traffic.engine import costs
from nmjax.traffic.engine.blocks import Block, split_into_blocks
from nmjax.traffic.engine.hierarchy import build_hierarchy
from nmjax.traffic.engine.loop import Engine, Limits, iterate, route_all
from nmjax.traffic.engine.renewal import Workspace
from nmjax.traffic.engine.shift import start_search
from nmjax.traffic.engine.slack import start_memory
from nmjax.traffic.engine.team import Team, available_cores
from nmjax.traffic.engine.warm import inherit_paths
from nmjax.traffic.ids import listing
from nmjax.traffic.network import Demand, Network, check_demand, check_network
from nmjax.traffic.progress import gap_bar
from nmjax.traffic.result import Assignment, AssignmentHistory


def assign(
    network: Network,
    demand: Demand,
    gap: float = 1e-6,
    *,
    rule: Rule = Monotone(),
    search: Literal["armijo", "quadratic"] = "armijo",
    system_optimum: bool = False,
    warm_start: Assignment | None = None,
    time_limit: float | None = None,
    max_rounds: int = 1000,
    skip_unroutable: bool = False,
    progress: bool = False,
    threads: int | None = None,
) -> Assignment:
    """Find the link flows at which no trip can switch to a cheaper route.

    The method is the decomposition over origin-destination pairs, with column generation, of
    Galli, Galligari and Sciandrone (2019). It computes in float64 whatever JAX's setting is.
    A solve that stops short of `gap` warns, and its `status` says why.

    Args:
        network: The roads.
        demand: The trips between their nodes.
        gap: The relative gap to reach: one minus the cost of all trips on shortest routes
            over their present cost.
        rule: `Monotone`, `MaxOfRecent` or `Controlled` (without `shape`), from `nmjax.rules`.
        search: The decrease that a flow shift must achieve. `"quadratic"` gives the published
            IDA with `Monotone()`, and NIDA with `MaxOfRecent(10)`.
        system_optimum: Minimise the total cost of all trips instead.
        warm_start: An earlier result for the same links, whose routes are the start. Link
            values, trips and the pairs themselves may all have changed.
        time_limit: Seconds after which to stop. The gap is then measured once more.
        max_rounds: The most rounds, each of shortest paths followed by flow shifts.
        skip_unroutable: Leave out the trips that have no route, and report them in the
            result's `skipped`. Otherwise they are an error.
        progress: Show a progress bar.
        threads: How many threads to use; by default, one for each core. The result does not
            depend on it.
    """
    began = time.perf_counter()
    network, demand = _checked(network, demand)
    check_options(
        gap=gap, max_rounds=max_rounds, threads=threads, search=search, time_limit=time_limit
    )
    memory = start_memory(rule)
    limits = Limits(float(gap), max_rounds, math.inf if time_limit is None else began + time_limit)

    origins, destinations = (
        network.node_index(ids) for ids in (demand.origins, demand.destinations)
    )
    pair_keys = origins * network.num_nodes + destinations
    # Routes arrive at a copy of each closed node, and no link leaves that copy.
    arrival, closed = np.arange(network.num_nodes), np.flatnonzero(~network.through)
    arrival[closed] = network.num_nodes + np.arange(closed.size)
    destinations = np.where(origins == destinations, origins, arrival[destinations])
    is_destination = np.zeros(network.num_nodes + closed.size, bool)
    is_destination[destinations] = True
    hierarchy, rank = build_hierarchy(network.tail, arrival[network.head], is_destination)
    blocks = split_into_blocks(origins, destinations, demand.trips, rank)
    if warm_start is not None:
        _check_warm_start(warm_start, network)
        inherit_paths(blocks, pair_keys, warm_start._blocks, warm_start._pair_keys)

    links = link_costs(network, marginal=system_optimum)
    line_search = start_search(search == "quadratic", network.num_links)
    team_size = max(min(threads or available_cores(), len(blocks)), 1)
    spaces = [Workspace(rank.size, network.num_links) for _ in range(team_size)]
    with Team(spaces) as team, gap_bar(gap, show=progress) as report:
        engine = Engine(hierarchy, blocks, links, line_search, memory, team)
        route_all(engine)
        skipped = _unroutable(demand, blocks, skip_unroutable)
        status, rounds = iterate(engine, limits, report)

    cost, od_cost = links.cost, np.empty(demand.num_pairs)
    for block in blocks:
        od_cost[block.rows] = block.pairs.shortest
    if system_optimum:
        true_links = link_costs(network, marginal=False)
        costs.set_flows(true_links, links.flow)
        cost = true_links.cost
        for block in blocks:
            od_cost[block.rows] = block.mean_along(cost, missing=np.inf)
    gaps, objectives, clock, steps, evaluations = map(np.array, zip(*rounds, strict=True))
    result = Assignment(
        links.flow,
        cost,
        od_cost,
        rounds[-1].relative_gap,
        rounds[-1].objective,
        status,
        AssignmentHistory(gaps, objectives, clock - began, steps, evaluations),
        skipped,
        _network=network,
        _pair_keys=pair_keys,
        _blocks=blocks,
    )
    if not result.success:
        warnings.warn(result.message, SolveWarning, stacklevel=2)
    return result


def link_costs(network: Network, *, marginal: bool) -> costs.Links:
    """The engine's links. A system optimum is the equilibrium of the marginal costs."""
    fixed = network.free_flow_time + network.toll_factor * network.toll
    fixed += network.distance_factor * network.length
    scale = network.free_flow_time * network.b * (network.power + 1 if marginal else 1)
    return costs.bpr_links(fixed, scale, network.capacity, network.power)


def check_types(network: Any, demand: Any) -> None:
    if not (isinstance(network, Network) and isinstance(demand, Demand)):
        raise TypeError(
            f"Expected a Network and then a Demand, not {type(network).__name__} and "
            f"{type(demand).__name__}. `read_network` and `read_demand` make them from files."
        )


def _checked(network: Network, demand: Demand) -> tuple[Network, Demand]:
    """Copies with float64 NumPy leaves of full shape, whatever `eqx.tree_at` has put there."""
    check_types(network, demand)
    if is_traced((network, demand)):
        raise TypeError(
            "`assign` cannot be traced. Under jit, grad or vmap use `equilibrium_flow`."
        )
    check_network(network)
    check_demand(demand)
    return (
        jax.tree.map(lambda leaf: np.full(network.num_links, leaf, float), network),
        jax.tree.map(lambda leaf: np.full(demand.num_pairs, leaf, float), demand),
    )


def check_options(
    *, gap: Any, max_rounds: Any, threads: Any, search: Any = "armijo", time_limit: Any = None
) -> None:
    if search not in ("armijo", "quadratic"):
        raise ValueError(f'`search` must be "armijo" or "quadratic", not {search!r}.')
    for name, value, kind, least in (
        ("gap", gap, numbers.Real, 0),
        ("time_limit", 0 if time_limit is None else time_limit, numbers.Real, 0),
        ("max_rounds", max_rounds, numbers.Integral, 0),
        ("threads", 1 if threads is None else threads, numbers.Integral, 1),
    ):
        if not (isinstance(value, kind) and float(value) >= least):
            what = "an integer" if kind is numbers.Integral else "a number"
            raise ValueError(f"`{name}` must be {what} from {least} up, not {value!r}.")


def _check_warm_start(earlier: Any, network: Network) -> None:
    if not isinstance(earlier, Assignment):
        raise TypeError(f"`warm_start` must be a result of `assign`, not {type(earlier).__name__}.")
    for name in ("node_ids", "tail", "head", "through"):
        if not np.array_equal(getattr(earlier._network, name), getattr(network, name)):
            raise ValueError(
                f"`warm_start` is for another network ({earlier._network!r}): `{name}` differs. "
                "Only link values and demand may change. To close a road, give it a high cost."
            )


def _unroutable(demand: Demand, blocks: Sequence[Block], allowed: bool) -> Demand:
    lost = np.zeros(demand.num_pairs, bool)
    for block in blocks:
        lost[block.rows] = (np.diff(block.paths.start) == 0) & (block.pairs.trips > 0)
    skipped = Demand(demand.origins[lost], demand.destinations[lost], demand.trips[lost])
    if skipped.num_pairs and not allowed:
        pairs = listing(zip(skipped.origins.tolist(), skipped.destinations.tolist(), strict=True))
        raise ValueError(
            f"{skipped.trips.sum():,.6g} trips have no route, between these origins and "
            f"destinations: {pairs}. Look for missing or one-way links, and for nodes closed to "
            "through traffic. `skip_unroutable=True` leaves these trips out and reports them."
        )
    return skipped
