"""Solving the restricted problem, in which trips choose among the known paths only."""

import time

import numpy as np

from nmjax.traffic.engine.choices import Choices
from nmjax.traffic.engine.compiler import Index, indices
from nmjax.traffic.engine.costs import Links
from nmjax.traffic.engine.extrapolation import extrapolate
from nmjax.traffic.engine.shift import Search, sweep
from nmjax.traffic.engine.slack import Memory

# Chosen by measurement on the public networks. None of them is delicate.
_FULL_SWEEPS = 10
_SHORT_SWEEPS = 24
LONG_SWEEP = 100_000  # Choices.
_SWEEPS_PER_EXTRAPOLATION = 3
_NEGLIGIBLE = 0.3  # A pair is passed over if its excess cost is this share of the mean, or less.


def equilibrate(
    choices: Choices,
    links: Links,
    search: Search,
    memory: Memory,
    *,
    excess: float,
    goal: float,
    deadline: float,
) -> float:
    """Shift flow until the excess cost has fallen from `excess` to `goal`; return what is left.

    Most pairs end up on one path. So each sweep over all of them is followed by short sweeps
    over those whose trips are still split.
    """
    count = choices.start.size - 1
    everything, split = np.arange(count, dtype=Index), indices(count)
    per_path, per_link = np.empty(choices.flow.size), np.empty(links.flow.size)

    def visit(visits: np.ndarray, last_excess: float, by_flow: bool = False) -> tuple[float, int]:
        negligible = _NEGLIGIBLE * last_excess / max(visits.size, 1)
        return sweep(choices, visits, negligible, by_flow, links, search, memory, per_path, split)

    earlier = None
    for full_sweep in range(_FULL_SWEEPS):
        excess, kept = visit(everything, excess)
        # A long first sweep can meet little excess, yet leave busy roads out of balance with its
        # own shifts. Short sweeps mend that, and cost far less than another round.
        mending = full_sweep == 0 and count > LONG_SWEEP
        if not (excess > goal or mending):
            break
        if earlier is None:
            earlier = choices.flow.copy()
        split_excess = excess
        for short_sweep in range(1, _SHORT_SWEEPS + 1):
            if time.perf_counter() >= deadline:
                return excess
            # The quadratic search stands for the published method, which has neither device.
            hasten = short_sweep % _SWEEPS_PER_EXTRAPOLATION == 0 and not search.quadratic
            if hasten:
                extrapolate(choices, split[:kept], earlier, links, per_path, per_link)
            split_excess, kept = visit(split[:kept], split_excess, by_flow=hasten)
            if split_excess <= goal / 2 and not mending:
                break
    return excess
