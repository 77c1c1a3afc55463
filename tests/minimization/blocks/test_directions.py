"""The four proved pairs of direction and search, on problems built around their solution."""

import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from tests.support.compiling import quick_jit

SHAPE = 3, 7


def planted(seed):
    """A strictly convex problem whose KKT conditions hold at `solution`, with active bounds."""
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.3, 3, SHAPE) * rng.choice([-1, 1], SHAPE)
    a[0, 0] = 0
    side = rng.permuted(np.tile([-1, -1, 0, 0, 0, 0, 1], (SHAPE[0], 1)), axis=1)
    solution = np.where(side == 0, rng.uniform(-0.7, 0.7, SHAPE), side)
    gradient = rng.normal(size=(SHAPE[0], 1)) * a - side * rng.uniform(0.1, 1, SHAPE)
    return a, solution, gradient, rng.normal(size=(10, a.size)) / 4


def objective(x, args):
    (_, solution, gradient, coupling), scale, offset = args
    error = x - solution
    bowl = jnp.sum((coupling @ error.ravel()) ** 2) + jnp.sum(jnp.exp(error) - error - 1)
    return scale * (jnp.sum(gradient * error) + bowl) + offset


@pytest.mark.parametrize(
    "solver",
    [
        nm.BlockGradient(search=nm.Armijo(), shuffle=True),
        nm.BlockGradient(search=nm.Quadratic(), rule=nm.rules.Controlled(2.0)),
        nm.FrankWolfe(),
        nm.GaussSouthwell(),
    ],
    ids=["gradient-armijo", "gradient-quadratic", "frank-wolfe", "pairs"],
)
def test_it_converges_whatever_the_scales_and_the_offset(solver):
    @quick_jit
    def solve(data, scale, offset, stretch):
        a = stretch * data[0]
        blocks = nm.BoxHyperplane(a, jnp.sum(a * data[1], axis=1), -1.0, 1.0)
        problem = nm.BlockMinimization(objective, blocks)
        return nm.solve(problem, np.full(SHAPE, 5.0), (data, scale, offset), solver=solver)

    variants = np.array([[1, 0, 1], [1e-6, 0, 1e6], [1e6, 0, 1e-6], [1, 1e8, 1]])
    for seed in range(10):
        data = planted(seed)
        for variant in variants:
            found = solve(data, *variant)
            assert found.success
            np.testing.assert_allclose(found.x, data[1], atol=2e-7)
            assert np.array_equal(np.abs(found.x) == 1, np.abs(data[1]) == 1)


def test_frank_wolfe_on_balls_and_unbounded_boxes():
    def distance(x, _):
        return jnp.sum((x[0] - np.array([3, 4])) ** 2) + jnp.sum((x[1] - x[0]) ** 2)

    problem = nm.BlockMinimization(distance, [nm.Ball(1.0), nm.Box(0.0)])
    found = quick_jit(lambda x0: nm.solve(problem, x0, solver=nm.FrankWolfe()))([-np.ones(2)] * 2)
    assert found.success
    np.testing.assert_allclose(found.x, [[0.6, 0.8]] * 2, atol=1e-7)
