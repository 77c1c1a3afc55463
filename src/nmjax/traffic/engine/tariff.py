"""What the arcs of the routing graph cost the vehicles that weigh them alike."""

from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.hierarchy import Hierarchy, customize, reweighted

# Overflowing delays must not pass for closed roads. The total cost still shows them.
_HUGE_DELAY = 1e290


class Tariff(NamedTuple):
    """An arc costs `fixed`, which is infinite if it is closed, plus the delay of its link."""

    hierarchy: Hierarchy  # With weights of its own.
    fixed: np.ndarray
    link: np.ndarray  # For an arc whose cost is constant, the number of links.
    cost: np.ndarray
    flow: np.ndarray  # Of these vehicles on each arc, as last summed from their paths.


def make_tariff(hierarchy: Hierarchy, fixed: np.ndarray, link: np.ndarray) -> Tariff:
    return Tariff(reweighted(hierarchy), fixed, link, np.empty(fixed.size), np.zeros(fixed.size))


def arc_delays(tariff: Tariff, delay: np.ndarray) -> np.ndarray:
    """The delay of each arc's link."""
    return np.append(np.minimum(delay, _HUGE_DELAY), 0.0)[tariff.link]


def price(tariff: Tariff, delay: np.ndarray) -> None:
    """Bring the costs, and the hierarchy's weights, up to date with the links' delays."""
    # A subsidy may cancel a link's time, and rounding must not take it further.
    np.maximum(tariff.fixed + arc_delays(tariff, delay), 0.0, out=tariff.cost)
    customize(tariff.hierarchy, tariff.cost)
