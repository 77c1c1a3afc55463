"""The flow shift: the inner step of IDA and NIDA (Galli, Galligari and Sciandrone 2019).

For one pair, flow moves from the dearest used path to the cheapest. The line search starts from
the Newton step, and evaluates only the links on which the two paths differ.
"""

from typing import Any, NamedTuple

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
def _difference(choices: Choices, source: int, target: int, search: Search) -> tuple[Any, Any]:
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


@inlined
def _heaviest_two(flow: np.ndarray, cost: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The main path, and the one whose flow times its difference in cost is largest."""
    main = first
    for path in range(first, last):
        if flow[path] > flow[main]:
            main = path
    other, heaviest = main, 0.0
    for path in range(first, last):
        weight = flow[path] * abs(cost[path] - cost[main])
        if weight > heaviest:
            other, heaviest = path, weight
    return (main, other) if cost[main] > cost[other] else (other, main)


@kernel
def sweep(
    choices: Choices,
    visits: np.ndarray,
    negligible: float,
    by_flow: bool,
    links: Links,
    search: Search,
    memory: Memory,
    cost: np.ndarray,
    split: np.ndarray,
) -> tuple[float, int]:
    """Shift flow once for each choice in `visits` whose excess cost is not negligible.

    A steep path with little flow can be dearest and cheapest by turns, so that all flow has to
    trickle through it. `by_flow` gets round that, by shifting between two heavy paths instead.

    Returns the total excess cost that was met, and the number of choices that are left with
    several used paths. Those are put in `split`, which may be `visits` itself.
    """
    total, kept = 0.0, 0
    flow = choices.flow
    for visit in range(visits.size):
        choice = visits[visit]
        first, last = choices.start[choice], choices.start[choice + 1]
        source = target = first
        dearest, cheapest, trips, spent, used = -np.inf, np.inf, 0.0, 0.0, 0
        for path in range(first, last):
            summed = choices.fixed[path]
            for position in range(choices.link_start[path], choices.link_start[path + 1]):
                summed += links.delay[choices.links[position]]
            cost[path] = summed
            if summed < cheapest:
                cheapest, target = summed, path
            if flow[path] > 0:
                used += 1
                trips += flow[path]
                spent += flow[path] * summed
                if summed > dearest:
                    dearest, source = summed, path
        excess = spent - trips * cheapest
        total += excess
        if by_flow and used > 1 and last - first > 2:
            source, target = _heaviest_two(flow, cost, first, last)
        gain = cost[source] - cost[target]
        if excess > negligible and gain > 0:
            losing, count = _difference(choices, source, target, search)
            step = _shift(links, search, memory, losing, count, gain, flow[source])
            used += (flow[target] == 0) - (flow[source] == step)
            flow[source] -= step
            flow[target] += step
        split[kept] = choice
        kept += used > 1
    return total, kept
