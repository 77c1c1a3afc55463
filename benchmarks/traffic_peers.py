"""Runs pytraf or AequilibraE for `traffic_speed`, in whichever Python has them installed.

Usage: `python traffic_peers.py PEER PROBLEM.npz RESULT.npz`. This file does not import nmjax.
Stating a peer's network is not timed, but AequilibraE prepares its graph as part of the solve.
"""

import sys
import threading
import time
from typing import Any

import numpy as np

Outcome = tuple[float, float, np.ndarray]  # Seconds, relative gap, link flows.


def run_pytraf(problem: Any) -> Outcome:
    import pytraf

    links = {name: problem[name] for name in ("free_flow_time", "capacity", "b", "power")}
    links |= {"from_node": problem["tail"], "to_node": problem["head"]}
    network = pytraf.Network.from_tables(links, is_centroid=~problem["through"])
    table = {name: problem[name] for name in ("origin", "destination")} | {"flow": problem["trips"]}
    extra = problem["fixed"] if problem["fixed"].any() else None
    cars = pytraf.TrafficClass(pytraf.Demand.from_table(network, table), extra_link_cost=extra)

    def solve(sweeps: int) -> Outcome:
        start = time.perf_counter()
        result = network.assign(cars, gap=float(problem["gap"]), max_iter=sweeps)
        return time.perf_counter() - start, result.relative_gap, result.links.flow

    # It has no time limit, so a first run tells how many sweeps fit into one.
    outcome = solve(200)
    if outcome[1] > problem["gap"]:
        return solve(max(200, int(200 * problem["limit"] / outcome[0])))
    repeats = [solve(200) for _ in range(2 if outcome[0] < 2 else 0)]
    return min([outcome, *repeats], key=lambda run: run[0])


def run_aequilibrae(problem: Any) -> Outcome:
    import pandas as pd
    from aequilibrae.matrix import from_dict
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    link_ids = np.arange(problem["tail"].size) + 1
    links = pd.DataFrame(
        {name: problem[name] for name in ("capacity", "b", "power", "fixed")}
        | {"link_id": link_ids, "a_node": problem["tail"] + 1, "b_node": problem["head"] + 1}
        | {"direction": 1, "modes": "c"}
        | {"time": np.maximum(problem["free_flow_time"], 1e-9)}  # It refuses 0.
    )
    closed = np.flatnonzero(~problem["through"])
    zones = np.unique(np.concatenate([problem["origin"], problem["destination"], closed]))
    trips = np.zeros((zones.size, zones.size))
    rows, columns = (np.searchsorted(zones, problem[end]) for end in ("origin", "destination"))
    trips[rows, columns] = problem["trips"]
    cars = TrafficClass(
        mode="c",
        cost="time",
        demand=from_dict({"cars": trips}, zones + 1),
        fixed_cost_field="fixed",
        graph_options={"block_centroid_flows": closed.size > 0},
    )
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones + 1),
        classes=[cars],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )

    def accept_any_gap() -> None:  # It has no time limit either.
        assignment.assignment.rgap_target = np.inf

    timer = threading.Timer(float(problem["limit"]), accept_any_gap)
    start = time.perf_counter()
    timer.start()
    assignment.execute(max_iterations=10**6, rgap=float(problem["gap"]))
    seconds = time.perf_counter() - start
    timer.cancel()
    flow = assignment.results()["PCE_tot"].reindex(link_ids).fillna(0).to_numpy()
    return seconds, assignment.assignment.rgap, flow


if __name__ == "__main__":
    peer, source, target = sys.argv[1:]
    seconds, gap, flow = {"pytraf": run_pytraf, "AequilibraE": run_aequilibrae}[peer](
        dict(np.load(source))
    )
    np.savez(target, seconds=seconds, gap=gap, flow=flow)
