"""The way over from NashOpt's linear helpers, as docs/dynamic.md gives it, keeps their answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm

nashopt = pytest.importorskip("nashopt", reason="it comes with the extra `bench`")

A = np.array([[0.9, 0.3, 0.0], [0.0, 1.05, 0.2], [0.1, 0.0, 0.7]])
B = np.array([[1.0, 0.0], [0.2, 0.5], [0.0, 1.0]])
Q = [np.diag([1.0, 2.0, 0.1]), np.diag([0.2, 0.5, 3.0])]
R = [0.5, 2.0]


def test_feedback_gains_are_those_of_nash_lqr():
    peer = nashopt.NashLQR([1, 1], A, B, Q, [np.array([[r]]) for r in R], dare_iters=200)
    expected = peer.solve(method="riccati", riccati_iters=200, stop_tol=1e-11).K_Nash
    agents = [nm.Agent(lambda s, u, t, _, i=i: s @ Q[i] @ s + R[i] * u[i] ** 2) for i in range(2)]
    game = nm.DynamicGame(
        agents,
        lambda _: jnp.ones(3),
        dynamics=lambda s, u, t, _: A @ s + B @ jnp.stack(u),
        feedback=True,
    )
    gains = nm.solve(game, jnp.zeros((2, 200)), throw=True).gains
    assert_allclose(-jnp.vstack([gain[0] for gain in gains]), expected, atol=1e-7)


def test_a_constrained_plan_is_that_of_nash_linear_mpc():
    start, last, target, ones = np.array([0.5, -0.2, 0.0]), np.array([0.1, 0.0]), 1.0, np.ones(2)
    limits = {
        "ymax": np.full(3, 1.1),
        "umax": 0.4 * ones,
        "dumin": -0.2 * ones,
        "dumax": 0.2 * ones,
    }
    peer = nashopt.NashLinearMPC([1, 1], A, B, np.eye(3), Q, np.reshape(R, (2, 1, 1)), 6, **limits)
    expected = peer.solve(start, last, np.full(3, target), variational=True, solver="highs")
    assert np.abs(expected.eps).max() < 1e-9

    def agent(i):
        def miss(state, _):
            return (state[0] - target) @ Q[i] @ (state[0] - target)

        return nm.Agent(
            lambda state, du, t, _: miss(state, _) + R[i] * du[i] ** 2,
            final_cost=miss,
            lower=-0.2,
            upper=0.2,
            ineq=lambda state, du, t, _: state[1][i] - 0.4,
        )

    def step(state, du, t, _):
        inputs = state[1] + jnp.stack(du)
        return A @ state[0] + B @ inputs, inputs

    game = nm.DynamicGame(
        [agent(0), agent(1)],
        lambda _: (start, last),
        dynamics=step,
        shared_ineq=lambda state, du, t, _: state[0] - 1.1,
    )
    solution = nm.solve(game, jnp.zeros((2, 6)), throw=True)
    assert solution.multipliers.shared_ineq.max() > 0.01
    assert_allclose(solution.states[1][1:], expected.U, atol=1e-6)
