"""The solver that equilibrium problems get by default."""

from nmjax.core.solver import Chain, Solver
from nmjax.equations.trust_region import untuned
from nmjax.equilibria.interior import InteriorPoint
from nmjax.equilibria.kkt import KKTSystem


def default_solver(system: KKTSystem) -> Solver:
    """The two methods fail on different problems, so one backs up the other."""
    if system.function.structured:
        return InteriorPoint()
    matrix_free = not system.function.dense
    return Chain(InteriorPoint(matrix_free=matrix_free), untuned(matrix_free))
