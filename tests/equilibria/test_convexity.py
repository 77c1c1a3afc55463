"""Stages and tests are left out only for players whom the program shows to be convex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.kkt.convexity import Convexity


def convexity(cost, ineq=None):
    """Of a player with two variables, whose rival is strictly convex."""
    players = [nm.Player(cost, ineq=ineq), nm.Player(lambda x, _: (x[1] - 9 * x[0][0]) ** 2)]
    found = []
    start = [jnp.ones(2), jnp.ones(())]

    def judge(args):
        found.append(nm.Game(players).system(start, args)._analysed().structure.convexity)

    jax.eval_shape(judge, 1.0)
    return found[0]


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e6)])
@pytest.mark.parametrize(
    ("hessian", "expected"),
    [
        ([[2, 1], [1, 2]], Convexity.STRICT),
        ([[1, 1], [1, 1]], Convexity.CONVEX),
        ([[0, 0], [0, 0]], Convexity.CONVEX),
        ([[1, 1.001], [1.001, 1]], Convexity.UNKNOWN),
        ([[0, 1e-9], [1e-9, 1]], Convexity.UNKNOWN),
        ([[-1e-9, 0], [0, 1]], Convexity.UNKNOWN),
    ],
)
def test_a_constant_hessian_is_judged_in_any_units(hessian, expected, units):
    matrix = np.array(hessian) * np.outer(units, units)

    def cost(x, args):
        return x[0] @ matrix @ x[0] + (args - 50 * x[1]) * x[0][0]

    assert convexity(cost, lambda x, args: args * x[0] - 1) == expected


@pytest.mark.parametrize(
    ("cost", "ineq"),
    [
        (lambda x, args: args * x[0] @ x[0], None),
        (lambda x, _: x[1] * x[0] @ x[0], None),
        (lambda x, _: x[0] @ x[0], lambda x, _: 1 - x[0] @ x[0]),
    ],
)
def test_a_hessian_that_may_change_is_not_known(cost, ineq):
    assert convexity(cost, ineq) == Convexity.UNKNOWN


def test_solutions_have_one_form_whether_or_not_convexity_is_known():
    def solve(bend, start):
        player = nm.Player(lambda x, _: bend * x[0] ** 2 - x[0], lower=-1.0, upper=2.0)
        return nm.solve(nm.Game([player]), start, history=True)

    @jax.jit
    def path(bends):
        first = solve(1.0, [0.0])
        return jax.lax.scan(lambda last, b: (new := solve(b, last), new.x[0]), first, bends)[1]

    assert_allclose(path(np.array([2.0, 0.1, -1.0])), [0.25, 2, 2], atol=1e-8)
