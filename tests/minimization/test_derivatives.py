"""Derivatives of a minimiser, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


@jax.jit
def coupled(target, upper, scale, start):
    """The first entry is min(target, upper), the second half of it; the third is ignored."""

    def objective(x, target):
        return scale * ((x[0] - target) ** 2 + (x[1] - x[0] / 2) ** 2)

    problem = nm.Minimization(objective, nm.Box(upper=jnp.array([upper, jnp.inf, jnp.inf])))
    return nm.solve(problem, start, target, solver=nm.LBFGS()).x


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_args_bounds_and_closed_over_values(mode):
    jacobian = jax.jit(mode(coupled, argnums=(0, 1, 2, 3)))
    moves, still = np.array([1, 0.5, 0]), np.zeros(3)
    for scale in 1e-6, 1.0, 1e6:
        for upper, expected in (
            (1.0, (still, moves)),
            (2.0001, (moves, still)),
            (np.inf, (moves, still)),
        ):
            first = min(2.0, upper)
            for start in np.zeros(3), np.array([first, first / 2, 0]):
                by_target, by_upper, by_scale, by_start = jacobian(2.0, upper, scale, start)
                np.testing.assert_allclose((by_target, by_upper), expected, atol=1e-9)
                np.testing.assert_allclose(scale * np.asarray(by_scale), 0, atol=1e-7)
                assert not np.any(by_start)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_all_orders_of_modes_give_the_second_derivative(outer, inner):
    def logarithm(c):
        problem = nm.Minimization(lambda x, _: jnp.exp(x) - c * x, nm.Box(-5.0))
        return nm.solve(problem, 0.0, solver=nm.SpectralGradient(), tol=1e-12).x

    assert jax.jit(outer(inner(logarithm)))(3.0) == pytest.approx(-1 / 9, abs=1e-10)


def test_infinite_curvature_on_an_active_bound_stays_out_of_the_derivative():
    def solution(c):
        problem = nm.Minimization(lambda x, c: c * jnp.sqrt(x[0]) + (x[1] - c) ** 2, nm.Box(0.0))
        return nm.solve(problem, jnp.ones(2), c, solver=nm.LBFGS()).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(solution))(2.0), [0, 1], atol=1e-9)


def test_derivative_on_a_curved_set():
    def nearest(target, radius, scale):
        problem = nm.Minimization(lambda x, t: scale * jnp.sum((x - t) ** 2), nm.Ball(radius))
        return nm.solve(problem, jnp.zeros(2), target).x

    jacobian, unit = jax.jit(jax.jacrev(nearest, (0, 1))), np.array([0.6, 0.8])
    for scale in 1e-6, 1.0, 1e6:
        by_target, by_radius = jacobian(5 * unit, 2.0, scale)
        np.testing.assert_allclose(by_target, 0.4 * (np.eye(2) - np.outer(unit, unit)), atol=1e-7)
        np.testing.assert_allclose(by_radius, unit, atol=1e-7)


def test_100_000_unknowns_need_no_dense_matrix():
    size = 100_000

    def total(shift):
        def smooth(x, _):
            return jnp.sum((x - shift) ** 2) + jnp.sum(jnp.diff(x) ** 2)

        return jnp.mean(nm.solve(nm.Minimization(smooth, nm.Box(0.0)), jnp.zeros(size)).x)

    program = jax.jit(jax.value_and_grad(total)).lower(2.0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 500 * 8 * size
    np.testing.assert_allclose(program(2.0), [2, 1], atol=1e-7)


def test_a_stiff_smoother_past_the_dense_limit():
    def mean(level, stiffness):
        problem = nm.Minimization(
            lambda x, a: jnp.sum((x - a) ** 2) + stiffness * jnp.sum(jnp.diff(x) ** 2)
        )
        return jnp.mean(nm.solve(problem, jnp.zeros(2600), level, solver=nm.LBFGS()).x)

    slope = jax.jit(jax.grad(mean))
    np.testing.assert_allclose([slope(1.0, 1e4), slope(1.0, 2.5e7)], 1, rtol=1e-6)
