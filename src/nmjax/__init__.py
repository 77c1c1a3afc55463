"""Differentiable equilibrium and optimisation solvers, built on nonmonotone methods."""

from nmjax import rules
from nmjax.core.solution import History, Solution, SolveError, SolveWarning, Stats, Status
from nmjax.core.solver import Chain, SolverState
from nmjax.sets import Box, ConvexSet
from nmjax.solve import solve

__version__ = "0.1.0"
