import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nmjax.linear.elimination import factor
from tests.support.linear import least_norm

solve = jax.jit(lambda matrix, rhs: factor(matrix)(rhs))
solve_singular = jax.jit(least_norm)
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("size", [2, 7, 20])
@given(seed=seeds)
def test_elimination_pivots_past_a_zero_diagonal(size, seed):
    random = np.random.default_rng(seed)
    matrix, rhs = random.normal(size=(size, size)) * (1 - np.eye(size)), random.normal(size=size)
    assert_allclose(solve(matrix, rhs), np.linalg.solve(matrix, rhs), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("size", [4, 20])
@given(seed=seeds)
def test_a_singular_system_with_badly_scaled_rows_is_solved(size, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(size, size - 2)) @ random.normal(size=(size - 2, size))
    rows, truth = 10 ** random.uniform(-6, 6, size), random.normal(size=size)
    found = solve_singular(rows[:, None] * matrix, rows * (matrix @ truth))
    assert_allclose(matrix @ found, matrix @ truth, atol=1e-8)
    assert np.linalg.norm(found) < 10 * np.linalg.norm(truth)


def test_an_ill_conditioned_float32_system_is_not_taken_for_a_singular_one():
    turn = np.array([[1, 1], [1, -1]], np.float32) / np.float32(2**0.5)
    for least in 1e-3, 1e-5, 2e-6:
        matrix, rhs = turn * np.float32([1, least]) @ turn, np.float32([1, 0])
        found, truth = solve_singular(matrix, rhs), np.linalg.solve(matrix.astype(float), rhs)
        assert np.allclose(found, truth, rtol=0.02) or (least < 1e-5 and np.isnan(found).all())
