import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support.games import solve_quietly

PARABOLA = nm.Equations(lambda x, args: args[0] * (x**2 + args[1] * x + args[2]))


def test_a_vanishing_jacobian_is_no_success():
    solution = solve_quietly(PARABOLA, 1.0, np.array([1.0, -2, 0]))
    assert solution.status == nm.Status.STALLED
    assert solution.residual == 1


def test_no_root_ends_quickly():
    solution = solve_quietly(PARABOLA, 3.0, np.array([1.0, 0, 1]))
    assert solution.status == nm.Status.STALLED
    assert solution.steps < 100


def test_nan_is_a_status_at_once():
    solution = solve_quietly(PARABOLA, 3.0, np.array([1.0, 0, np.nan]))
    assert (solution.status, solution.steps) == (nm.Status.NONFINITE, 0)


@pytest.mark.parametrize("solver", [None, nm.TrustRegion(), nm.SpectralResidual()])
def test_scale_does_not_matter(solver):
    for scale in 1.0, 1e-6, 1e6, 1e12:
        solution = nm.solve(PARABOLA, 5.0, np.array([scale, 0, -2]), solver=solver)
        assert_allclose(abs(solution.x), np.sqrt(2), atol=2e-7)


def test_equations_of_very_different_sizes():
    problem = nm.Equations(lambda x, args: args * jnp.stack([x[0] ** 2 - 4, x[1] ** 3 - 4 * x[0]]))
    for sizes in [1e-6, 1e6], [1e6, 1e-6]:
        assert_allclose(nm.solve(problem, np.full(2, 30.0), np.array(sizes)).x, 2, atol=1e-6)


def test_the_default_does_not_creep_along_a_face_of_the_box():
    # A line of roots; the nearest lies outside the box, and the one on its face is (0, 100).
    problem = nm.Equations(lambda x, args: x[0] - x[1] / 100 + 1, nm.Box(0.0))
    solution = nm.solve(problem, np.array([0.0, 1.0]))
    assert solution.success and solution.steps < 10


def test_a_root_far_away_and_one_behind_an_undefined_region():
    assert_allclose(nm.solve(PARABOLA, 1.0, np.array([1.0, 0, -1e14])).x, 1e7)
    logarithm = nm.Equations(lambda x, args: jnp.log(x))
    assert_allclose(nm.solve(logarithm, 30.0).x, 1, atol=1e-8)


def test_a_start_on_a_bound_where_the_function_is_undefined():
    problem = nm.Equations(lambda x, args: jnp.log(x) + jnp.sqrt(x) - 1, nm.Box(0.0))
    for start in np.zeros(3), np.array([-4.0, 9, 0]):
        assert_allclose(nm.solve(problem, start).x, 1, atol=1e-8)


class HalfPlane(nm.ConvexSet):
    def project(self, x):
        shortfall = jnp.maximum(-x["a"] - x["b"], 0) / 2
        return {"a": x["a"] + shortfall, "b": x["b"] + shortfall}


def test_a_users_own_set_picks_the_root():
    problem = nm.Equations(lambda x, args: [x["a"] ** 2 - 4, x["b"] - x["a"]], HalfPlane())
    assert_allclose(nm.solve(problem, {"a": -1.0, "b": -3.0}).x["a"], 2, atol=1e-8)


def test_the_derivative_respects_a_set_that_makes_the_root_unique():
    def stationary(rate):
        def balance(x, rate):
            return x @ jnp.array([[-rate, rate], [0.5, -0.5]])

        return nm.solve(nm.Equations(balance, nm.Simplex(1.0)), jnp.array([1.0, 0]), rate).x[0]

    assert_allclose(jax.jit(jax.value_and_grad(stationary))(0.25), [2 / 3, -8 / 9], atol=1e-7)


def test_derivatives_with_fewer_equations_or_a_singular_jacobian():
    def total(a):
        return nm.solve(nm.Equations(lambda x, a: x.sum() - a**3), jnp.zeros(3), a).x.sum()

    assert_allclose(jax.jit(jax.hessian(total))(2.0), 12, atol=1e-7)
    double_root = nm.Equations(lambda x, a: x**2 - a)
    assert np.isfinite(jax.jit(jax.grad(lambda a: nm.solve(double_root, 0.0, a).x))(0.0))


def broyden(x, args):
    """Broyden's tridiagonal system."""
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + args


@pytest.mark.parametrize("solver", [None, nm.TrustRegion(matrix_free=True)])
def test_a_hundred_thousand_equations(solver):
    solution = nm.solve(nm.Equations(broyden), -np.ones(100_000), 1.0, solver=solver)
    assert np.abs(broyden(solution.x, 1.0)).max() <= 1e-8


def test_a_large_system_has_a_matrix_free_derivative():
    def middle(a):
        return nm.solve(nm.Equations(broyden), -jnp.ones(6000), a, solver=nm.SpectralResidual()).x[
            3000
        ]

    # Far from both ends, x = -sqrt(a / 2).
    assert_allclose(jax.jit(jax.grad(middle))(2.0), -0.25, atol=1e-7)


def test_a_dense_solve_of_that_size_is_refused():
    with pytest.raises(ValueError, match=r"100,000 unknowns.*Krylov"):
        nm.solve(nm.Equations(broyden), -np.ones(100_000), 1.0, linear_solver=nm.linear.Dense())


def test_the_spectral_residual_method_takes_no_derivative():
    def opaque(x, args):
        return jax.pure_callback(lambda x: np.cbrt(x) + x - 10, x, x)

    assert_allclose(nm.solve(nm.Equations(opaque), np.ones(2), solver=nm.SpectralResidual()).x, 8)


def test_a_solver_for_other_problems_is_refused():
    with pytest.raises(TypeError, match="InteriorPoint solves games"):
        nm.solve(PARABOLA, 1.0, np.ones(3), solver=nm.InteriorPoint())
    with pytest.raises(ValueError, match="as many equations as unknowns"):
        nm.solve(nm.Equations(lambda x, a: x.sum()), np.ones(2), solver=nm.SpectralResidual())
