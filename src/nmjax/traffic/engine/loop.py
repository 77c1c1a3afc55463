"""The outer loop: rounds of shortest-path trees, each followed by sweeps of flow shifts."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmjax.core.solution import Status
from nmjax.traffic.engine import costs, elastic
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.choices import join
from nmjax.traffic.engine.restricted import LONG_SWEEP, equilibrate
from nmjax.traffic.engine.shift import Search
from nmjax.traffic.engine.slack import Memory
from nmjax.traffic.engine.tariff import Tariff, price
from nmjax.traffic.engine.team import Team

_ORIGINS_PER_STAGE = 192
_MOST_STAGES = 8
_ROUND_REDUCTION = 0.02  # The share of its excess cost that a round's sweeps aim to leave,
_LEAST_REDUCTION = 0.008  # and that where they cost next to nothing.
_IN_SIGHT = 3.0  # Sweeps that would stop this near the wanted gap go on to well below it.
# If few blocks have most of the excess cost, those get a second turn within the round.
_FEW, _MOST = 0.35, 0.8
_PATIENCE = 30  # Rounds without a new least gap or objective, before the solve counts as stalled.
_ROUNDING = 1e-14  # A smaller share of the objective is no progress.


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

    tariffs: list[Tariff]
    blocks: list[Block]
    links: costs.Links
    search: Search
    memory: Memory
    team: Team


def route_all(engine: Engine) -> None:
    """Put the trips of each pair that has no path on its shortest path.

    Origins are routed in a few stages, so that the later ones avoid the jams of the earlier.
    """
    waiting = [block for block in engine.blocks if not block.is_routed()]
    _load(engine, [block for block in engine.blocks if block.is_routed()])
    origins = sum(block.pairs.origins.size for block in waiting) // len(engine.tariffs) + 1
    stages = min(-(-origins // _ORIGINS_PER_STAGE), _MOST_STAGES, len(waiting))
    for stage in range(stages):
        _renew(engine, waiting[stage::stages])
        _load(engine, waiting[stage::stages])


def iterate(
    engine: Engine, limits: Limits, report: Callable[[Round], None]
) -> tuple[Status, list[Round]]:
    """Run rounds until a limit is met. The history's last entry is for the final flows."""
    history: list[Round] = []
    # Shifts update the link flows in place, so rounding slowly parts them from the path flows.
    # A verdict only stands on link flows that were summed from the paths.
    summed, responsive = True, [block for block in engine.blocks if block.curve]
    while True:
        _renew(engine, engine.blocks)
        excess = sum(block.excess for block in engine.blocks)
        total = sum((block.total for block in engine.blocks), 0.0)
        objective = total - costs.externality(engine.links)
        objective -= sum(block.benefit for block in responsive)
        imbalance = sum(block.imbalance for block in responsive)
        gap = max((excess + imbalance) / total, 0.0) if total else 0.0
        this = Round(gap, objective, time.perf_counter(), *engine.search.counts.tolist())
        status = verdict([*history, this], limits)
        if status is not None and not summed:
            _reload(engine)
            summed = True
            continue
        history.append(this)
        report(this)
        if status is not None:
            return status, history

        enough = limits.gap * total
        left = _improve(engine, excess, enough, limits.deadline)
        if responsive:
            moved = elastic.adjust_trips(responsive, engine.links, engine.team)
            goal = max(_ROUND_REDUCTION * moved, 0.1 * enough)
            left = _shift_flows(engine, left, goal, limits.deadline)
            left += elastic.adjust_trips(responsive, engine.links, engine.team)
        summed = left <= enough or time.perf_counter() >= limits.deadline
        if summed:
            _reload(engine)
        else:
            costs.set_flows(engine.links, engine.links.flow)


def _improve(engine: Engine, excess: float, enough: float, deadline: float) -> float:
    """Shift flow among the renewed paths. Return the excess cost that is left among them."""
    blocks = engine.blocks
    sweep_cost = sum(block.choices.links.size for block in blocks) / sum(b.work for b in blocks)
    reduction = max(_ROUND_REDUCTION * min(sweep_cost, 1.0), _LEAST_REDUCTION)
    # A near miss would cost a whole round. Long sweeps, though, cost more than that.
    is_long = sum(block.choices.start.size - 1 for block in blocks) > LONG_SWEEP
    near = 0.1 if is_long else _IN_SIGHT

    def shift(excess: float) -> float:
        goal = reduction * excess if reduction * excess > near * enough else 0.1 * enough
        return _shift_flows(engine, excess, goal, deadline)

    left = shift(excess)
    worst = sorted(blocks, key=lambda block: -block.excess)
    worst = worst[: 1 + np.argmax(np.cumsum([b.excess for b in worst]) >= _MOST * excess)]
    # The quadratic search stands for the published method, which has no such turn.
    is_worthwhile = sweep_cost < 1 and len(worst) <= _FEW * len(blocks)
    if is_worthwhile and not engine.search.quadratic and time.perf_counter() < deadline:
        costs.set_flows(engine.links, engine.links.flow)
        _renew(engine, worst)
        left = shift(left + sum(block.excess for block in worst))
    return left


def verdict(history: list[Round], limits: Limits, sense: int = 1) -> Status | None:
    """Why to stop, if at all. `sense` is -1 for an objective that rises."""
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
        measures = np.array([(past.relative_gap, sense * past.objective) for past in history])
        best = measures[:-_PATIENCE].min(axis=0) - (0, _ROUNDING * abs(last.objective))
        if np.all(measures[-_PATIENCE:].min(axis=0) >= best):
            return Status.STALLED
    return None


def _reload(engine: Engine) -> None:
    for tariff in engine.tariffs:
        tariff.flow[:] = 0
    _load(engine, engine.blocks)


def _load(engine: Engine, blocks: list[Block]) -> None:
    """Add the paths of some blocks to the flows. Links of constant cost are left without any."""
    for block in blocks:
        block.load(block.paths.flow, block.tariff.flow)
    first, *others = engine.tariffs
    flow, links = sum((other.flow for other in others), first.flow), engine.links.flow.size
    costs.set_flows(engine.links, np.bincount(first.link, flow, links + 1)[:links])


def _renew(engine: Engine, blocks: list[Block]) -> None:
    """Grow the trees of some blocks, at the present costs."""
    engine.team.run(lambda tariff, _: price(tariff, engine.links.delay), engine.tariffs)
    engine.team.run(Block.renew, blocks)


def _shift_flows(engine: Engine, excess: float, goal: float, deadline: float) -> float:
    """Solve the restricted problem of all blocks together. Return its remaining excess cost."""
    choices = join([block.choices for block in engine.blocks])
    state = engine.links, engine.search, engine.memory
    left = equilibrate(choices, *state, excess=excess, goal=goal, deadline=deadline)
    flow = choices.flow
    for block in engine.blocks:
        flow = block.take_flows(flow)
    return left
