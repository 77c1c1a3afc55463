"""Feedback equilibria from cold starts, and with bounds on the controls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support import testsets


@pytest.mark.skipif(not testsets.available(), reason=testsets.MISSING)
def test_three_unicycles_meet_from_zero_controls():
    models = testsets.load("control")
    game, solved = models.meeting(), []
    solve = jax.jit(lambda args: nm.solve(game, np.zeros((3, 40, 2)), args))
    for weight in 1.0, 5.0, 20.0:
        found = [solve(models.meeting_args(seed, weight)) for seed in range(20)]
        solved += [solution.success for solution in found]
    assert sum(solved) >= 58


def tug(cap):
    """Two steps in which each pulls a common state towards its own goal."""

    def agent(i, goal, **bounds):
        return nm.Agent(
            lambda s, u, t, _: u[i] ** 2, final_cost=lambda s, _: (s - goal) ** 2, **bounds
        )

    agents = [agent(0, 4.0, upper=jnp.stack([jnp.inf, cap])), agent(1, 0.0)]
    return nm.DynamicGame(
        agents, lambda _: 0.0, dynamics=lambda s, u, t, _: s + sum(u), feedback=True
    )


def test_a_control_on_its_bound_has_no_gain():
    """With u0 = cap in the last step, u1 = -(s + cap) / 2 and the end is e = (s + cap) / 2.

    The first step then has u0 = (4 - e) / 2 and u1 = -e, so that e = (4 + 2 cap) / 7.
    """

    def measure(cap):
        found = nm.solve(tug(cap), np.zeros((2, 2)))
        return found.states[-1], found

    (end, found), slope = jax.jit(jax.value_and_grad(measure, has_aux=True))(0.5)
    assert found.success
    assert_allclose([end, slope], [5 / 7, 2 / 7])
    assert_allclose(found.x, [[23 / 14, 0.5], [-5 / 7, -5 / 7]])
    assert_allclose([found.gains[0][1], found.gains[1][1]], [[[0]], [[-0.5]]], atol=1e-12)
    assert nm.check_equilibrium(tug(0.5), found)
    assert not nm.check_equilibrium(tug(1.0), found)


def test_one_agent_with_bounds_has_the_open_loop_controls():
    def swing(state, torque, t, _):
        speed = state[1] + 0.1 * (3 * jnp.sin(state[0]) + torque)
        return jnp.stack([state[0] + 0.1 * speed, speed])

    agent = nm.Agent(lambda s, u, t, _: s[0] @ s[0] + 0.1 * u[0] ** 2, swing, lower=-3.0, upper=3.0)
    starts = np.random.default_rng(0).uniform(-0.7, 0.7, (10, 2))

    def solved(feedback):
        game = nm.DynamicGame([agent], lambda start: [start], feedback=feedback)
        return jax.jit(jax.vmap(lambda start: nm.solve(game, [np.zeros(25)], start)))(starts)

    found, expected = solved(True), solved(False)
    assert found.success.all() and (np.abs(expected.x[0]) == 3).any()
    assert_allclose(found.x, expected.x, atol=1e-6)


def test_a_start_on_a_maximum_is_left():
    agent = nm.Agent(lambda s, u, t, _: (u[0] ** 2 - 1) ** 2, lambda s, u, t, _: s + u)
    found = nm.solve(nm.DynamicGame([agent], lambda _: [0.0], feedback=True), [np.zeros(3)])
    assert_allclose(np.abs(found.x[0]), 1)


def test_dynamics_with_a_branch_have_a_derivative():
    """One step from s = 1 with the gain g costs u^2 + (1 + g u)^2, so u = -g / (1 + g^2)."""

    def push(s, u, t, gain):
        return s + jnp.where(u < 0, gain, 1) * u

    agent = nm.Agent(lambda s, u, t, _: u[0] ** 2, push, final_cost=lambda s, _: s[0] ** 2)
    game = nm.DynamicGame([agent], lambda _: [1.0], feedback=True)
    control = jax.jit(jax.value_and_grad(lambda gain: nm.solve(game, [-np.ones(1)], gain).x[0][0]))
    assert_allclose(control(2.0), [-2 / 5, 3 / 25])
