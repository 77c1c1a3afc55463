"""Differentiable equilibrium and optimisation solvers, built on nonmonotone methods."""

import importlib
from types import ModuleType

from nmjax.commands import interrupts as _interrupts

_interrupts.take_over_if_command()  # Before JAX loads, which takes a second.

# ruff: noqa: E402
from nmjax import linear, rules
from nmjax.ampl.lowering import read_nl
from nmjax.batches import multistart, shard_batch
from nmjax.core.labelled import Labelled
from nmjax.core.solution import History, Solution, SolveError, SolveWarning, Stats, Status
from nmjax.core.solver import Chain, Solver, SolverState
from nmjax.core.system import Iterate, System
from nmjax.diagnosis import Condition, Diagnosis, diagnose
from nmjax.equations.problem import Equations
from nmjax.equations.spectral_residual import SpectralResidual
from nmjax.equations.trust_region import TrustRegion
from nmjax.equilibria.aggregative import AggregativeGame
from nmjax.equilibria.check import EquilibriumCheck, check_equilibrium
from nmjax.equilibria.dynamic.agent import Agent
from nmjax.equilibria.dynamic.game import DynamicGame
from nmjax.equilibria.dynamic.multipliers import DynamicMultipliers
from nmjax.equilibria.game import Game, Player
from nmjax.equilibria.market import Market
from nmjax.equilibria.mpcc import MPCC, MPCCMultipliers, Stackelberg, StackelbergMultipliers
from nmjax.equilibria.variational import QVI, Complementarity
from nmjax.kkt.interior import BarrierDescent, InteriorPoint
from nmjax.kkt.multipliers import Multipliers, PlayerMultipliers
from nmjax.kkt.pivoting import Pivoting
from nmjax.minimization.blocks import (
    BlockGradient,
    BlockMinimization,
    FrankWolfe,
    GaussSouthwell,
    Terms,
)
from nmjax.minimization.lbfgs import LBFGS
from nmjax.minimization.line_search import Armijo, ArmijoQuadratic, LineSearch, Quadratic, Wolfe
from nmjax.minimization.newton_cg import NewtonCG
from nmjax.minimization.problem import Minimization
from nmjax.minimization.spectral import SpectralGradient
from nmjax.minimization.watchdog import Watchdog
from nmjax.sets import Ball, Box, BoxHyperplane, ConvexSet, Simplex
from nmjax.solve import solve

__version__ = "0.1.0"

__all__ = [
    "LBFGS",
    "MPCC",
    "QVI",
    "Agent",
    "AggregativeGame",
    "Armijo",
    "ArmijoQuadratic",
    "Ball",
    "BarrierDescent",
    "BlockGradient",
    "BlockMinimization",
    "Box",
    "BoxHyperplane",
    "Chain",
    "Complementarity",
    "Condition",
    "ConvexSet",
    "Diagnosis",
    "DynamicGame",
    "DynamicMultipliers",
    "Equations",
    "EquilibriumCheck",
    "FrankWolfe",
    "Game",
    "GaussSouthwell",
    "History",
    "InteriorPoint",
    "Iterate",
    "Labelled",
    "LineSearch",
    "MPCCMultipliers",
    "Market",
    "Minimization",
    "Multipliers",
    "NewtonCG",
    "Pivoting",
    "Player",
    "PlayerMultipliers",
    "Quadratic",
    "Simplex",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Solver",
    "SolverState",
    "SpectralGradient",
    "SpectralResidual",
    "Stackelberg",
    "StackelbergMultipliers",
    "Stats",
    "Status",
    "System",
    "Terms",
    "TrustRegion",
    "Watchdog",
    "Wolfe",
    "check_equilibrium",
    "diagnose",
    "linear",
    "multistart",
    "read_nl",
    "rules",
    "shard_batch",
    "solve",
]

# These load on first use, so that `import nmjax` needs neither numba, matplotlib nor optax.
_SUBMODULES = ("optax", "problems", "report", "traffic")


def __getattr__(name: str) -> ModuleType:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
