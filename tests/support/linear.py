import jax

from nmjax.linear import Dense
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.matrix import DenseMatrix


def least_norm(matrix, rhs):
    stored = DenseMatrix(jax.lax.stop_gradient(matrix))
    return solve_consistent(Dense(), stored, lambda x: matrix @ x, 0 * rhs, rhs)
