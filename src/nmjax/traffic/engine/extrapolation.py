"""Extrapolation along the drift of the last few sweeps.

On congested networks, shifts of different pairs undo each other on steep links, and the flows
creep along a valley. One line search along their combined movement covers many sweeps.
"""

import numpy as np

from nmjax.traffic.engine.choices import Choices
from nmjax.traffic.engine.compiler import kernel
from nmjax.traffic.engine.costs import Links, move

_REACH = 2.0  # The longest step, as a multiple of the drift.


@kernel
def extrapolate(
    choices: Choices,
    visits: np.ndarray,
    earlier: np.ndarray,
    links: Links,
    direction: np.ndarray,
    link_direction: np.ndarray,
) -> None:
    """Move the visited choices further away from their `earlier` flows, if that is a decrease.

    `earlier` is left holding the flows from before this step. The directions are scratch.
    """
    flow, gain, curvature = choices.flow, 0.0, 0.0
    for link in range(link_direction.size):
        link_direction[link] = 0.0
    for visit in range(visits.size):
        first, last = choices.start[visits[visit]], choices.start[visits[visit] + 1]
        largest, imbalance = first, 0.0
        for path in range(first, last):
            direction[path] = flow[path] - earlier[path]
            earlier[path] = flow[path]
            imbalance += direction[path]
            if flow[path] > flow[largest]:
                largest = path
        direction[largest] -= imbalance  # Or rounding would grow into lost trips.
        reach = _REACH
        for path in range(first, last):
            if flow[path] + reach * direction[path] < 0:
                reach = -flow[path] / direction[path]
        for path in range(first, last):
            direction[path] *= reach
            if direction[path] != 0:
                gain -= direction[path] * (choices.fixed[path] - choices.fixed[largest])
                for position in range(choices.link_start[path], choices.link_start[path + 1]):
                    link_direction[choices.links[position]] += direction[path]

    for link in range(link_direction.size):
        gain -= link_direction[link] * links.delay[link]
        curvature += link_direction[link] * link_direction[link] * links.slope[link]
    if not gain > 0:
        return
    step = 1.0 if curvature <= gain else gain / curvature
    for change in (step, -step):  # The second pass undoes a step that went uphill.
        remainder = 0.0
        for link in range(link_direction.size):
            if link_direction[link] != 0:
                remainder += move(links, link, change * link_direction[link])
        if change > 0 and remainder <= step * gain:
            for visit in range(visits.size):
                for path in range(choices.start[visits[visit]], choices.start[visits[visit] + 1]):
                    flow[path] = max(flow[path] + step * direction[path], 0.0)
            return
