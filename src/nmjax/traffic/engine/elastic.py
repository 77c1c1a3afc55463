"""Elastic demand: trips that fall as their cost rises, and the step that moves them there.

The objective is Beckmann's, less the integral of the inverse demand function.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmjax.traffic.engine import costs, store
from nmjax.traffic.engine.blocks import Block
from nmjax.traffic.engine.compiler import kernel
from nmjax.traffic.engine.curve import Curve, demanded
from nmjax.traffic.engine.store import Paths
from nmjax.traffic.engine.tariff import arc_delays
from nmjax.traffic.engine.team import Team

_MOST_HALVINGS = 30
_OVERSHOOT = 0.5  # After a step, the objective may rise at this share of its first rate of fall.
_LARGEST_FALL = 0.9  # Of a pair's trips, in one step.


def adjust_trips(blocks: Sequence[Block], links: costs.Links, team: Team) -> float:
    """Move each pair's trips towards its curve, in the present shares of its paths.

    Returns the cost of the trips that moved.
    """

    def direct(block: Any, _: Any) -> tuple[Any, ...]:
        tariff, trie, paths = block.tariff, block.trie, block.paths
        cost = block.sum_along(tariff.fixed + arc_delays(tariff, links.delay))
        rise = block.sum_along(arc_delays(tariff, links.slope * links.flow))
        rate, change, arcs = map(np.zeros, (block.rows.size, cost.size, tariff.link.size))
        sums = _direction(block.curve, block.pairs.trips, paths, cost, rise, rate, change)
        store.load(trie, paths.leaf, change, np.empty(trie.size[0]), arcs)
        return rate, change, np.bincount(tariff.link, arcs, links.flow.size + 1)[:-1], sums

    rates, changes, shifts, sums = zip(*team.run(direct, blocks), strict=True)
    shift, (gain, curvature, moved) = np.sum(shifts, axis=0), np.sum(sums, axis=0)
    if not gain > 0:
        return 0.0
    flow, delay = links.flow.copy(), links.delay.copy()
    step = gain / (curvature + links.slope @ shift**2)
    step /= max(1, -step * min(rate.min() for rate in rates) / _LARGEST_FALL)
    for halvings_left in reversed(range(_MOST_HALVINGS)):
        costs.set_flows(links, np.maximum(flow + step * shift, 0))
        rise = (links.delay - delay) @ shift + step * curvature
        if rise <= (1 + _OVERSHOOT) * gain or not halvings_left:
            break
        step /= 2
    for block, rate, change in zip(blocks, rates, changes, strict=True):
        block.pairs.trips[:] *= 1 + step * rate
        block.add_flows(step * change)
    return float(step * moved)


@kernel
def _direction(
    curve: Curve,
    trips: np.ndarray,
    paths: Paths,
    path_cost: np.ndarray,
    path_rise: np.ndarray,
    rate: np.ndarray,
    change: np.ndarray,
) -> tuple[float, float, float]:
    """Fill the relative change of each pair's trips, and the change of each path's flow.

    It is Newton's step if all flow on the pair's links changed at that rate, which would raise a
    path's cost by `path_rise` times it. Returns the objective's rate of fall, the curvature of
    its part for the demand, and the cost of the trips that move.
    """
    gain, curvature, moved = 0.0, 0.0, 0.0
    for pair in range(trips.size):
        spent, rise, elasticity = 0.0, 0.0, -curve.elasticity[pair]
        for path in range(paths.start[pair], paths.start[pair + 1]):
            spent += paths.flow[path] * path_cost[path]
            rise += paths.flow[path] * path_rise[path]
        if not (spent > 0 and elasticity > 0):
            continue
        wanted = demanded(curve, pair, spent / trips[pair])
        lack = (wanted - trips[pair]) / max(wanted, trips[pair])
        rate[pair] = lack / (1 + elasticity * rise / spent)
        for path in range(paths.start[pair], paths.start[pair + 1]):
            change[path] = rate[pair] * paths.flow[path]
        gain += spent / elasticity * lack * rate[pair]
        curvature += spent / elasticity * rate[pair] ** 2
        moved += spent * abs(rate[pair])
    return gain, curvature, moved
