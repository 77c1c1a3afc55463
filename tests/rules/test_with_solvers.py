"""Every rule with every search and method, and with the trust region."""

import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from tests.support.rules import ALL, NONMONOTONE, OneOf


def valley(x, args):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


MINIMIZATION = nm.Minimization(lambda x, args: jnp.sum(valley(x, args) ** 2))
SOLVERS = {
    "armijo": lambda rule: nm.SpectralGradient(rule=rule),
    "quadratic": lambda rule: nm.NewtonCG(rule=rule, search=nm.Quadratic()),
    "both": lambda rule: nm.LBFGS(rule=rule, search=nm.ArmijoQuadratic()),
    "wolfe": lambda rule: nm.LBFGS(rule=rule, search=nm.Wolfe()),
    "dai": lambda rule: nm.SpectralGradient(rule=rule, search=nm.Armijo(slack_once=True)),
    "trust region": lambda rule: nm.TrustRegion(rule=rule),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_rule_converges_and_no_window_is_the_monotone_method(name):
    problem = nm.Equations(valley) if name == "trust region" else MINIMIZATION
    start = np.array([-1.2, 1.0])
    runs = [
        nm.solve(problem, start, solver=SOLVERS[name](OneOf(index)), history=True, max_steps=50_000)
        for index in range(len(ALL))
    ]
    for run in runs:
        np.testing.assert_allclose(run.x, 1, atol=1e-6)
        merit, slack = np.asarray(run.history.merit), np.asarray(run.history.slack)
        assert np.all(merit[1:] <= merit[:-1] + slack[1:] + 1e-12 * merit[:-1])

    monotone, *others = runs
    assert not np.any(np.asarray(monotone.history.slack))
    uphill = [np.any(np.diff(np.asarray(run.history.merit)) > 0) for run in others]
    assert any(uphill)
    assert all(np.any(np.asarray(run.history.slack)) for run in others[: len(NONMONOTONE)])
    for run in others[len(NONMONOTONE) :]:
        np.testing.assert_array_equal(run.history, monotone.history)
        assert int(run.stats.evaluations) == int(monotone.stats.evaluations)
