"""Terminal constraints, free times, rates and guesses, against closed forms and plain games."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support import testsets

STEPS = 8


def test_a_free_time_and_a_terminal_equality_match_their_closed_forms():
    """To go so far at a speed u, at the cost of the time times `price + u^2`, u = sqrt(price)."""

    def step(state, speed, t, args):
        return state | {"place": state["place"] + state["time"] / STEPS * speed}

    agent = nm.Agent(
        lambda s, u, t, args: s[0]["time"] / STEPS * (args["price"] + u[0] ** 2),
        step,
        final_eq=lambda s, args: s[0]["place"] - args["far"],
        state_lower={"time": 0.1},
        state_upper={"time": 5.0},
        free_initial={"time": True},
    )
    game = nm.DynamicGame([agent], lambda _: [{"place": 0.0, "time": 1.0}])

    def measure(args):
        found = nm.solve(game, [np.zeros(STEPS)], args)
        parts = found.states[0]["time"][0], found.x[0][3], found.multipliers.final_eq[0]
        return jnp.stack(parts), (jnp.stack(parts), found)

    def exact(args):
        time = jnp.minimum(args["far"] / jnp.sqrt(args["price"]), 5)
        return jnp.stack([time, args["far"] / time, -2 * args["far"] / time])

    slopes = jax.jit(jax.jacrev(measure, has_aux=True))
    for args in {"far": 3.0, "price": 0.04}, {"far": 3.0, "price": 4.0}:
        found_slopes, (values, found) = slopes(args)
        assert found.success and found.linear_solver == "Stagewise"
        assert_allclose(values, exact(args), rtol=1e-7)
        for name, expected in jax.jacrev(exact)(args).items():
            assert_allclose(found_slopes[name], expected, atol=1e-6)
    assert nm.check_equilibrium(game, found, args)
    assert not nm.check_equilibrium(game, found, args | {"price": 9.0})


CAPS = np.linspace(0.9, 0.3, STEPS)
ARGS = {"previous": [0.1, np.array([0.0, 0.1])], "goal": 1.5, "step": 0.25}


def slide(state, push, t, args):
    return state + jnp.array([0.5 * jnp.tanh(jnp.ravel(push)[0]), 0.2 * jnp.sin(state[0])])


def wish(i):
    def cost(states, controls, t, args):
        return (
            jnp.sum((states[i] - 2 + i) ** 2)
            + 0.2 * i * states[0][0] * states[1][0]
            + jnp.sum(controls[i] ** 2)
        )

    return cost


def jerk(change, t, args):
    return (1 + 0.1 * t) * jnp.sum(change**2)


def linked(states, controls, t, args):
    return controls[1][1] - 0.1 * states[1][0]


def far_enough(states, args):
    return 1.2 * args["goal"] - states[1][0]


def level(states, args):
    return states[0][0] + states[1][0] - 2.4 * args["goal"]


def crowded(states, args):
    return states[0][1] + states[1][1] - 3


def staged(previous=True):
    agents = [
        nm.Agent(
            wish(0),
            slide,
            upper=CAPS,
            rate_upper=ARGS["step"],
            free_initial=np.array([False, True]),
        ),
        nm.Agent(
            wish(1),
            slide,
            eq=linked,
            final_ineq=far_enough,
            rate_cost=jerk,
            rate_lower=[0.02, None],
        ),
    ]
    return nm.DynamicGame(
        agents,
        lambda _: np.zeros((2, 2)),
        shared_final_eq=level,
        shared_final_ineq=crowded,
        previous=(lambda args: args["previous"]) if previous else None,
    )


def written_out(previous):
    def paths(x):
        def step(states, controls):
            return (states := [*map(slide, states, controls, [0, 0], [0, 0])]), states

        first = [jnp.array([0, x[0][1]]), jnp.zeros(2)]
        after = jax.lax.scan(step, first, controls := [x[0][0], x[1]])[1]
        before = [jnp.vstack([s, path[:-1]]) for s, path in zip(first, after, strict=True)]
        return before, after, controls, [path[-1] for path in after]

    def changes(i, x, args):
        own = paths(x)[2][i]
        return jnp.diff(own, axis=0, prepend=jnp.asarray(args["previous"][i])[None])[1 - previous :]

    def total(i, x, args):
        running = jax.vmap(wish(i), (0, 0, None, None))(paths(x)[0], paths(x)[2], 0, args)
        rates = jax.vmap(jerk, (0, 0, None))(changes(i, x, args), np.arange(1 - previous, STEPS), 0)
        return jnp.sum(running) + i * jnp.sum(rates)

    players = [
        nm.Player(
            lambda x, args: total(0, x, args),
            upper=(CAPS, None),
            ineq=lambda x, args: changes(0, x, args) - ARGS["step"],
        ),
        nm.Player(
            lambda x, args: total(1, x, args),
            ineq=lambda x, args: (far_enough(paths(x)[3], args), 0.02 - changes(1, x, args)[:, 0]),
            eq=lambda x, args: jax.vmap(linked, (0, 0, None, None))(*paths(x)[1:3], 0, args),
        ),
    ]
    return nm.Game(
        players,
        lambda x, args: crowded(paths(x)[3], args),
        lambda x, args: level(paths(x)[3], args),
    )


PLANS = [np.zeros(STEPS), np.zeros((STEPS, 2))]


@pytest.mark.parametrize("previous", [True, False])
def test_rates_equalities_and_chosen_states_give_the_game_written_out(previous):
    def measured(game, start):
        def measure(args):
            found = nm.solve(game, start, args)
            return jnp.sum(jnp.sin(jax.tree.leaves(found.x)[0] + found.x[1][:, 0])), found

        return jax.jit(jax.grad(measure, has_aux=True))(ARGS)

    slopes, found = measured(staged(previous), PLANS)
    expected_slopes, expected = measured(written_out(previous), [(PLANS[0], 0.0), PLANS[1]])
    ours, theirs = found.multipliers, expected.multipliers
    assert found.success and expected.success and found.linear_solver == "Stagewise"
    pairs = [
        (found.x, [expected.x[0][0], expected.x[1]]),
        (found.states[0][0, 1], expected.x[0][1]),
        (slopes, expected_slopes),
        (ours.upper[0], theirs.upper[0][0]),
        (ours.stage_eq[1], theirs.eq[1]),
        (ours.rate_lower[1][1 - previous :, 0], theirs.ineq[1][1]),
        ((ours.final_ineq[1], ours.shared_final_ineq), (theirs.ineq[1][0], theirs.shared_ineq)),
        (ours.shared_final_eq, theirs.shared_eq),
    ]
    for values, truth in pairs + [(ours.rate_upper[0], theirs.ineq[0])] * previous:
        assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(truth)) > 1e-3
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-7), values, truth)

    shifted = staged(previous).shift(found).multipliers
    assert shifted.shared_final_eq == ours.shared_final_eq
    assert_allclose(shifted.stage_eq[1][:-1], ours.stage_eq[1][1:])


def test_a_diagnosis_names_the_new_conditions():
    plans = [np.eye(STEPS)[2] * 0.5, np.tile([0.0, 1.0], (STEPS, 1))]
    found = nm.diagnose(staged(), plans, ARGS, count=200).conditions
    assert {
        ("agent 0", "rate_upper at step 2"),
        ("agent 0", "free initial state[0]"),
        ("agent 1", "eq at step 3"),
        ("agent 1", "final_ineq"),
        ("", "shared_final_eq"),
    } <= {(condition.owner, condition.entry) for condition in found}


def test_one_state_that_all_steer_may_have_a_shared_equality_and_a_chosen_entry():
    """The budget is split in inverse proportion to the agents' weights."""

    def agent(i, **more):
        return nm.Agent(lambda s, u, t, _: (1 + i) * u[i] ** 2 + (s[1] - 3) ** 2, **more)

    game = nm.DynamicGame(
        [agent(0), agent(1, free_initial=[False, True])],
        lambda _: np.zeros(2),
        dynamics=lambda s, u, t, _: s.at[0].add(u[0] + u[1]),
        shared_eq=lambda s, u, t, _: u[0] + u[1] - s[1],
    )
    found = nm.solve(game, np.zeros((2, STEPS)))
    # With the price p = 2 u0 = 4 u1, the second agent's choice has 2 (s - 3) + p = 0.
    assert_allclose(found.x, np.tile([[1.2], [0.6]], STEPS), rtol=1e-7)
    assert_allclose(found.states[:, 1], 1.8, rtol=1e-7)


