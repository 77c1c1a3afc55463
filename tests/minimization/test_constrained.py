"""`Minimization` with `ineq` and `eq`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm

# Problem 71 of Hock and Schittkowski (1981).
HS71 = nm.Minimization(
    lambda x, args: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
    nm.Box(1.0, 5.0),
    ineq=lambda x, args: args[0] - jnp.prod(x),
    eq=lambda x, args: x @ x - args[1],
)
START, ARGS = np.array([1.0, 5, 5, 1]), np.array([25.0, 40])
MINIMISER = [1, 4.7429994, 3.8211503, 1.3794082]


def test_the_least_value_moves_with_the_multipliers():
    def least(args):
        solution = nm.solve(HS71, START, args)
        return HS71.fn(solution.x, args), solution

    (value, solution), slopes = jax.value_and_grad(least, has_aux=True)(ARGS)
    assert_allclose([value, *solution.x], [17.0140173, *MINIMISER], atol=1e-6)
    assert_allclose(slopes, [solution.multipliers.ineq, -solution.multipliers.eq], rtol=1e-8)


@pytest.mark.parametrize("filter", [False, True])
def test_both_acceptance_tests_reach_the_published_minimiser(filter):
    solution = nm.solve(HS71, START, ARGS, solver=nm.BarrierDescent(filter=filter))
    assert_allclose(solution.x, MINIMISER, atol=1e-6)


@pytest.mark.parametrize(
    ("feasible", "nearest"), [(nm.Simplex(), [0.6, 0.4]), (nm.Ball(1.0), [0.6, 0.8])]
)
def test_a_set_combines_with_constraints(feasible, nearest):
    problem = nm.Minimization(
        lambda x, args: jnp.sum((x - jnp.array([3.0, 2.0])) ** 2),
        feasible,
        ineq=lambda x, args: x[0] - 0.6,
    )
    assert_allclose(nm.solve(problem, np.zeros(2)).x, nearest, atol=1e-8)


def test_descent_needs_costs():
    with pytest.raises(TypeError, match="needs costs"):
        nm.solve(nm.Complementarity(lambda x, args: x), 1.0, solver=nm.BarrierDescent())
