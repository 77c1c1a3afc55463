import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.minimization.test_contracts import LOG, VALLEY, WALL, solve


def test_newton_with_a_watchdog_takes_newtons_own_steps_through_the_valley():
    def valley(x, args):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    solver = nm.NewtonCG(rule=nm.rules.Monotone(), watchdog=nm.Watchdog(radius=100.0))
    solution = nm.solve(nm.Minimization(valley), np.array([-1.2, 1]), solver=solver, history=True)
    assert_allclose(solution.x, 1, atol=1e-7)
    merit, slack = np.asarray(solution.history.merit), np.asarray(solution.history.slack)
    # A monotone search needs twice the steps, and never rises above the start.
    assert merit.max() > merit[0] and np.isinf(slack[merit.argmax()])
    assert solution.steps < 20


def test_the_watchdog_goes_back_when_newton_diverges():
    # From beyond 1, Newton's step takes x to -x^3.
    problem = nm.Minimization(lambda x, _: (1 + x**2) ** 0.5)
    solver = nm.NewtonCG(watchdog=nm.Watchdog(3, radius=1e3))
    solution = nm.solve(problem, 1.1, solver=solver, history=True)
    merit = np.asarray(solution.history.merit)
    assert_allclose(merit[:4], np.hypot(1, [1.1, 1.1**3, 1.1**9, 1.1]))
    assert merit[4] < merit[0]
    assert_allclose(solution.x, 0, atol=1e-8)


@pytest.mark.parametrize("method", [nm.LBFGS, nm.SpectralGradient])
def test_other_methods_keep_their_answers_under_a_watchdog(method):
    solver = method(watchdog=nm.Watchdog())
    assert_allclose(solve(solver, VALLEY).x, [1.1, 1.21], atol=1e-7)
    assert_allclose(solve(solver, VALLEY, upper=[0.5, np.inf]).x, [0.5, 0.25], atol=1e-7)
    assert_allclose(solve(solver, LOG, 300.0).x, 1, atol=1e-9)
    assert_allclose(solve(solver, WALL, [50, -5]).x, np.log(2), atol=1e-8)


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match="`watchdog`"):
        nm.NewtonCG(watchdog=5)
    with pytest.raises(ValueError, match="`steps`"):
        nm.Watchdog(0)
