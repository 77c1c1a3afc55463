"""Static traffic assignment: from a network and its demand to the engine, and back."""

import math
import numbers
import time
from typing import Any, Literal

import numpy as np

from nmjax.core.solution import Status
from nmjax.core.trees import is_traced
from nmjax.rules import Monotone, Rule
from nmjax.traffic.checks import check_network
from nmjax.traffic.complaints import complain
from nmjax.traffic.demand import Demand, Traffic, as_classes
from nmjax.traffic.engine import costs
from nmjax.traffic.engine.loop import Engine, Limits, Round, iterate, route_all
from nmjax.traffic.engine.renewal import Workspace
from nmjax.traffic.engine.shift import start_search
from nmjax.traffic.engine.slack import start_memory
from nmjax.traffic.engine.team import Team, team_size
from nmjax.traffic.engine.warm import inherit_paths
from nmjax.traffic.ids import listing
from nmjax.traffic.leaves import as_leaf, refuse
from nmjax.traffic.logit import Logit
from nmjax.traffic.model import Fleet, Model, build_model, link_times
from nmjax.traffic.network import Network
from nmjax.traffic.options import option
from nmjax.traffic.progress import gap_bar
from nmjax.traffic.result import Assignment, AssignmentHistory
from nmjax.traffic.static import same


