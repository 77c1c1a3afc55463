"""Zone-to-zone matrices of a solved model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmjax.traffic.checks import link_values
from nmjax.traffic.engine.bushes import grow_bushes
from nmjax.traffic.engine.columns import BlockPairs
from nmjax.traffic.engine.compiler import NONE, Index
from nmjax.traffic.engine.dial import Split
from nmjax.traffic.engine.hierarchy import customize, reweighted
from nmjax.traffic.engine.team import Team, team_size
from nmjax.traffic.engine.trees import LANES, empty_trees, least_costs
from nmjax.traffic.loading import Routes
from nmjax.traffic.model import Model

MEASURES = ("cost", "time", "distance", "toll")
MOST_ZONES = 30_000

# It fills some rows of a skim, given the nodes of their origins and those of all destinations.
Filler = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


def skim(model: Model, fill: Filler, threads: int | None) -> np.ndarray:
    check_size(model.places.zone_ids.size)
    graph = model.graph
    sources, sinks = (model.rank[end[model.places.of_zones]] for end in (graph.source, graph.sink))
    matrix = np.full((sources.size, sinks.size), np.inf)
    groups = [slice(first, first + LANES) for first in range(0, sources.size, LANES)]
    with Team([None] * team_size(threads, len(groups))) as team:
        team.run(lambda rows, _: fill(sources[rows], sinks, matrix[rows]), groups)
    np.fill_diagonal(matrix, 0)
    return matrix


def least_cost(model: Model, name: str, time: np.ndarray) -> Filler:
    fleet, member = model.classes[name]
    cost = model.graph.to_arcs(time + member.charge, model.network.turn_penalty).clip(0)
    hierarchy = reweighted(fleet.tariff.hierarchy)
    customize(hierarchy, np.where(np.isfinite(fleet.tariff.fixed), cost, np.inf))
    nodes = model.rank.size
    return lambda starts, ends, rows: least_costs(hierarchy, starts, ends, empty_trees(nodes), rows)


def along(routes: Routes, values: np.ndarray | None) -> Filler:
    """The mean sum of a value of the arcs, or without one the logsum of their weights."""

    def fill(sources: np.ndarray, sinks: np.ndarray, rows: np.ndarray) -> None:
        start, unused = np.arange(sources.size + 1, dtype=Index) * Index(sinks.size), np.zeros(0)
        pairs = BlockPairs(sources, start, np.tile(sinks, sources.size), unused, 0.0, unused)
        bushes, ends, _ = grow_bushes(routes.rule, pairs)
        split = Split.of(bushes, ends[ends != NONE])
        logsum = split.choose(routes.weight)
        rows.flat[ends != NONE] = logsum if values is None else split.means(values)[split.end]

    return fill


def check_size(zones: int) -> None:
    if zones > MOST_ZONES:
        raise ValueError(f"A skim of {zones:,} zones is past the limit of {MOST_ZONES:,}.")


def arc_values(model: Model, time: np.ndarray, values: Any) -> np.ndarray | None:
    """What to sum on each arc; nothing for the cost."""
    network = model.network
    if values is not None and not isinstance(values, str):
        return model.graph.to_arcs(link_values(network, values, "values"))
    if values in (None, "cost"):
        return None
    if values not in MEASURES:
        raise ValueError(f"A skim is of {', '.join(MEASURES)} or link values, not of {values!r}.")
    if values == "time":
        return model.graph.to_arcs(time, network.turn_penalty)
    return model.graph.to_arcs(network.length if values == "distance" else network.toll)
