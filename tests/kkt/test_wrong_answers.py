"""Inputs on which a success could hide a wrong point or a wrong derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


def barrier(x, weight):
    return -x - weight * (jnp.log(1 - x) + jnp.log(1 + x))


BARRIERS = {
    "game": nm.Game([nm.Player(lambda x, weight: barrier(x[0], weight), lower=-1.0, upper=1.0)]),
    "complementarity": nm.Complementarity(lambda x, w: [jax.grad(barrier)(x[0], w)], -1.0, 1.0),
    "minimisation": nm.Minimization(lambda x, weight: barrier(x[0], weight), nm.Box(-1.0, 1.0)),
}


@pytest.mark.parametrize("kind", BARRIERS)
@pytest.mark.parametrize(
    ("weights", "accuracy"),
    [(np.geomspace(1e-11, 1e-3, 17), 1e-3), (np.geomspace(1e-5, 1e-3, 7, dtype=np.float32), 3e-2)],
)
def test_a_variable_next_to_its_bound_is_free(kind, weights, accuracy):
    def place(weight):
        return nm.solve(BARRIERS[kind], [0 * weight], weight).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(place)))(weights)
    # The solution is sqrt(1 + w^2) - w.
    np.testing.assert_allclose(slopes, weights / np.hypot(1, weights) - 1, rtol=accuracy)


def test_every_strict_equilibrium_of_a_coordination_game_stays_where_it_is():
    payoff = np.diag([1.0, 2, 3, 4])
    players = [
        nm.Player(lambda x, _: -x[0] @ payoff @ x[1], lower=0.0, eq=lambda x, _, i=i: sum(x[i]) - 1)
        for i in range(2)
    ]
    found = jax.jit(jax.vmap(lambda x0: nm.solve(nm.Game(players), [x0, x0])))(np.eye(4))
    assert found.success.all()
    np.testing.assert_allclose(found.x, [np.eye(4)] * 2, atol=1e-9)


def test_a_strict_minimum_on_constraints_stays_where_it_is():
    corners = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    hill = nm.Minimization(
        lambda x, _: -jnp.sum((x - 0.9) ** 2), ineq=lambda x, _: jnp.append(x - 1, -1 - x)
    )
    found = jax.jit(jax.vmap(lambda x0: nm.solve(hill, x0)))(corners)
    assert found.success.all()
    np.testing.assert_allclose(found.x, corners, atol=1e-9)


@pytest.mark.parametrize(("dtype", "largest"), [(np.float32, 1e5), (np.float64, 1e9)])
def test_a_saddle_does_not_hide_beside_a_large_variable(dtype, largest):
    def cost(x, size):
        return (x[0][0] - size) ** 2 + (x[0][1] ** 2 - 1) ** 2

    def ends(size):
        game, starts = nm.Game([nm.Player(cost)]), jnp.array([[0, 0], [size, 0], [size, 1]], dtype)
        return [
            jax.lax.map(lambda x0, solver=solver: nm.solve(game, [x0], size, solver=solver), starts)
            for solver in (None, nm.InteriorPoint())
        ]

    default, newton = jax.jit(jax.vmap(ends))(np.geomspace(1, largest, 10, dtype=dtype))
    assert default.success.all()
    np.testing.assert_allclose(np.abs(default.x[0][..., 1]), 1, atol=1e-3)
    assert (newton.status == np.array([nm.Status.SADDLE] * 2 + [nm.Status.SUCCESS])).all()


def test_a_point_that_a_long_step_left_for_good_is_no_answer():
    def valley(x):
        return 1e-6 * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    problem = nm.Complementarity(lambda x, _: jax.grad(valley)(x), lower=-9.0)
    starts = np.random.default_rng(0).uniform(-2, 2, (3000, 2)).astype(np.float32)
    found = jax.jit(jax.vmap(lambda x0: nm.solve(problem, x0, solver=nm.InteriorPoint())))(starts)
    assert found.success.mean() > 0.9
    np.testing.assert_allclose(found.x[found.success], 1, atol=1e-2)


def test_a_tiny_problem_prints_its_steps(capsys):
    solution = nm.solve(nm.Complementarity(lambda x, _: x**3 - 1, 0.0), 1.5, verbose=True)
    jax.effects_barrier()
    assert len(capsys.readouterr().out.splitlines()) == solution.steps + 2


def beside_a_root(count):
    """The rival is held at `floor`, where the first player's cost has an infinite slope in it."""

    def game(floor):
        own = nm.Player(lambda x, a: jnp.sum(x[0] * (x[0] - a + jnp.sqrt(x[1]))))
        return nm.Game([own, nm.Player(lambda x, _: jnp.sum(x[1] + x[1] ** 1.5), lower=floor)])

    return lambda a, floor=0.0: nm.solve(game(floor), [np.zeros(count), np.zeros(count)], a).x[0][0]


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_an_infinite_slope_in_a_variable_that_stays_still_spoils_nothing(count, derivative):
    assert jax.jit(derivative(beside_a_root(count)))(2.0) == pytest.approx(0.5)


