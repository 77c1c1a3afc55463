"""Derivatives of equilibria, against closed forms and central differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax import problems
from tests.support.games import (
    CAPPED,
    COURNOT,
    COURNOT_PLAYERS,
    UNCAPPED,
    cournot_equilibrium,
    outputs_and_price,
)

# The rule does not depend on the solver, and one stage compiles in half the time.
ONE_STAGE = nm.InteriorPoint()


def cournot(args, start=(0.0, 0.0), game=COURNOT, solver=ONE_STAGE):
    return outputs_and_price(nm.solve(game, list(start), args, solver=solver))


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_cournot_with_and_without_an_active_cap(jacobian):
    derivative = jax.jit(jacobian(cournot))
    barely_free = np.array([1.0, 2.0, 17 / 3 + 1e-4])
    for args in CAPPED, UNCAPPED, barely_free:
        for start in np.zeros(2), np.asarray(cournot_equilibrium(args)[:2]):
            assert_allclose(
                derivative(args, start), jax.jacfwd(cournot_equilibrium)(args), atol=1e-8
            )


def test_bounds_closed_over_values_and_weights():
    def solve(values):
        target, upper, weight = values
        players = [
            nm.Player(lambda x, args: (x[0] - target) ** 2, upper=upper),
            nm.Player(lambda x, args: (x[1] - 3) ** 2),
            nm.Player(lambda x, args: (x[2] - 3) ** 2),
        ]
        game = nm.Game(players, lambda x, args: x[1] + x[2] - 2, weights=[1.0, 1.0, weight])
        solution = nm.solve(game, [0.0] * 3, solver=ONE_STAGE)
        return jnp.stack([solution.x[0], solution.multipliers.upper[0], solution.x[2]])

    derivative = jax.jacrev(solve)  # With no `jit`, the closure holds the tracers themselves.
    assert_allclose(
        derivative(jnp.array([2.0, 1, 1])), [[0, 1, 0], [2, -2, 0], [0, 0, 1]], atol=1e-8
    )


def test_a_qvi():
    qvi = nm.QVI(lambda x, a: x - jnp.stack([3.0, a**2]), lambda y, x, a: y[0] - 2 * x[1])
    first = jax.grad(lambda a: nm.solve(qvi, jnp.zeros(2), a, solver=ONE_STAGE).x[0])
    assert_allclose(jax.jit(first)(0.5), 2, atol=1e-8)


def test_a_solution_just_inside_a_bound():
    problem = nm.Complementarity(lambda x, args: x - args)
    derivative = jax.jit(jax.grad(lambda a: nm.solve(problem, 1.0, a, solver=ONE_STAGE).x))
    assert_allclose([derivative(1e-4), derivative(-1e-4)], [1, 0], atol=1e-8)


def test_all_four_orders_of_modes_give_one_hessian():
    # The equilibrium is x = (a / b)^(1/3), y = x^2.
    players = [
        nm.Player(lambda x, args: args[1] * x[0] ** 4 / 4 - args[0] * x[0], lower=0.0),
        nm.Player(lambda x, args: x[1], ineq=lambda x, args: x[0] ** 2 - x[1]),
    ]

    def solve(args):
        return nm.solve(nm.Game(players), [1.0, 1.0], args, solver=ONE_STAGE).x[1]

    modes = jax.jacfwd, jax.jacrev
    args = jnp.array([8.0, 2.0])
    expected = jax.hessian(lambda a: (a[0] / a[1]) ** (2 / 3))(args)
    for outer in modes:
        for inner in modes:
            assert_allclose(jax.jit(outer(inner(solve)))(args), expected, atol=1e-8)


def test_the_hessian_of_a_linear_quadratic_game():
    hessian = jax.jit(jax.hessian(lambda a: cournot(jnp.array([a**2, 2.0, 4.0]))[0]))
    assert_allclose(hessian(1.0), -1, atol=1e-8)


def test_redundant_constraints_leave_the_derivatives_right():
    def repeated(x, args):
        excess = x[0] + x[1] - args[2]
        return jnp.stack([excess, excess, -excess])

    def solve(args):
        solution = nm.solve(nm.Game(COURNOT_PLAYERS, repeated), [0, 0], args, solver=ONE_STAGE)
        price = solution.multipliers.shared_ineq
        return jnp.stack([*solution.x, price[0] + price[1] - price[2], price[0]])

    both = jax.jit(lambda args: (jax.jacfwd(solve)(args), jax.jacrev(solve)(args)))
    # The last cap is exactly the uncapped total, so that every multiplier is zero.
    for cap in 4.0, 7.0, 17 / 3:
        for derivative in both(np.array([1.0, 2.0, cap])):
            assert_allclose(derivative[:3], jax.jacfwd(cournot_equilibrium)(CAPPED), atol=1e-8)
            assert np.all(np.isfinite(derivative))


def test_what_is_unique_among_many_equilibria_has_its_true_derivative():
    game = nm.Game([nm.Player(lambda x, args: (x[0].sum() - args**2) ** 2)])
    total = jax.jit(
        jax.grad(lambda a: nm.solve(game, [jnp.ones(14)], a, solver=ONE_STAGE).x[0].sum())
    )
    assert_allclose(total(3.0), 6, atol=1e-8)


def test_failures_in_a_batch_touch_no_other_result_or_gradient():
    args = np.tile(CAPPED, (1000, 1)) + np.linspace(0, 0.5, 1000)[:, None]
    args[3, 0], args[7, 2] = np.nan, -1.0

    def loss(shift, args):
        solutions = jax.vmap(lambda a: nm.solve(COURNOT, [0, 0], a + shift, max_steps=10**6))(args)
        return jnp.sum(jnp.where(solutions.success, solutions.x[0], 0)), solutions

    (common, each), solutions = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(np.zeros(3), args)
    good = np.ones(1000, bool)
    good[[3, 7]] = False
    np.testing.assert_array_equal(solutions.success, good)
    assert solutions.message == "998 SUCCESS, 1 NONFINITE, 1 INFEASIBLE"
    assert solutions.steps.max() < 150
    assert_allclose(outputs_and_price(solutions)[good], jax.vmap(cournot_equilibrium)(args[good]))
    assert_allclose(each, good[:, None] * np.array([-0.5, 0.5, 0.5]), atol=1e-8)
    assert_allclose(common, [-499, 499, 499])


def test_a_scan_with_warm_starts_is_differentiable():
    def total(args):
        def advance(last, cap):
            solution = nm.solve(COURNOT, last, args.at[2].set(cap), solver=ONE_STAGE)
            return solution, solution.x[0]

        first = nm.solve(COURNOT, [0.0, 0.0], args, solver=ONE_STAGE)
        return jax.lax.scan(advance, first, jnp.array([3.0, 4.0, 40.0]))[1].sum()

    assert_allclose(jax.jit(jax.grad(total))(CAPPED), [-5 / 3, 4 / 3, 0], atol=1e-8)


def test_the_backward_pass_keeps_nothing_of_the_steps():
    def kept(max_steps):
        def solve(args):
            return nm.solve(COURNOT, [0, 0], args, solver=ONE_STAGE, max_steps=max_steps).x

        pull_back = jax.eval_shape(lambda args: jax.vjp(solve, args)[1], CAPPED)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert kept(10) == kept(10_000) < 200


# The games whose equilibrium is locally unique and strictly complementary.
REGULAR = [
    *("A1", "A3", "A4", "A5", "A6", "A9a", "A10a", "A11", "A12", "A13", "A14", "A15"),
    *("A9b", "A10b", "A16a", "A16b", "A16c", "A16d", "Harker", "NTF1", "NTF2"),
]


def perturbed(game):
    """Each cost gains `args[0]` times a tilt, and each constraint `args[1]`."""

    def tilted(fn, i):
        return lambda x, args: fn(x, None) + args[0] * jnp.sum(x[i]) * np.cos(i)

    def shifted(fn):
        return fn and (lambda x, args: fn(x, None) + args[1])

    players = [
        dataclasses.replace(
            player, objective=tilted(player.objective, i), ineq=shifted(player.ineq)
        )
        for i, player in enumerate(game.players)
    ]
    return nm.Game(players, shifted(game.shared_ineq))


@pytest.mark.parametrize("name", REGULAR)
def test_published_games_match_central_differences(name):
    case = problems.get(name)
    game = perturbed(case.problem)

    def solve(args):
        solution = nm.solve(game, case.solutions[0], args, solver=ONE_STAGE, tol=1e-11)
        return (x := jnp.hstack(solution.x)), (x, solution.success)

    evaluate = jax.jit(jax.jacrev(solve, has_aux=True))
    derivative, (_, success) = evaluate(np.zeros(2))
    assert success
    for column, step in zip(derivative.T, 1e-5 * np.eye(2), strict=True):
        difference = (evaluate(step)[1][0] - evaluate(-step)[1][0]) / 2e-5
        assert_allclose(column, difference, atol=1e-5)


def test_the_solve_its_batch_and_its_gradient_export_for_cuda():
    def solve(args):
        return cournot(args, solver=None).sum()

    for fn, args in (solve, CAPPED), (jax.vmap(solve), np.ones((8, 3))), (jax.grad(solve), CAPPED):
        exported = jax.export.export(jax.jit(fn), platforms=["cuda"])(args)
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module()
