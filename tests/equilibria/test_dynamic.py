"""Dynamic games against closed forms, and against the same games written out."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support import linear_quadratic as lq
from tests.support import testsets


def central_difference(fn, args, direction, step=1e-5):
    above, below = (
        fn(jax.tree.map(lambda a, d, s=s: a + s * d, args, direction)) for s in (step, -step)
    )
    return (above - below) / (2 * step)


def along(gradient, direction):
    return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))


@pytest.mark.parametrize("feedback", [False, True])
def test_linear_quadratic_games_stable_or_not_and_their_derivatives(feedback):
    game = lq.game(feedback=feedback)

    def measure(data):
        solver = None if feedback else nm.InteriorPoint()
        solution = nm.solve(game, lq.start(60), data, solver=solver)
        parts = solution.x, solution.states, solution.gains
        return sum(jnp.sum(jnp.sin(leaf[:3])) for leaf in jax.tree.leaves(parts)), solution

    both = jax.jit(jax.value_and_grad(measure, has_aux=True))
    # An open-loop game on one state is as ill-conditioned as that state can grow.
    for seed, growth in enumerate([0.9, 1.0, 2.0 if feedback else 1.2]):
        data = lq.random_data(seed, growth)
        (_, solution), gradient = both(data)
        controls, states = lq.paths(data, 60, feedback)
        assert solution.success and not solution.saddle and solution.steps <= 3
        assert_allclose(np.hstack(solution.x), controls, atol=1e-8)
        assert_allclose(solution.states, states, atol=1e-8)
        if feedback:
            assert_allclose(np.hstack(solution.gains), lq.gains(data, 60, True), atol=1e-9)
        direction = lq.random_data(9)
        expected = central_difference(lambda data: both(data)[0][0], data, direction)
        assert_allclose(along(gradient, direction), expected, rtol=1e-5)


STEPS = 6
ARGS = {"start": {"slow": np.array([0.0, 1]), "fast": np.array([-1.0, 2])}, "gap": 0.3, "top": 1.15}


def drive(state, control, t, args):
    return {
        "at": state["at"] + 0.5 * state["speed"],
        "speed": state["speed"] + 0.5 * jnp.tanh(control),
    }


def wish(name, speed):
    def cost(states, controls, t, args):
        rival = 0.1 * controls["slow"] * controls["fast"] * (name == "slow")
        return (states[name]["speed"] - speed - 0.01 * t) ** 2 + controls[name] ** 2 + rival

    return cost


def strain(states, controls, t, args):
    return controls["slow"] + 0.3 * states["slow"]["speed"] - 0.5


def behind(states, controls, t, args):
    return {"gap": args["gap"] + states["fast"]["at"] - states["slow"]["at"] - 0.3}


def initial(args):
    return {name: {"at": state[0], "speed": state[1]} for name, state in args["start"].items()}


def convoy(args, **options):
    agents = {
        "slow": nm.Agent(wish("slow", 1.0), drive, ineq=strain, state_upper={"speed": args["top"]}),
        "fast": nm.Agent(
            wish("fast", 3.0),
            drive,
            final_cost=lambda states, args: -0.1 * states["fast"]["at"],
            lower=-0.65,
        ),
    }
    return nm.DynamicGame(agents, initial, shared_ineq=behind, **options)


def written_out(args):
    def paths(x):
        def step(states, inputs):
            states = {name: drive(states[name], inputs[name], 0, args) for name in states}
            return states, states

        first = jax.tree.map(jnp.asarray, initial(args))
        after = jax.lax.scan(step, first, x)[1]
        return jax.tree.map(lambda s, path: jnp.append(s, path[:-1]), first, after), after

    def total(name, speed):
        return lambda x, _: jnp.sum(wish(name, speed)(paths(x)[0], x, np.arange(STEPS), args))

    players = {
        "slow": nm.Player(
            total("slow", 1.0),
            ineq=lambda x, _: [
                strain(paths(x)[1], x, 0, args),
                paths(x)[1]["slow"]["speed"] - args["top"],
            ],
        ),
        "fast": nm.Player(
            lambda x, _: total("fast", 3.0)(x, _) - 0.1 * paths(x)[1]["fast"]["at"][-1],
            lower=-0.65,
        ),
    }
    return nm.Game(players, lambda x, _: behind(paths(x)[1], x, 0, args))


PLANS = {"slow": np.zeros(STEPS), "fast": np.zeros(STEPS)}


def test_every_kind_of_constraint_gives_the_values_and_derivatives_of_the_game_written_out():
    def measured(state):
        def measure(args):
            solution = nm.solve(state(args), PLANS, args, solver=nm.InteriorPoint())
            prices = solution.multipliers.shared_ineq["gap"]
            return jnp.sum(jnp.sin(solution.x["slow"] + 2 * solution.x["fast"] + prices)), solution

        return jax.jit(jax.grad(measure, has_aux=True))(ARGS)

    (slopes, found), (expected_slopes, expected) = measured(convoy), measured(written_out)
    ours, theirs = found.multipliers, expected.multipliers
    assert found.success and expected.success and found.linear_solver == "Stagewise"
    pairs = [
        (found.x, expected.x),
        (slopes, expected_slopes),
        (ours.shared_ineq, theirs.shared_ineq),
        (ours.players["slow"].ineq, theirs.players["slow"].ineq[0]),
        (ours.players["fast"].lower, theirs.players["fast"].lower),
        (ours.state_upper["slow"]["speed"], theirs.ineq["slow"][1]),
    ]
    for values, truth in pairs:
        assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(truth)) > 1e-3
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-7), values, truth)
    assert nm.check_equilibrium(convoy(ARGS), found, ARGS)
    assert not nm.diagnose(convoy(ARGS), found.x, ARGS).conditions


def test_checks_name_the_agent_and_the_step():
    found = nm.diagnose(convoy(ARGS), PLANS | {"slow": np.eye(STEPS)[4]}, ARGS, count=50)
    names = {(condition.owner, condition.entry) for condition in found.conditions}
    assert {("agent 'slow'", "ineq at step 4"), ("", "shared_ineq['gap'] at step 5")} <= names
    assert ("agent 'slow'", "control at step 4") in names


def swing(state, torque, t, gravity):
    speed = state[1] + 0.1 * (gravity * jnp.sin(state[0]) + torque)
    return jnp.stack([state[0] + 0.1 * speed, speed])


def test_one_agent_s_gains_are_the_slopes_of_its_optimal_control():
    agent = nm.Agent(
        lambda s, u, t, args: s[0] @ s[0] + 0.1 * u[0] ** 2, lambda *z: swing(*z[:3], z[3][1])
    )
    open_loop = nm.DynamicGame([agent], lambda args: [args[0]])
    closed, args = dataclasses.replace(open_loop, feedback=True), (np.array([1.0, 0.5]), 3.0)

    def first_torque(args, game, **options):
        solution = nm.solve(game, [np.zeros(25)], args, **options)
        return solution.x[0][0], solution

    slopes = jax.grad(first_torque, has_aux=True)
    (by_state, by_gravity), expected = slopes(args, open_loop)
    found_slopes, found = slopes(args, closed)
    assert_allclose(found.x, expected.x, atol=1e-7)
    assert_allclose(found.gains[0][0, 0], by_state, rtol=1e-6)
    assert_allclose(np.hstack(found_slopes), [*by_state, by_gravity], rtol=1e-6)


def test_dynamics_that_double_the_state_at_every_step():
    agent = nm.Agent(
        lambda s, u, t, args: s[0] ** 2 + u[0] ** 2,
        lambda s, u, t, args: 2 * s + u,
        lower=-2.0,
        upper=2.0,
    )
    solution = nm.solve(nm.DynamicGame([agent], lambda _: [1.0]), [np.zeros(2000)])
    golden = (1 + 5**0.5) / 2  # The stationary gain.
    assert_allclose(solution.x[0][:5], -golden * (2 - golden) ** np.arange(5), rtol=1e-7)


def test_a_nonlinear_feedback_equilibrium_resists_deviations_and_has_a_derivative():
    def fisher(i):
        return nm.Agent(lambda stock, catch, t, rate: catch[i] ** 2 - (1 + i) * catch[i] * stock)

    def regrow(stock, catch, t, rate):
        return stock + rate * stock * (1 - stock) - 0.1 * stock * sum(catch)

    game = nm.DynamicGame([fisher(0), fisher(1)], lambda _: 0.8, dynamics=regrow, feedback=True)

    def left(rate):
        solution = nm.solve(game, [np.zeros(10)] * 2, rate, tol=1e-12)
        return solution.states[-1] + solution.gains[0].sum(), solution

    both = jax.jit(jax.value_and_grad(left, has_aux=True))
    (_, solution), slope = both(0.2)
    assert solution.success and nm.check_equilibrium(game, solution, 0.2)
    assert_allclose(slope, central_difference(lambda rate: both(rate)[0][0], 0.2, 1.0), rtol=1e-5)


@pytest.mark.skipif(not testsets.available(), reason=testsets.MISSING)
def test_a_swap_in_receding_horizon():
    scene = testsets.load("trajectories").make("swap", players=3, horizon=20, rivalry=True)
    game, start = testsets.dynamic_game(scene), np.zeros((3, 20, 2))
    for initial in [scene.nominal, *map(scene.sample, range(4))]:
        solution = nm.solve(game, start, initial)
        assert scene.is_local_equilibrium(solution.x, initial)

    def move(last, _):
        now = jnp.stack([path[1] for path in last.states])
        solution = nm.solve(game, game.shift(last), now, solver=nm.InteriorPoint())
        return dataclasses.replace(solution, stats=last.stats), (solution.success, solution.steps)

    solved, steps = jax.lax.scan(move, solution, length=5)[1]
    assert solved.all() and np.median(steps) <= 4


def cost(states, controls, t, args):
    return controls[0] ** 2


def stay(state, control, t, args):
    return state


def alone(dynamics=stay, feedback=False, initial=lambda _: [0.0], **options):
    return nm.DynamicGame([nm.Agent(cost, dynamics, **options)], initial, feedback=feedback)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: alone(feedback=True, state_lower=0.0), "Agent 0 has `state_lower`, but"),
        (lambda: alone(dynamics=None), "Agent 0 has no `dynamics`"),
        (lambda: nm.solve(alone(), [0.0]), "the same leading axis"),
        (lambda: nm.solve(alone(initial=lambda _: [0, 0]), [np.zeros(3)]), "`initial(args)` has 2"),
        (
            lambda: nm.solve(alone(lambda *_: np.ones(2)), [np.zeros(3)]),
            "of agent 0 returned shape",
        ),
        (lambda: jax.jit(lambda: nm.solve(alone(lower=1, upper=0), [np.zeros(3)]))(), "no room"),
        (lambda: alone().shift([np.zeros(3)]), "takes the Solution"),
    ],
)
def test_a_malformed_game_names_the_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        attempt()


def test_nonlinear_dynamics_need_one_stage_whether_or_not_the_agents_are_rivals():
    def agent(i):
        def cost(s, u, t, rivalry):
            return s[i] ** 2 + u[i] ** 2 + i * rivalry * s[0] * s[1]

        return nm.Agent(cost, lambda s, u, t, _: jnp.sin(s) + u)

    game = nm.DynamicGame([agent(0), agent(1)], lambda _: [1.0, 0.5])

    @jax.jit
    def stages(rivalry):
        cold = nm.solve(game, np.zeros((2, 4)), rivalry, history=True)
        warm = jax.eval_shape(lambda: nm.solve(game, game.shift(cold), rivalry, history=True))
        assert jax.tree.structure(warm) == jax.tree.structure(cold)  # As `lax.scan` needs.
        return cold.success, cold.stats.stage

    assert stages(0.0) == stages(0.5) == (True, 0)
