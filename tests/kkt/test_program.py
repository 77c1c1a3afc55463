"""The wait for a first answer follows the size of the program, so that is held."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from tests.support.compilations import compiling_nothing, kernels


def market(mark=lambda x: x):
    def firm(i):
        return nm.Player(lambda x, _: x[i] * (i - 9 + sum(x)) + mark(x[i]) ** 4, lower=0.0)

    return nm.Game([firm(0), firm(1)], shared_ineq=lambda x, cap: sum(x) - cap)


def training_step(game):
    return jax.jit(jax.vmap(jax.grad(lambda cap: nm.solve(game, [0.0, 0.0], cap).x[0])))


def test_a_training_step_has_few_kernels():
    program = training_step(market()).lower(np.ones(1024)).compile()
    assert kernels(program) <= 350


@pytest.mark.parametrize("size", [1, 1024])
def test_the_user_s_function_stands_in_few_places_whatever_the_batch(size):
    text = training_step(market(jnp.tanh)).lower(np.ones(size)).as_text()
    assert text.count("stablehlo.tanh") in range(1, 11)  # Five for each firm.


def pursuit():
    def agent(i):
        return nm.Agent(
            lambda s, u, t, _: (s[i] - s[1 - i]) ** 2 + u[i] ** 2,
            lambda s, u, t, _: jnp.sin(s) + u,
            lower=-1.0,
        )

    return nm.DynamicGame([agent(0), agent(1)], lambda far: [far, 0.5])


@pytest.mark.parametrize(
    ("problem", "start"),
    [(market(), [0.0, 0.0]), (pursuit(), pursuit().start(np.zeros((2, 4)), np.ones((2, 4))))],
)
def test_the_first_warm_start_compiles_nothing(problem, start):
    cold = nm.solve(problem, start, 1.0)
    with compiling_nothing():
        warm = nm.solve(problem, cold, 1.1)
    assert cold.success and warm.success