def test_an_infinite_derivative_is_not_taken_for_zero():
    by_a, by_floor = jax.jit(jax.grad(beside_a_root(1), (0, 1)))(2.0, 0.0)
    assert by_a == pytest.approx(0.5)
    assert not abs(by_floor) < 1e100


def under_a_root(x, a):
    return x[0] * (x[0] - a + jnp.sqrt(x[1]))


@pytest.mark.parametrize(
    "problem",
    [
        nm.Game([nm.Player(under_a_root), nm.Player(lambda x, _: (x[1] - 1) ** 2, 0.0, 0.0)]),
        nm.Minimization(under_a_root, nm.Box([None, 0.0], [None, 0.0])),
    ],
)
def test_a_fixed_variable_under_a_root(problem):
    found = jax.value_and_grad(lambda a: nm.solve(problem, [0.0, 0.0], a).x[0])(2.0)
    assert found == pytest.approx((1, 0.5))


def test_a_stall_at_an_optimal_kink_claims_nothing_about_the_problem():
    kinked = nm.Complementarity(lambda x, _: jnp.where(x < 1, -1.0, 1.0) + 0 * x)
    with pytest.warns(nm.SolveWarning, match="kinks") as caught:
        assert nm.solve(kinked, 3.0, solver=nm.InteriorPoint()).status == nm.Status.STALLED
    assert "may have none" not in str(caught[0].message)


def cubic(x, data):
    """With u = 0 a point of inflection, unless `third` is 0. Otherwise u = -0.75 * third."""
    angle, third = data
    u, v = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]]) @ x
    return third * u**3 + u**4 + v**2


FLAT = {
    "minimisation": (nm.Minimization(cubic), None),
    "quasi-Newton": (nm.Minimization(cubic, nm.Box(-2.0, 2.0)), nm.LBFGS()),
    "constrained": (nm.Minimization(cubic, ineq=lambda x, _: x @ x - 9), None),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", FLAT)
def test_a_point_of_inflection_is_left_and_a_flat_minimum_is_not(kind, dtype):
    (problem, solver), random = FLAT[kind], np.random.default_rng(0)
    starts = random.uniform(-1, 1, (30, 2)) * (np.arange(30) >= 6)[:, None]
    data = np.c_[random.uniform(0, 6, 30) * (np.arange(30) % 2), np.resize([1, -1, 0], 30)]
    solve = jax.jit(jax.vmap(lambda x0, data: nm.solve(problem, x0, data, solver=solver)))
    found = solve(starts.astype(dtype), data.astype(dtype))
    assert found.success.all()
    least = -27 / 256 * data[:, 1] ** 4
    np.testing.assert_allclose(jax.vmap(cubic)(found.x, data), least, atol=1e-4)


def test_a_start_that_is_level_with_an_inflection_is_left():
    problem = nm.Game([nm.Player(lambda x, _: x[0][0] ** 3 + (x[0][1] - 1) ** 2, -2.0, 2.0)])
    found = jax.jit(lambda: nm.solve(problem, [np.zeros(2)]))()
    assert found.success
    np.testing.assert_allclose(found.x[0], [-2, 1])


def test_a_cube_is_least_at_zero_if_a_constraint_stops_it_there():
    problem = nm.Minimization(lambda x, _: x[0] ** 3 + x[1] ** 2, ineq=lambda x, _: -x[0])
    found = jax.jit(jax.vmap(lambda x0: nm.solve(problem, x0)))(np.array([[0.0, 0], [1, 1]]))
    assert found.success.all()
    np.testing.assert_allclose(found.x, 0, atol=1e-3)


def test_without_descent_a_point_of_inflection_is_a_saddle():
    game = nm.Game([nm.Player(lambda x, _: x[0] ** 3), nm.Player(lambda x, _: (x[1] - 1) ** 2)])
    found = jax.jit(lambda: nm.solve(game, [1.0, 0.0], solver=nm.InteriorPoint()))()
    assert found.status == nm.Status.SADDLE
