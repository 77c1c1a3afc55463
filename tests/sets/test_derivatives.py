"""Derivatives of projections, with respect to the point and to the set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import nmjax as nm

LOWER, UPPER = np.array([-0.5, -1, -0.3, -0.8, -2]), np.array([0.4, 1, 0.6, 0.2, 2])
SETS = {
    "box": nm.Box(LOWER, UPPER),
    "simplex": nm.Simplex(1.5),
    "hyperplane": nm.BoxHyperplane(np.array([1, -2, 0.5, 0, 3]), 0.3, LOWER, UPPER),
    "ball": nm.Ball(2.0, center=UPPER),
}


@pytest.mark.parametrize("kind", SETS)
def test_first_and_second_derivatives_match_central_differences(kind):
    inputs, unravel = ravel_pytree((SETS[kind], np.zeros(5)))

    def measure(inputs):
        feasible, point = unravel(inputs)
        return jnp.sin(feasible.project(point)) @ jnp.arange(1.0, 6.0)

    @jax.jit
    def derivatives(inputs):
        return measure(inputs), jax.grad(measure)(inputs), jax.hessian(measure)(inputs)

    rng = np.random.default_rng(0)
    for _ in range(20):
        at = np.concatenate([inputs[:-5], rng.normal(size=5)])
        step = 1e-6 * rng.normal(size=at.size)
        (_, gradient, hessian), ahead, behind = map(derivatives, (at, at + step, at - step))
        np.testing.assert_allclose(2 * gradient @ step, ahead[0] - behind[0], atol=1e-13)
        np.testing.assert_allclose(2 * hessian @ step, ahead[1] - behind[1], atol=1e-12)


@pytest.mark.parametrize(
    ("make", "point", "expected"),
    [
        (nm.Simplex, [5, 0, -1], [1, 0, 0]),
        (lambda t: nm.BoxHyperplane(1.0, t, 0.0, t), [5, 0, -1], [1, 0, 0]),
        (lambda t: nm.BoxHyperplane(1.0, t), [5, 0, -1], [1 / 3] * 3),
        (lambda t: nm.BoxHyperplane(1.0, t, 0.0, 1.0), [5, 0, -1], [0, 1, 0]),  # One-sided.
        (nm.Ball, [0, 0, 0], [0, 0, 0]),
        (lambda t: nm.Ball(jnp.inf, center=t), [1, 2, 3], [0, 0, 0]),
    ],
)
def test_vertices_centres_and_missing_bounds_have_finite_derivatives(make, point, expected):
    jacobian = jax.jit(jax.jacrev(lambda t, point: make(t).project(point), argnums=(0, 1)))
    by_parameter, by_point = jacobian(1.0, np.array(point, float))
    np.testing.assert_allclose(by_parameter, expected, atol=1e-15)
    assert np.isfinite(by_point).all()
