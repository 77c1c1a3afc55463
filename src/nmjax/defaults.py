"""The solver that a system gets when the user names none."""

from nmjax.core.solver import Chain, Omitted, Solver
from nmjax.core.system import System
from nmjax.equations.problem import EquationSystem
from nmjax.equations.spectral_residual import SpectralResidual
from nmjax.equations.trust_region import TrustRegion
from nmjax.equilibria.dynamic.feedback import FeedbackSystem
from nmjax.equilibria.dynamic.iteration import IteratedRiccati
from nmjax.equilibria.mpcc.solver import PenaltyDescent
from nmjax.equilibria.mpcc.system import MPCCSystem
from nmjax.kkt.convexity import Convexity
from nmjax.kkt.interior import BarrierDescent, InteriorPoint
from nmjax.kkt.least_squares import LeastSquares
from nmjax.kkt.pivoting import Pivoting
from nmjax.kkt.system import KKTSystem
from nmjax.linear.krylov import Krylov
from nmjax.minimization.blocks.gradient import BlockGradient
from nmjax.minimization.blocks.system import BlockObjective
from nmjax.minimization.lbfgs import LBFGS
from nmjax.minimization.newton_cg import NewtonCG
from nmjax.minimization.objective import Objective
from nmjax.minimization.spectral import SpectralGradient
from nmjax.rules import MaxOfRecent

# Up to this many unknowns, the reliability of Newton's method costs a minimisation little time.
_SMALL = 100
# Beyond this many, no path of pivots ends within its budget.
_PIVOTED = 2000
# In Newton steps. Economies from rough starts need nearly all of these.
_PIVOTING, _LEAST_SQUARES = Pivoting(budget=750.0), LeastSquares(budget=300.0)


def default_solver(system: System) -> Solver:
    if isinstance(system, MPCCSystem):
        return PenaltyDescent()
    if isinstance(system, KKTSystem):
        return _for_kkt(system)
    if isinstance(system, FeedbackSystem):
        return IteratedRiccati()
    if isinstance(system, EquationSystem):
        return _for_equations(system)
    assert isinstance(system, Objective)
    return _for_objective(system)


def _for_kkt(system: KKTSystem) -> Solver:
    """The interior method, and after it only what the scoreboard shows to be needed."""
    algebra, structure, players = system.algebra, system.structure, system.function.costs
    pivots = algebra.formed and algebra.solver._general and system.start.size <= _PIVOTED
    if players > 1 and pivots:
        # As in a bimatrix game, a path of pivots may reach what no descent does.
        needed = structure.affine and structure.convexity < Convexity.STRICT
        return Chain(BarrierDescent(), _PIVOTING if needed else Omitted(_PIVOTING))
    if players:
        return BarrierDescent()
    if isinstance(algebra.solver, Krylov):
        return Chain(InteriorPoint(), _bold_trust_region(large=True))
    return Chain(InteriorPoint(), _LEAST_SQUARES, *[_PIVOTING] * pivots)


def _for_equations(system: EquationSystem) -> Solver:
    newton = _bold_trust_region(large=not system.algebra.dense)
    solver, is_square = system.algebra.solver, system.size.shape == system.start.shape
    if isinstance(solver, Krylov) and solver.preconditioner is None and is_square:
        return Chain(SpectralResidual(), newton)
    return newton


def _for_objective(system: Objective) -> Solver:
    first_order = (SpectralGradient if system.curved else LBFGS)()
    if isinstance(system, BlockObjective):
        # Sweeps crawl where blocks are strongly coupled; moving all of them at once does not.
        return Chain(BlockGradient(), first_order)
    newton = not system.curved and system.start.size <= _SMALL and system.hessian_mode == "forward"
    return NewtonCG() if newton else first_order


def _bold_trust_region(large: bool) -> TrustRegion:
    """Settings that are closer to Newton's method than the published ones."""
    return TrustRegion(
        MaxOfRecent(10),
        form="fischer_burmeister",
        active_set=True,
        rescale=True,
        regularization=1e-10,
        radius=1e3 if large else 10.0,
        min_radius=1.0,
        max_radius=1e12,
        shrink=0.25,
        grow=4.0,
        sigma=0.1,
        patience=30,
    )
