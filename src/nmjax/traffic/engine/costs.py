"""Delays: the part of a link's cost that depends on its flow.

No other part of the engine knows their form. The others read `delay` and `slope`, and change
flows through `move` and `set_flows`.
"""

import math
from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import inlined, kernel, subroutine

# Below this value of |power * change / flow|, four terms of the binomial series give the change
# in cost to nine digits, several times faster than a power.
_SERIES_RADIUS = 0.03
# As a power, this marks a hyperbola. It fails the test for the series, so BPR links pay nothing.
HYPERBOLIC = math.inf


class Links(NamedTuple):
    """The links' state, with `delay = scale * shape(x)` and `x = flow / capacity`.

    The shape is `x^power`, or the hyperbola `h = u + sqrt(u^2 + bend)` with `u = x - middle`.
    """

    flow: np.ndarray
    delay: np.ndarray
    slope: np.ndarray
    scale: np.ndarray
    capacity: np.ndarray
    power: np.ndarray
    hyperbola: np.ndarray  # Rows of middle and bend.
    marginal: bool  # Whether a hyperbola stands for the derivative of `x h`.


def empty_links(
    scale: np.ndarray,
    capacity: np.ndarray,
    power: np.ndarray,
    hyperbola: np.ndarray | None = None,
    marginal: bool = False,
) -> Links:
    """Links without flow. Those with `scale` 0 get a harmless capacity and power."""
    varies = scale > 0
    links = Links(
        flow=np.zeros(scale.size),
        delay=np.zeros(scale.size),
        slope=np.zeros(scale.size),
        scale=scale,
        capacity=np.where(varies, capacity, 1.0),
        power=np.where(varies, power, 1.0),
        hyperbola=np.empty((0, 2)) if hyperbola is None else hyperbola,
        marginal=marginal,
    )
    set_flows(links, links.flow)
    return links


@subroutine
def _hyperbola(u: float, bend: float) -> tuple[float, float]:
    """`h`, without cancellation, and the root in it."""
    root = math.sqrt(u * u + bend)
    return (bend / (root - u) if u < 0 else u + root), root


@subroutine
def _hyperbolic_shape(x: float, middle: float, bend: float, marginal: bool) -> tuple[float, float]:
    h, root = _hyperbola(x - middle, bend)
    if marginal:
        return h + x * h / root, 2 * h / root + x * bend / (root * root * root)
    return h, h / root


@subroutine
def _hyperbolic_remainder(
    x: float, step: float, middle: float, bend: float, marginal: bool
) -> float:
    """The integral of the shape over a step, less `step` times its first value."""
    u, next_u = x - middle, x - middle + step
    (h, root), (next_h, next_root) = _hyperbola(u, bend), _hyperbola(next_u, bend)
    rise = step * (h + next_h) / (root + next_root)
    if marginal:
        twist = next_u * root - u * next_root
        if u * next_u > 0:
            twist = bend * step * (u + next_u) / (next_u * root + u * next_root)
        return step * (rise + x * twist / (root * (root + next_root)))
    # The integral of h is h^2 / 4 + bend log(h) / 2.
    share = rise / next_h
    tail = share * share * (1 / 2 + share * (1 / 3 + share * (1 / 4 + share / 5)))
    if abs(share) > 1e-3:
        tail = math.log(next_h / h) - share
    return rise * rise / 4 + bend * tail / 2


@inlined
def _set_flow(links: Links, link: int, flow: float) -> None:
    power, scale, capacity = links.power[link], links.scale[link], links.capacity[link]
    x = flow / capacity
    if power == HYPERBOLIC:
        middle, bend = links.hyperbola[link, 0], links.hyperbola[link, 1]
        shape, rate = _hyperbolic_shape(x, middle, bend, links.marginal)
        delay, slope = scale * shape, scale * rate / capacity
    elif flow > 0 and scale > 0:
        delay = scale * ((x * x) * (x * x) if power == 4 else x**power)
        slope = power * delay / flow
    else:
        # A power below 1 has an infinite slope here. With 0, the line search finds the step.
        delay = 0.0
        slope = scale / capacity if power == 1 else 0.0
    links.flow[link] = flow
    links.delay[link] = delay
    links.slope[link] = slope


@kernel
def set_flows(links: Links, flow: np.ndarray) -> None:
    """Evaluate every link afresh at the given flows."""
    for link in range(flow.size):
        _set_flow(links, link, flow[link])


@inlined
def _remainder(links: Links, link: int, flow: float, change: float) -> float:
    capacity, middle, bend = (
        links.capacity[link],
        links.hyperbola[link, 0],
        links.hyperbola[link, 1],
    )
    area = _hyperbolic_remainder(flow / capacity, change / capacity, middle, bend, links.marginal)
    return links.scale[link] * capacity * area


@kernel
def externality(links: Links) -> float:
    """The total cost less the Beckmann objective: flow times delay, less the delay's integral."""
    total = 0.0
    for link in range(links.flow.size):
        flow, power = links.flow[link], links.power[link]
        if power == HYPERBOLIC:
            total += _remainder(links, link, flow, -flow)
        else:
            total += flow * links.delay[link] * power / (power + 1)
    return total


@inlined
def move(links: Links, link: int, change: float) -> float:
    """Add `change` to a link's flow. Return how far its integral rises above its tangent.

    That remainder is of second order, and is computed as such: never as the difference of two
    nearly equal integrals.
    """
    flow, delay, power = links.flow[link], links.delay[link], links.power[link]
    moved = max(flow + change, 0.0)
    if not abs(change) * (power + 1) < _SERIES_RADIUS * flow:
        _set_flow(links, link, moved)
        if power == HYPERBOLIC:
            return _remainder(links, link, flow, change)
        return (links.delay[link] * moved - delay * flow) / (power + 1) - delay * change
    ratio = change / flow
    first = links.slope[link] * change
    second = first * (power - 1) * ratio * (1 / 2)
    third = second * (power - 2) * ratio * (1 / 3)
    fourth = third * (power - 3) * ratio * (1 / 4)
    delay += first + second + third + fourth
    links.flow[link] = moved
    links.delay[link] = delay
    links.slope[link] = power * delay / moved
    return change * (first * (1 / 2) + second * (1 / 3) + third * (1 / 4) + fourth * (1 / 5))
