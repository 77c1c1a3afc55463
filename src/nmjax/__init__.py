"""Differentiable equilibrium and optimisation solvers, built on nonmonotone methods."""

from nmjax import rules
from nmjax.core.solution import History, Solution, SolveError, SolveWarning, Stats, Status
from nmjax.core.solver import Chain, SolverState
from nmjax.minimization.lbfgs import LBFGS
from nmjax.minimization.line_search import Armijo, ArmijoQuadratic, LineSearch, Quadratic, Wolfe
from nmjax.minimization.newton_cg import NewtonCG
from nmjax.minimization.problem import Minimization
from nmjax.minimization.spectral import SpectralGradient
from nmjax.sets import Ball, Box, BoxHyperplane, ConvexSet, Simplex
from nmjax.solve import solve

__version__ = "0.1.0"
from nmjax.equilibria.game import Game, Player
from nmjax.equilibria.interior import InteriorPoint
from nmjax.equilibria.variational import QVI, Complementarity
from nmjax.minimization.blocks import BlockGradient, BlockMinimization, FrankWolfe, GaussSouthwell, Terms
from nmjax.equations.problem import Equations
from nmjax.equations.spectral_residual import SpectralResidual
from nmjax.equations.trust_region import TrustRegion
from nmjax.batches import multistart, shard_batch
from nmjax.equilibria.aggregative import AggregativeGame
from nmjax.equilibria.check import EquilibriumCheck, check_equilibrium
from nmjax.equilibria.multipliers import Multipliers, PlayerMultipliers
