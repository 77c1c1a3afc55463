"""Zone-to-zone matrices of a solved model."""

from typing import Any

import numpy as np

from nmjax.traffic.engine.compiler import Index
from nmjax.traffic.engine.hierarchy import customize, reweighted
from nmjax.traffic.engine.skim import skim_rows, summing
from nmjax.traffic.engine.team import Team, team_size
from nmjax.traffic.engine.trees import LANES, Trees, empty_trees
from nmjax.traffic.ids import listing
from nmjax.traffic.model import Model
from nmjax.traffic.network import link_values

MEASURES = ("cost", "time", "distance", "toll")
MOST_ZONES = 30_000
# Without a trace of cost on every arc, rounding could send a route round a cycle of zero cost.
_TRACE = 1e-11


def skim(
    model: Model, time: np.ndarray, values: Any, name: str | None, threads: int | None
) -> np.ndarray:
    """What `Assignment.skim` returns, at the given link times."""
    if name is None and len(model.classes) == 1:
        [name] = model.classes
    if name not in model.classes:
        raise ValueError(f"`vehicle_class` must be one of {listing(model.classes)}, not {name!r}.")
    check_size(model.places.zone_ids.size)
    graph, (fleet, member) = model.graph, model.classes[name]
    cost = graph.to_arcs(time + member.charge, model.network.turn_penalty).clip(0)
    is_open = np.isfinite(fleet.tariff.fixed)
    summed = _arc_values(model, time, values)
    if summed.size:
        cost += _TRACE * _typical(cost)
    hierarchy = reweighted(fleet.tariff.hierarchy)
    customize(hierarchy, np.where(is_open, cost, np.inf))
    if summed.size:
        hierarchy = summing(hierarchy, summed)

    sources, sinks = (model.rank[end[model.places.of_zones]] for end in (graph.source, graph.sink))
    matrix = np.empty((sources.size, sinks.size))

    def fill(first: int, trees: Trees) -> None:
        rows, wanted = slice(first, first + LANES), trees.via if summed.size else trees.distance
        skim_rows(hierarchy, sources[rows], sinks, trees, wanted, matrix[rows])

    firsts = range(0, sources.size, LANES)
    via = np.float64 if summed.size else Index
    spaces = [empty_trees(model.rank.size, via) for _ in range(team_size(threads, len(firsts)))]
    with Team(spaces) as team:
        team.run(fill, firsts)
    np.fill_diagonal(matrix, 0)
    return matrix


def check_size(zones: int) -> None:
    if zones > MOST_ZONES:
        raise ValueError(f"A skim of {zones:,} zones is past the limit of {MOST_ZONES:,}.")


def _typical(cost: np.ndarray) -> float:
    positive = cost[(cost > 0) & (cost < np.inf)]
    return float(np.median(positive)) if positive.size else 1.0


def _arc_values(model: Model, time: np.ndarray, values: Any) -> np.ndarray:
    """What to sum on each arc; nothing for the cost, which the search itself gives."""
    network = model.network
    if values is not None and not isinstance(values, str):
        return model.graph.to_arcs(link_values(network, values, "values"))
    if values in (None, "cost"):
        return np.zeros(0)
    if values not in MEASURES:
        raise ValueError(f"A skim is of {', '.join(MEASURES)} or link values, not of {values!r}.")
    if values == "time":
        return model.graph.to_arcs(time, network.turn_penalty)
    return model.graph.to_arcs(network.length if values == "distance" else network.toll)