def assign(
    network: Network,
    demand: Traffic,
    gap: float = 1e-6,
    *,
    rule: Rule = Monotone(),
    search: Literal["armijo", "quadratic"] = "armijo",
    system_optimum: bool = False,
    logit: float | None = None,
    reference_time: Any = None,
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
        demand: The trips: a `Demand`, a `VehicleClass`, or a dict of either by name, such as
            `{"car": cars, "lorry": lorries}`.
        gap: The relative gap to reach: one minus the cost of all trips on shortest routes
            over their present cost.
        rule: `Monotone`, `MaxOfRecent` or `Controlled` (without `shape`), from `nmjax.rules`.
        search: The decrease that a flow shift must achieve. `"quadratic"` gives the published
            IDA with `Monotone()`, and NIDA with `MaxOfRecent(10)`.
        system_optimum: Minimise the total cost of all trips instead.
        logit: The dispersion of logit route choice, per unit of cost. A pair's trips then spread
            over its efficient routes in proportion to `exp(-logit * cost)`.
        reference_time: The time of each link by which efficient routes are told. By default,
            that when it is empty.
        warm_start: An earlier result for the same links, whose routes are the start. Link
            values, classes, trips and the pairs themselves may all have changed.
        time_limit: Seconds after which to stop. The gap is then measured once more.
        max_rounds: The most rounds, each of shortest paths followed by flow shifts.
        skip_unroutable: Leave out the trips that have no route, or whose zone no link touches,
            and report them in the result's `skipped`. Otherwise they are an error.
        progress: Show a progress bar.
        threads: How many threads to use; by default, one for each core. The result does not
            depend on it.
    """
    began = time.perf_counter()
    classes = as_classes(network, demand)
    if is_traced((network, classes, logit)):
        raise TypeError(
            "`assign` cannot be traced. Under jit, grad or vmap use `equilibrium_flow`."
        )
    check_network(network)
    check_options(
        gap=gap, max_rounds=max_rounds, threads=threads, search=search, time_limit=time_limit
    )
    reference_time = check_logit(logit, reference_time, network)
    memory = start_memory(rule)
    limits = Limits(float(gap), max_rounds, math.inf if time_limit is None else began + time_limit)

    check_warm_start(warm_start, network)
    model = build_model(network, classes, marginal=bool(system_optimum), lenient=skip_unroutable)
    if warm_start is not None and logit is None:
        _inherit(model, warm_start._model)

    blocks, tariffs = model.blocks(), [fleet.tariff for fleet in model.fleets]
    line_search = start_search(search == "quadratic", network.num_links)
    sizes = model.rank.size, network.num_links
    spaces = [Workspace(*sizes) for _ in range(team_size(threads, len(blocks)))]
    with Team(spaces) as team, gap_bar(gap, show=progress) as report:
        engine = Engine(tariffs, blocks, model.links, line_search, memory, team)
        route_all(engine)
        skipped = _unroutable(model, skip_unroutable)
        choice = None
        if logit is None:
            status, rounds = iterate(engine, limits, report)
            for fleet in (fleet for fleet in model.fleets if fleet.curve):
                fleet.trips[:] = fleet.of_blocks("trips")
        else:
            choice = Logit(model, float(logit), reference_time, team)
            start = None if warm_start is None else warm_start.flow
            with np.errstate(over="ignore", invalid="ignore"):
                status, rounds = choice.iterate(start, limits, report, team)
    with np.errstate(over="ignore", invalid="ignore"):
        result = _result(model, choice, status, rounds, began, skipped, threads)
    if not result.success:
        complain(result.message)
    return result


def _result(
    model: Model,
    logit: Logit | None,
    status: Status,
    rounds: list[Round],
    began: float,
    skipped: Demand,
    threads: int | None,
) -> Assignment:
    network, graph = model.network, model.graph
    flow = graph.to_links(np.sum([fleet.tariff.flow for fleet in model.fleets], axis=0))
    flow = flow if logit is None else model.links.flow.copy()
    fixed_time, links = link_times(network, marginal=False)
    costs.set_flows(links, flow)
    link_time = fixed_time + links.delay

    od_costs = []
    for name, (fleet, member) in model.classes.items():
        od_cost = fleet.of_blocks("shortest")
        if model.links.marginal:
            routes = logit.routes[model.fleet_of(name)] if logit else fleet
            od_cost = routes.mean_along(fleet.tariff.fixed + graph.to_arcs(links.delay), np.inf)
        od_costs.append(od_cost[member.pairs])

    charge = model.fleets[0].members[0].charge
    if len(model.classes) > 1:
        charge = network.toll_factor * network.toll + network.distance_factor * network.length
    gaps, objectives, clock, steps, evaluations = map(np.array, zip(*rounds, strict=True))
    return Assignment(
        flow,
        link_time + charge,
        np.concatenate(od_costs),
        rounds[-1].relative_gap,
        rounds[-1].objective,
        status,
        AssignmentHistory(gaps, objectives, clock - began, steps, evaluations),
        skipped,
        time=link_time,
        trips=np.concatenate([fleet.vehicles(member) for fleet, member in model.classes.values()]),
        _model=model,
        _logit=logit,
        _threads=threads,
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
            raise ValueError(f"{option(name)} must be {what} from {least} up, not {value!r}.")


def check_logit(logit: Any, reference_time: Any, network: Network) -> Any:
    """Return `reference_time` as an array, if it is given. Traced values are not looked at."""
    if logit is None and reference_time is not None:
        raise ValueError("`reference_time` chooses the routes of `logit`, which is not given.")
    value = as_leaf(1 if logit is None else logit, "logit", ())
    if isinstance(logit, bool) or not (is_traced(value) or 0 < value < np.inf):
        raise ValueError(f"{option('logit')} is a dispersion, a number above 0; not {logit!r}.")
    if reference_time is None:
        return None
    time = as_leaf(reference_time, "reference_time", network.tail.shape)
    if not is_traced(time):
        link, cure = network._topology.describe_link, "It must be finite and not negative."
        refuse(~np.isfinite(time) | (time < 0), link, "reference_time", time, cure)
    return time


def check_warm_start(earlier: Any, network: Network) -> None:
    if earlier is None:
        return
    if not isinstance(earlier, Assignment):
        raise TypeError(f"`warm_start` must be a result of `assign`, not {type(earlier).__name__}.")
    old = earlier._model.network
    for name in ("node_ids", "tail", "head", "through", "zones", "turns"):
        if not same(getattr(old._topology, name), getattr(network._topology, name)):
            raise ValueError(
                f"`warm_start` is for another network ({old!r}): `{name}` differs. Only values "
                "and demand may change. To close a road, give it the time inf."
            )


def _inherit(model: Model, old: Model) -> None:
    """Each fleet starts from the paths of its namesake, or else from those of the first."""
    for fleet in model.fleets:
        known = [old.classes[each.name][0] for each in fleet.members if each.name in old.classes]
        source = (known or old.fleets)[0]
        inherit_paths(fleet.blocks, fleet.keys, source.blocks, source.keys)


def _unroutable(model: Model, allowed: bool) -> Demand:
    lost, first = [], None
    for name, (fleet, member) in model.classes.items():
        demand = member.demand
        rows = np.flatnonzero(_has_no_path(fleet)[member.pairs] & (demand.trips > 0))
        lost.append((demand.origins[rows], demand.destinations[rows], demand.trips[rows]))
        if rows.size and first is None:
            first = name, fleet
    skipped = Demand(*map(np.concatenate, zip(*lost, strict=True)))
    if first is not None and not allowed:
        pairs = listing(zip(skipped.origins.tolist(), skipped.destinations.tolist(), strict=True))
        whose = f", first those of the class {first[0]!r}" if len(model.classes) > 1 else ""
        closed = f" links and turns closed to these vehicles (see {option('use')}),"
        closed *= bool(np.isinf(first[1].tariff.fixed).any())
        raise ValueError(
            f"{skipped.trips.sum():,.6g} trips have no route{whose}, between these origins and "
            f"destinations: {pairs}. Look for missing or one-way links (see {option('two_way')}),"
            f"{closed} and nodes closed to through traffic. {option('skip_unroutable', True)} "
            "leaves these trips out and reports them."
        )
    return skipped


def _has_no_path(fleet: Fleet) -> np.ndarray:
    lost = np.zeros(fleet.keys.size, bool)
    for block in fleet.blocks:
        if not block.is_routed():
            lost[block.rows] = np.diff(block.paths.start) == 0
    return lost
