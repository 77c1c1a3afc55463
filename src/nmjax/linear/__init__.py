"""The linear solvers behind Newton steps and derivatives. Pass one as `linear_solver=`."""

from nmjax.linear.banded import Banded
from nmjax.linear.krylov import Krylov
from nmjax.linear.matrix import Matrix
from nmjax.linear.solver import Dense, LinearSolver
from nmjax.linear.sparse_lu import SparseLU

__all__ = ["Banded", "Dense", "Krylov", "LinearSolver", "Matrix", "SparseLU"]
