"""A solver written against the public protocol gets all that `solve` gives the library's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


class State(NamedTuple):
    iterate: nm.Iterate


class Projection(nm.Solver):
    size: float = 0.3

    def begin(self, system, point):
        return State(nm.Iterate.at(system, point))

    def advance(self, system, state):
        old = state.iterate.point
        new = system.project(old - self.size * system.operator(old))
        return State(state.iterate.moved_to(system, new, stalled=jnp.all(new == old)))


PROBLEMS = {
    "minimisation": nm.Minimization(lambda x, a: jnp.sum((x - a) ** 2), nm.Box(0.0)),
    "equations": nm.Equations(lambda x, a: x - jnp.maximum(a, 0)),
    "complementarity": nm.Complementarity(lambda x, a: x - a),
}
TARGET = np.array([2.0, -1.0])


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_solves_and_differentiates_every_kind_of_problem(name):
    def solved(a):
        solution = nm.solve(PROBLEMS[name], jnp.ones(2), a, solver=Projection())
        return solution.x, solution

    jacobian, solution = jax.jacobian(solved, has_aux=True)(TARGET)
    assert solution.success and solution.solver == "Projection"
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-7)
    np.testing.assert_allclose(jacobian, [[1, 0], [0, 0]], atol=1e-7)


def test_when_it_gives_up_the_next_stage_goes_on():
    stages = [Projection(0.0), nm.InteriorPoint()]
    solution = nm.solve(PROBLEMS["complementarity"], jnp.ones(2), TARGET, solver=stages)
    assert solution.success and solution.solver == "InteriorPoint"
