"""A long Python loop is compiled as operations on arrays, with the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.core.trees import trace
from nmjax.tracing.rolling import rolled

OPERATIONS = [
    lambda a, b: a * b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: jnp.sin(a) + 0.3,
    lambda a, b: jnp.where(a > b, a, b / 2),
    lambda a, b: jnp.sum(jnp.stack([a, b]) ** 2) / 4,
]


@pytest.mark.parametrize("seed", range(3))
def test_a_random_program_keeps_its_values_and_derivatives(seed):
    def program(x, data):
        random, values = np.random.default_rng(seed), [*x, *data["c"]]
        for _ in range(3):
            picks = random.integers([len(OPERATIONS), len(values), len(values)], size=(60, 3))
            values += [OPERATIONS[k](values[i], values[j]) for k, i, j in picks]
        return {"all": jnp.stack(values), "last": values[-1]}

    def with_slopes(fn):
        return jax.jit(lambda *inputs: (fn(*inputs), jax.jacrev(fn, (0, 1))(*inputs)))

    inputs = np.array([0.3, -1.2, 0.7]), {"c": np.array([1.1, 0.4])}
    found, expected = (with_slopes(fn)(*inputs) for fn in (rolled(program), program))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12, atol=1e-14), found, expected)


def test_a_likelihood_written_as_a_loop_over_its_data():
    sample = np.random.default_rng(0).normal(3, 2, 300)

    def misfit(x, shift):
        mean, spread = x
        return sum((y + shift - mean) ** 2 / (2 * spread**2) + jnp.log(spread) for y in sample)

    assert len(trace(misfit, jnp.ones(2), jnp.zeros(())).code.program.eqns) < 2 * sample.size
    problem = nm.Minimization(misfit, nm.Box(0.1))
    found, slopes = jax.jvp(lambda shift: nm.solve(problem, np.ones(2), shift).x, (0.0,), (1.0,))
    assert_allclose(found, [sample.mean(), sample.std()], rtol=1e-8)
    assert_allclose(slopes, [1, 0], atol=1e-8)
