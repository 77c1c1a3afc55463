"""The classics: their published values, and that the default solver reaches them."""

import jax
import numpy as np
import pytest

import nmjax as nm
from nmjax import problems

# At the standard start, from Moré, Garbow and Hillstrom, and from Hock and Schittkowski.
FIRST_VALUES = {
    "Rosenbrock": 24.2,
    "FreudensteinRoth": 400.5,
    "Beale": 14.203125,
    "HelicalValley": 2500,
    "PowellSingular": 215,
    "Wood": 19192,
    "Watson": 30,
    "HS4": 3.323568,
    "HS5": 1,
}
LOCAL_MINIMA = {"FreudensteinRoth": 48.9842, "ChainedRosenbrock": 3.98662}


@pytest.mark.parametrize("name", problems.names("minimization"))
def test_published_values_are_reached(name):
    case = problems.get(name)
    (start,) = case.starts
    value = jax.jit(lambda x: case.problem.fn(x, None))
    assert jax.eval_shape(value, start.astype(np.float32)).dtype == np.float32
    if name in FIRST_VALUES:
        assert value(start) == pytest.approx(FIRST_VALUES[name])
    for known in case.solutions:
        assert value(known) == pytest.approx(case.minimum, abs=1e-14)

    solution = nm.solve(case.problem, start)
    minima = case.minimum, LOCAL_MINIMA.get(name, case.minimum)
    assert any(value(solution.x) == pytest.approx(least, 1e-5, 1e-10) for least in minima)
    if case.unique:
        # A quartic minimum leaves the cube root of the tolerance.
        atol = 5e-3 if name == "PowellSingular" else 1e-7
        np.testing.assert_allclose(solution.x, case.solutions[0], atol=atol)
