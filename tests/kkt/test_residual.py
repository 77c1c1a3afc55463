"""The formula of docs/statuses.md, written out apart from the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm

LOWER, UPPER = np.array([0, 0, 0, -np.inf]), np.array([np.inf, 3, np.inf, np.inf])


def cost(x, scale):
    return scale * (jnp.exp(x[0]) - 6 * x[0] + (x[1] - 4) ** 4)


def constraints(x):
    return jnp.array([x[0] ** 2 + x[1] ** 2 - 8, x[0] * x[1] - 3])


def by_the_manual(z, scale):
    def conditions(z):
        gradient = jax.grad(lambda x: cost(x, scale) + z[2:] @ constraints(x))(z[:2])
        return jnp.append(gradient, -constraints(z[:2]))

    eps, values = np.finfo(float).eps, conditions(z)
    m = jnp.maximum(abs(z), eps**0.25)
    t = abs(values) + abs(jax.jacfwd(conditions)(z)) @ m
    a, b = jnp.maximum(jnp.minimum(t, 1), 16 * eps * t / 1e-8), jnp.minimum(m, 1)
    return abs(jnp.median(jnp.stack([values / a, (z - LOWER) / b, (z - UPPER) / b]), axis=0)).max()


@jax.jit
def both(scale, steps):
    problem = nm.Minimization(
        cost,
        nm.Box(LOWER[:2], UPPER[:2]),
        ineq=lambda x, _: constraints(x)[0],
        eq=lambda x, _: constraints(x)[1],
    )
    found = nm.solve(problem, np.array([1.5, 2.0]), scale, max_steps=steps)
    z = jnp.hstack([found.x, found.multipliers.ineq, found.multipliers.eq])
    return found, by_the_manual(z, scale)


@pytest.mark.parametrize("steps", range(4))
def test_on_the_way_it_is_the_formula(steps):
    found, expected = both(1.0, steps)
    assert found.status == nm.Status.MAX_STEPS
    assert float(found.residual) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("scale", 10.0 ** np.arange(-6, 10, 3))
def test_a_success_meets_the_formula_in_any_units(scale):
    found, expected = both(float(scale), 100)
    assert found.success
    assert expected <= 1e-8
