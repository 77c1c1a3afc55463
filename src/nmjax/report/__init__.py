"""Comparisons of solvers and rules: tables, performance profiles and plots of a solve."""

from nmjax.report.comparison import Comparison, Run, compare, compare_rules
from nmjax.report.plots import plot_history, plot_profiles
from nmjax.report.profiles import Profile, performance_profiles

__all__ = [
    "Comparison",
    "Profile",
    "Run",
    "compare",
    "compare_rules",
    "performance_profiles",
    "plot_history",
    "plot_profiles",
]
