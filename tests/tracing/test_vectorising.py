"""A long Python loop is compiled as operations on arrays, with the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.core.trees import trace
from nmjax.tracing import vectorising

OPERATIONS = [
    lambda a, b: a * b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: jnp.sin(a) + 0.3,
    lambda a, b: jnp.where(a > b, a, b / 2),
    lambda a, b: jnp.sum(jnp.stack([a, b]) ** 2) / 4,
    lambda a, b: jnp.floor(a) * b,
    lambda a, b: jax.lax.cond(b > 0, lambda: jnp.sqrt(b), lambda: a),
]


def random_program(seed):
    """Like rows of a loop. Roots are taken of variables, of data with zeros, and of flat steps."""

    def program(x, data):
        random, rows = np.random.default_rng(seed), []
        first, second, third = (OPERATIONS[k] for k in random.integers([6, 6, 7]))
        for i, j in random.integers(6, size=(40, 2)):
            roots = [x[i] ** 2, data["zeros"][j] ** 2, data["moving"][j] ** 2, jnp.floor(x[j]) ** 2]
            a, b, c, d = map(jnp.sqrt, roots)
            row = second(first(a, b), c + d)
            rows.append(third(row, x[j] - 1) if i == 0 else row)
        return {"rows": jnp.stack(rows), "total": sum(jnp.sin(row) for row in rows[::2])}

    return program


@pytest.mark.parametrize("seed", range(4))
def test_a_random_program_keeps_its_values_and_derivatives(seed, monkeypatch):
    monkeypatch.setattr(vectorising, "same_slopes", lambda *_: True)
    program, lengths = random_program(seed), []

    def vectorised(x, data):
        traced = trace(lambda x: program(x, data), x)
        lengths.append(len(traced.code.program.eqns))
        return traced(x)

    def with_slopes(fn, x, zeros, moving):
        def of(x, moving):
            return fn(x, {"zeros": zeros, "moving": moving})

        forward = jax.jvp(lambda x: of(x, moving), (x,), (x,))
        return forward, jax.grad(lambda *inputs: of(*inputs)["total"], (0, 1))(x, moving)

    x, moving = np.random.default_rng(seed).uniform(0.2, 1.8, (2, 6))
    inputs = x, np.arange(6.0) % 2, moving
    found = jax.jit(with_slopes, static_argnums=0)(vectorised, *inputs)
    expected = with_slopes(program, *map(jnp.asarray, inputs))
    assert max(lengths) < 400
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(expected))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-13), found, expected)


@pytest.mark.parametrize("in_args", [False, True])
def test_a_datum_of_zero_under_a_root_spoils_no_slope(in_args):
    data = np.append(0.0, np.ones(139))

    def rows(x, args):
        known = args if in_args else data
        return jnp.stack([2 * x[i] + jnp.sqrt(x[i]) - jnp.sqrt(known[i]) - 3 for i in range(140)])

    solution = nm.solve(nm.Equations(rows), np.full(140, 2.0), data)
    assert_allclose(solution.x, np.append(1, np.full(139, (33**0.5 - 1) ** 2 / 16)), rtol=1e-7)


def test_a_vectorised_function_that_differs_is_dropped(monkeypatch):
    def fn(x):
        return jnp.stack([jnp.sin(x[i % 3]) * i for i in range(120)])

    x = jnp.arange(3.0)
    assert len(trace(fn, x).code.program.eqns) < 30
    monkeypatch.setattr(vectorising, "_window", lambda shape, operands: [operands[0][:1]])
    assert_allclose(trace(fn, x)(x), np.sin(np.arange(120) % 3) * np.arange(120))


def test_many_like_players_are_compiled_as_one():
    count = 30
    costs = [lambda x, price, i=i: x[i] * (i / 100 + sum(x) - price) for i in range(count)]
    game = nm.Game([nm.Player(cost, lower=0.0) for cost in costs])
    model = game.system([jnp.zeros(())] * count, 9.0).function.model
    assert len(model.code.program.eqns) < 50
    margins = 9 - np.arange(count) / 100
    expected = margins - margins.sum() / (count + 1)
    assert_allclose(nm.solve(game, [0.0] * count, 9.0).x, expected, atol=1e-8)


def test_a_likelihood_written_as_a_loop_over_its_data():
    sample = np.random.default_rng(0).normal(3, 2, 300)

    def misfit(x, shift):
        mean, spread = x
        return sum((y + shift - mean) ** 2 / (2 * spread**2) + jnp.log(spread) for y in sample)

    assert len(trace(misfit, jnp.ones(2), jnp.zeros(())).code.program.eqns) < 50
    problem = nm.Minimization(misfit, nm.Box(0.1))
    found, slopes = jax.jvp(lambda shift: nm.solve(problem, np.ones(2), shift).x, (0.0,), (1.0,))
    assert_allclose(found, [sample.mean(), sample.std()], rtol=1e-8)
    assert_allclose(slopes, [1, 0], atol=1e-8)
