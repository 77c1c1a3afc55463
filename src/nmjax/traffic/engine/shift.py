"""The flow shift: the inner step of IDA and NIDA (Galli, Galligari and Sciandrone 2019).

For one pair, flow moves from the dearest used path to the cheapest. The line search starts from
the Newton step, and evaluates only the links on which the two paths differ.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.choices import Choices
from nmjax.traffic.engine.compiler import indices, inlined, kernel
from nmjax.traffic.engine.costs import Links, move
from nmjax.traffic.engine.slack import Memory, remember, slack

_GAMMA = 0.01
_BACKTRACK = 0.5
_MOST_TRIALS = 100


class Search(NamedTuple):
    """The settings of the line search, its counters and its scratch."""

    quadratic: bool
    counts: np.ndarray  # Steps, and evaluations of a trial step.
    on_path: np.ndarray
    touched: np.ndarray


def start_search(quadratic: bool, links: int) -> Search:
    return Search(quadratic, np.zeros(2, np.int64), np.zeros(links, bool), indices(2 * links))


@inlined
def _difference(choices: Choices, source: int, target: int, search: Search) -> tuple[int, int]:
    """Put in `touched` the links of `source` alone, then of `target` alone; return their ends."""
    links, on_path, touched = choices.links, search.on_path, search.touched
    begin, end = choices.link_start[target], choices.link_start[target + 1]
    for position in range(begin, end):
        on_path[links[position]] = True
    count = np.uint64(0)
    for position in range(choices.link_start[source], choices.link_start[source + 1]):
        link = touched[count] = links[position]
        count += np.uint64(not on_path[link])
        on_path[link] = False
    losing = count
    for position in range(begin, end):
        link = touched[count] = links[position]
        count += np.uint64(on_path[link])
        on_path[link] = False
    return np.int64(losing), np.int64(count)


@inlined
def _shift(
    links: Links,
    search: Search,
    memory: Memory,
    losing: int,
    count: int,
    gain: float,
    most: float,
) -> float:
    """Move flow between the touched links, saving `gain` a trip at first; return how much."""
    curvature = 0.0
    for position in range(count):
        curvature += links.slope[search.touched[position]]
    step = most if curvature * most <= gain else gain / curvature
    allowed = slack(memory)
    change, undoing = step, False
    # Trials are made in place. The first nearly always passes, so undoing the others is cheap.
    for _ in range(2 * _MOST_TRIALS):
        remainder = 0.0
        for position in range(count):
            link = search.touched[position]
            remainder += move(links, link, -change if position < losing else change)
        if undoing:
            step *= _BACKTRACK
        else:
            search.counts[1] += 1
            decrease = step * gain - remainder
            if decrease + allowed >= _GAMMA * step * (2 * step if search.quadratic else gain):
                search.counts[0] += 1
                remember(memory, decrease)
                return step
        undoing = not undoing
        change = -step if undoing else step
    return 0.0


@kernel
def sweep(
    choices: Choices,
    visits: np.ndarray,
    negligible: float,
    links: Links,
    search: Search,
    memory: Memory,
    split: np.ndarray,
) -> tuple[float, int]:
    """Shift flow once for each choice in `visits` whose excess cost is not negligible.

    Returns the total excess cost that was met, and the number of choices that are left with
    several used paths. Those are put in `split`, which may be `visits` itself.
    """
    total, kept = 0.0, 0
    flow = choices.flow
    for visit in range(visits.size):
        choice = visits[visit]
        source = target = choices.start[choice]
        dearest, cheapest, trips, spent, used = -np.inf, np.inf, 0.0, 0.0, 0
        for path in range(choices.start[choice], choices.start[choice + 1]):
            cost = 0.0
            for position in range(choices.link_start[path], choices.link_start[path + 1]):
                cost += links.cost[choices.links[position]]
            if cost < cheapest:
                cheapest, target = cost, path
            if flow[path] > 0:
                used += 1
                trips += flow[path]
                spent += flow[path] * cost
                if cost > dearest:
                    dearest, source = cost, path
        excess = spent - trips * cheapest
        total += excess
        if excess > negligible and dearest > cheapest:
            losing, count = _difference(choices, source, target, search)
            step = _shift(links, search, memory, losing, count, dearest - cheapest, flow[source])
            used += (flow[target] == 0) - (flow[source] == step)
            flow[source] -= step
            flow[target] += step
        split[kept] = choice
        kept += used > 1
    return total, kept
