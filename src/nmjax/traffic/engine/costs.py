"""Link costs. No other part of the engine knows that they are BPR functions.

The others read `cost` and `slope`, and change flows through `move` and `set_flows`.
"""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import inlined, kernel

# Below this value of |power * change / flow|, four terms of the binomial series give the change
# in cost to nine digits, several times faster than a power.
_SERIES_RADIUS = 0.03


class Links(NamedTuple):
    """The links' state, with `cost = fixed + delay` and `delay = scale (flow / capacity)^power`."""

    flow: np.ndarray
    cost: np.ndarray
    slope: np.ndarray
    delay: np.ndarray
    fixed: np.ndarray
    scale: np.ndarray
    capacity: np.ndarray
    power: np.ndarray


def bpr_links(
    fixed: np.ndarray, scale: np.ndarray, capacity: np.ndarray, power: np.ndarray
) -> Links:
    """Empty links. Those of constant cost get `scale` 0, with a harmless capacity and power."""
    varies = (scale > 0) & (power > 0)
    links = Links(
        flow=np.zeros(fixed.size),
        cost=np.zeros(fixed.size),
        slope=np.zeros(fixed.size),
        delay=np.zeros(fixed.size),
        fixed=np.where(varies, fixed, fixed + scale),
        scale=np.where(varies, scale, 0.0),
        capacity=np.where(varies, capacity, 1.0),
        power=np.where(varies, power, 1.0),
    )
    set_flows(links, links.flow)
    return links


def integral(links: Links) -> float:
    """The Beckmann objective: each link's cost, integrated up to its flow."""
    return float(np.sum(links.flow * (links.fixed + links.delay / (links.power + 1))))


@inlined
def _set_flow(links: Links, link: int, flow: float) -> None:
    power, scale = links.power[link], links.scale[link]
    if flow > 0 and scale > 0:
        delay = scale * (flow / links.capacity[link]) ** power
        slope = power * delay / flow
    else:
        # A power below 1 has an infinite slope here. With 0, the line search finds the step.
        delay = 0.0
        slope = scale / links.capacity[link] if power == 1 else 0.0
    links.flow[link] = flow
    links.delay[link] = delay
    links.cost[link] = links.fixed[link] + delay
    links.slope[link] = slope


@kernel
def set_flows(links: Links, flow: np.ndarray) -> None:
    """Evaluate every link afresh at the given flows."""
    for link in range(flow.size):
        _set_flow(links, link, flow[link])


@inlined
def move(links: Links, link: int, change: float) -> float:
    """Add `change` to a link's flow. Return how far its integral rises above its tangent.

    That remainder is of second order, and is computed as such: never as the difference of two
    nearly equal integrals.
    """
    flow, delay, power = links.flow[link], links.delay[link], links.power[link]
    moved = max(flow + change, 0.0)
    if abs(change) * (power + 1) >= _SERIES_RADIUS * flow:
        _set_flow(links, link, moved)
        return (links.delay[link] * moved - delay * flow) / (power + 1) - delay * change
    ratio = change / flow
    first = links.slope[link] * change
    second = first * (power - 1) * ratio * (1 / 2)
    third = second * (power - 2) * ratio * (1 / 3)
    fourth = third * (power - 3) * ratio * (1 / 4)
    delay += first + second + third + fourth
    links.flow[link] = moved
    links.delay[link] = delay
    links.cost[link] = links.fixed[link] + delay
    links.slope[link] = power * delay / moved
    return change * (first * (1 / 2) + second * (1 / 3) + third * (1 / 4) + fourth * (1 / 5))
