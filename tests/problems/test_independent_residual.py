"""The residual that judges the solvers is itself right, on multipliers worked out by hand."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from nmjax import problems
from tests.support.kkt import Duals, natural_residual


@pytest.mark.parametrize(
    ("x", "multiplier", "weights", "expected"),
    [
        ([0.75, 0.25], 0.5, None, 0),
        ([0.75, 0.25], 0.4, None, 0.1),  # Not stationary.
        ([1.0, 0.5], 0.0, None, 0.5),  # Infeasible.
        ([0.5, 0.0], 1.0, None, 0.5),  # A price on a slack constraint.
        ([0.875, 0.125], 0.75, [3.0, 1.0], 0),
        ([np.nan, 0.25], 0.5, None, np.inf),
    ],
)
def test_on_a11(x, multiplier, weights, expected):
    game = dataclasses.replace(problems.get("A11").problem, weights=weights)
    duals = SimpleNamespace(players=[Duals()] * 2, shared_ineq=multiplier, shared_eq=None)
    assert jax.jit(lambda x: natural_residual(game, x, duals))(x) == pytest.approx(expected)


def test_a_negative_multiplier_of_a_bound_is_a_violation():
    problem, start = problems.get("billups").problem, np.zeros(1)
    residual = jax.jit(lambda duals: natural_residual(problem, start, duals))
    assert residual(Duals(lower=np.array([-0.01]))) == pytest.approx(0.01)
