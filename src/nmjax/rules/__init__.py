"""Nonmonotone rules. Each turns a memory of past decreases into a slack."""

from nmjax.rules.adaptive_window import AdaptiveWindow
from nmjax.rules.base import Progress, Rule
from nmjax.rules.controlled import Controlled
from nmjax.rules.exponential_average import ExponentialAverage
from nmjax.rules.fraction_of_max import FractionOfMax
from nmjax.rules.max_of_recent import MaxOfRecent
from nmjax.rules.monotone import Monotone
from nmjax.rules.running_average import RunningAverage
from nmjax.rules.step_adequacy import StepAdequacy
from nmjax.rules.summable import MaxPlusSummable, Summable
from nmjax.rules.weighted_mean import WeightedMean

__all__ = [
    "AdaptiveWindow",
    "Controlled",
    "ExponentialAverage",
    "FractionOfMax",
    "MaxOfRecent",
    "MaxPlusSummable",
    "Monotone",
    "Progress",
    "Rule",
    "RunningAverage",
    "StepAdequacy",
    "Summable",
    "WeightedMean",
]