@pytest.mark.skipif(not testsets.available(), reason=testsets.MISSING)
@pytest.mark.parametrize("free_time", [False, True])
def test_the_cart_pole_swings_up_from_any_start(free_time):
    pole = testsets.load("control").CartPole(free_time)
    game, line = testsets.cart_pole_game(pole), np.c_[pole.line, np.full(pole.steps, 2.0)]
    for start in lambda force: [force], lambda force: game.start([force], [line]):
        found = [nm.solve(game, start(force)) for force in pole.forces]
        costs = [pole.cost({"force": s.x[0], "duration": s.states[0][0, 4]}) for s in found]
        assert all(solution.success for solution in found)
        minima = np.array([pole.best, 59.132])  # IPOPT's, of which the second has a fixed time.
        assert np.abs(np.array(costs)[:, None] - minima).min(axis=1).max() < 1e-3


def alone(**options):
    agent = nm.Agent(lambda s, u, t, _: u[0] ** 2, lambda s, u, t, _: s + u, **options)
    return nm.DynamicGame([agent], lambda _: [0.0])


@pytest.mark.parametrize(
    ("game", "start", "message"),
    [
        (alone(lower=np.zeros(4)), None, "`lower` of agent 0 has shape (4,)"),
        (
            alone(rate_lower=1, rate_upper=0),
            None,
            "The bounds of the rate of agent 0 leave no room",
        ),
        (alone(free_initial=1.0), None, "`free_initial` of agent 0 must hold booleans"),
        (alone(final_eq=lambda s, _: s[0] > 1), None, "`final_eq` of agent 0 returned booleans"),
        (alone(), [np.zeros((3, 2))], "The start has states of shape [(2,)]"),
        (alone(), [np.zeros(7)], "Give both a leading axis"),
        (
            dataclasses.replace(alone(), previous=lambda _: [np.ones(2)]),
            None,
            "`previous` returned",
        ),
    ],
)
def test_a_malformed_problem_names_the_cause(game, start, message):
    controls = [np.zeros(3)]
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        nm.solve(game, controls if start is None else game.start(controls, start))
