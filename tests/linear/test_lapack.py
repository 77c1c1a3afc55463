"""Batches of LAPACK calls: right, and unable to block each other."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmjax.equations.subproblem import dense_step
from nmjax.linear.dense import factor, factor_least_norm


def test_batched_solves_and_their_transposes():
    random = np.random.default_rng(0)
    matrices, vectors = random.normal(size=(3, 14, 14)), random.normal(size=(2, 14))

    def both(matrix, rhs):
        solve = factor(matrix)
        return solve(rhs), jax.linear_transpose(solve, rhs)(rhs)[0]

    found = jax.jit(jax.vmap(jax.vmap(both, (None, 0)), (0, None)))(matrices, vectors)
    inverses = np.linalg.inv(matrices)
    assert_allclose(found[0], np.einsum("mij,vj->mvi", inverses, vectors), atol=1e-10)
    assert_allclose(found[1], np.einsum("mji,vj->mvi", inverses, vectors), atol=1e-10)


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="its LAPACK calls never block")
def test_lapack_gets_one_matrix_at_a_time_on_the_cpu_only():
    def work(matrix, rhs):
        return factor_least_norm(matrix)(rhs), dense_step(matrix, rhs, rhs[0], rhs[1])

    batch = jax.jit(jax.vmap(jax.vmap(work))).trace(jnp.ones((7, 5, 14, 14)), jnp.ones((7, 5, 14)))
    calls = re.findall(r"custom_call @lapack.*", batch.lower().as_text())
    assert len(calls) >= 4
    assert not [call for call in calls if re.search(r"tensor<[57]x", call)]
    on_gpu = batch.lower(lowering_platforms=("cuda",)).as_text()
    assert re.search(r"getrf.*tensor<7x5x14x14", on_gpu)


LAYER = """
import sys, jax, jax.numpy as jnp, numpy as np, nmjax as nm
size, count, calls = map(int, sys.argv[1:])
random = np.random.default_rng(0)
root = random.normal(size=(size, size))
Q = np.float32(root @ root.T / size + np.eye(size))
A, G = (np.float32(random.normal(size=(rows, size))) for rows in (size // 4, 3 * size // 2))
layer = nm.Game([
    nm.Player(
        lambda x, q: x[0] @ Q @ x[0] / 2 + q @ x[0],
        eq=lambda x, q: A @ x[0],
        ineq=lambda x, q: G @ x[0] - 1,
    )
])
solve = lambda q: nm.solve(layer, [jnp.zeros(size)], q, solver=nm.InteriorPoint()).x[0]
gradients = jax.jit(jax.vmap(jax.grad(lambda q: jnp.sum(solve(q) ** 2))))
batch = np.float32(random.normal(size=(count, size)))
for _ in range(calls):
    found = np.asarray(gradients(batch))
assert np.isfinite(found).all() and found.any(axis=1).mean() > 0.9
"""


def test_batched_gradients_of_a_layer_finish():
    subprocess.run([sys.executable, "-c", LAYER, "20", "1024", "3"], check=True, timeout=300)
