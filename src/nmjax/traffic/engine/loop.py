"""The outer loop: rounds of shortest-path trees, each followed by sweeps of flow shifts."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmjax.core.solution import Status
from nmjax.traffic.engine import costs
from nmjax.traffic.engine.blocks import Block, Workspace
from nmjax.traffic.engine.choices import Choices, join
from nmjax.traffic.engine.compiler import Index, indices
from nmjax.traffic.engine.hierarchy import Hierarchy, customize
from nmjax.traffic.engine.shift import Search, sweep
from nmjax.traffic.engine.slack import Memory
from nmjax.traffic.engine.team import Team

_PATIENCE = 30  # Rounds without a new least gap or objective, before the solve counts as stalled.


class Limits(NamedTuple):
    gap: float
    max_rounds: int
    deadline: float  # On the clock `time.perf_counter`.


class Round(NamedTuple):
    """The state at the start of a round."""

    relative_gap: float
    objective: float
    clock: float
    steps: int
    evaluations: int


class Engine(NamedTuple):
    """Everything that one solve works on."""

    hierarchy: Hierarchy
    blocks: list[Block]
    links: costs.Links
    search: Search
    memory: Memory
    team: Team


def route_all(engine: Engine) -> None:
    """Put the trips of each pair that has no used path on its shortest path."""
    _reload(engine)
    customize(engine.hierarchy, engine.links.cost)

    def route(block: Block, space: Workspace) -> None:
        if not block.is_routed():
            block.renew(engine.hierarchy, engine.links.cost, 0.0, space)

    engine.team.run(route, engine.blocks)


def iterate(
    engine: Engine, limits: Limits, report: Callable[[Round], None]
) -> tuple[Status, list[Round]]:
    """Run rounds until a limit is met. The last entry of the history is of the final flows."""
    history: list[Round] = []
    may_be_last = True
    while True:
        # Shifts update the link flows in place, so rounding slowly parts them from the path
        # flows. A verdict only stands on link flows that were summed from the paths.
        if may_be_last:
            _reload(engine)
        else:
            costs.set_flows(engine.links, engine.links.flow)
        with np.errstate(over="ignore", invalid="ignore"):
            total = float(np.sum(engine.links.flow * engine.links.cost))
            objective = costs.integral(engine.links)
        excess, choices = _renew(engine, 0.1 * limits.gap)
        gap = max(excess / total, 0.0) if total else 0.0
        this = Round(gap, objective, time.perf_counter(), *engine.search.counts.tolist())
        status = _verdict([*history, this], limits)
        if status is not None and not may_be_last:
            may_be_last = True
            continue
        history.append(this)
        report(this)
        if status is not None:
            return status, history
        left = _equilibrate(engine, choices, excess, limits.gap * total, limits.deadline)
        may_be_last = left <= limits.gap * total or time.perf_counter() >= limits.deadline
        flow = choices.flow
        for block in engine.blocks:
            flow = block.take_flows(flow)


def _verdict(history: list[Round], limits: Limits) -> Status | None:
    last = history[-1]
    if not np.isfinite(last.relative_gap + last.objective):
        return Status.NONFINITE
    if last.relative_gap <= limits.gap:
        return Status.SUCCESS
    if last.clock >= limits.deadline:
        return Status.TIME_LIMIT
    if len(history) > limits.max_rounds:
        return Status.MAX_STEPS
    if len(history) > _PATIENCE:
        measures = np.array([(past.relative_gap, past.objective) for past in history])
        if np.all(measures[-_PATIENCE:].min(axis=0) >= measures[:-_PATIENCE].min(axis=0)):
            return Status.STALLED
    return None


def _reload(engine: Engine) -> None:
    flow = np.zeros(engine.links.flow.size)
    for block in engine.blocks:
        block.load(block.paths.flow, flow)
    costs.set_flows(engine.links, flow)


def _renew(engine: Engine, tolerance: float) -> tuple[float, Choices]:
    """Grow all trees. Return the excess cost over them, and the next restricted problem."""
    customize(engine.hierarchy, engine.links.cost)

    def renew(block: Block, space: Workspace) -> tuple[float, Choices]:
        excess = block.renew(engine.hierarchy, engine.links.cost, tolerance, space)
        return excess, block.choices(space)

    results = engine.team.run(renew, engine.blocks)
    return sum(excess for excess, _ in results), join([choices for _, choices in results])


def _equilibrate(
    engine: Engine, choices: Choices, excess: float, enough: float, deadline: float
) -> float:
    """Sweep until the restricted problem's excess cost has fallen well; return what is left."""
    count = choices.start.size - 1
    everything, split = np.arange(count, dtype=Index), indices(count)
    goal = max(0.1 * excess, 0.3 * enough)

    def visit(visits: np.ndarray, excess: float) -> tuple[float, int]:
        negligible = 0.3 * excess / max(visits.size, 1)
        return sweep(
            choices, visits, negligible, engine.links, engine.search, engine.memory, split, 1.0
        )

    for _ in range(20):
        excess, kept = visit(everything, excess)
        if excess <= goal or time.perf_counter() >= deadline:
            break
        inner = excess
        for _ in range(5):
            inner, kept = visit(split[:kept], inner)
            if inner <= goal / 2:
                break
    return excess
