"""The solver that a system gets when the user names none."""

from nmjax.core.solver import Chain, Solver
from nmjax.core.system import System
from nmjax.equations.problem import EquationSystem
from nmjax.equations.spectral_residual import SpectralResidual
from nmjax.equations.trust_region import TrustRegion
from nmjax.kkt.descent import BarrierDescent
from nmjax.kkt.interior import InteriorPoint
from nmjax.kkt.least_squares import LeastSquares
from nmjax.kkt.pivoting import Pivoting
from nmjax.kkt.system import KKTSystem
from nmjax.linear.jacobian import DENSE_LIMIT
from nmjax.minimization.blocks.gradient import BlockGradient
from nmjax.minimization.blocks.system import BlockObjective
from nmjax.minimization.lbfgs import LBFGS
from nmjax.minimization.newton_cg import NewtonCG
from nmjax.minimization.objective import Objective
from nmjax.minimization.spectral import SpectralGradient
from nmjax.rules import MaxOfRecent

# Up to this many unknowns, the reliability of Newton's method costs a minimisation little time.
_SMALL = 100


def default_solver(system: System) -> Solver:
    if isinstance(system, KKTSystem):
        return _for_kkt(system)
    if isinstance(system, EquationSystem):
        return _for_equations(system)
    assert isinstance(system, Objective)
    return _for_objective(system)


def _for_kkt(system: KKTSystem) -> Solver:
    """Each stage is quicker than the next, and fails on problems that the next one solves."""
    function = system.function
    if function.structured:
        return Chain(InteriorPoint(), BarrierDescent())
    if not function.dense:
        return Chain(InteriorPoint(matrix_free=True), _bold_trust_region(matrix_free=True))
    if function.costs:
        return Chain(InteriorPoint(convex_only=True), BarrierDescent(), Pivoting())
    return Chain(InteriorPoint(), LeastSquares(), Pivoting())


def _for_equations(system: EquationSystem) -> Solver:
    if system.start.size <= DENSE_LIMIT:
        return _bold_trust_region(matrix_free=False)
    if system.size.shape != system.start.shape:
        return _bold_trust_region(matrix_free=True)
    return Chain(SpectralResidual(), _bold_trust_region(matrix_free=True))


def _for_objective(system: Objective) -> Solver:
    first_order = (SpectralGradient if system.curved else LBFGS)(leave_saddles=True)
    if isinstance(system, BlockObjective):
        # Sweeps crawl where blocks are strongly coupled; moving all of them at once does not.
        return Chain(BlockGradient(), first_order)
    newton = not system.curved and system.start.size <= _SMALL and system.hessian_mode == "forward"
    return NewtonCG() if newton else first_order


def _bold_trust_region(matrix_free: bool) -> TrustRegion:
    """Settings that are closer to Newton's method than the published ones."""
    return TrustRegion(
        MaxOfRecent(10),
        form="fischer_burmeister",
        matrix_free=matrix_free,
        active_set=True,
        rescale=not matrix_free,
        regularization=1e-10,
        radius=1e3 if matrix_free else 10.0,
        min_radius=1.0,
        max_radius=1e12,
        shrink=0.25,
        grow=4.0,
        sigma=0.1,
        patience=30,
    )
