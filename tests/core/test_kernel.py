"""Small programs as one kernel: the same results, and only where XLA can do it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmjax.core import kernel
from tests.support.compiling import default_jit


def marked(program):
    return "xla_cpu_small_call" in program.as_text()


def repeated(step):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x + step(x / 9), x)


def whole(fn):
    return lambda x: kernel.in_one_kernel(lambda: fn(x))


def every_kind(x):
    """Nearly all the operations that may go into one kernel."""
    square = x.reshape(8, 8)
    y = jnp.abs(jnp.tanh(jnp.outer(square @ x[8:16], x[16:24] @ square).ravel() / 8)) / 2 + 0.1
    names = "arccos arcsin arctan ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh tan"
    y = sum(getattr(jnp, name)(y) for name in names.split()) + jax.lax.erf(y) * jax.lax.rsqrt(y)
    y += jnp.arctan2(y, x) + jax.nn.sigmoid(x) + jax.nn.relu(x) + y % 2 + jnp.abs(y) ** 1.5
    y += jnp.pad(x[1:], (0, 1))[::-1] + x[np.arange(64) // 2] + jnp.tile(square @ x[:8], 8)
    return jnp.sin(y) + x.max() + x.min() + x @ x / 99 + x[:3].prod() + jnp.any(x > 0)


@pytest.mark.skipif(not kernel._TESTED, reason="this release of JAX gets no attribute")
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.float64, 1e-11)])
def test_the_largest_program_of_every_operation_gives_the_same(dtype, error):
    x, fn = np.random.default_rng(0).normal(size=64).astype(dtype), repeated(every_kind)
    program = default_jit(whole(fn)).lower(x)
    assert marked(program)
    assert_allclose(program.compile()(x), jax.jit(fn)(x), atol=error)


@pytest.mark.parametrize(
    "step",
    [
        jnp.sort,
        lambda x: x.at[np.array([0, 0])].add(1.0),
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: (jnp.outer(x, x) @ jnp.outer(x, x))[0],
        lambda x: jnp.tile(x, 200)[:2],
    ],
    ids=["sort", "scatter", "LAPACK", "matrices", "long"],
)
def test_what_needs_the_runtime_is_left_to_it(step):
    x, fn = np.array([2.0, 1.0]), repeated(step)
    program = jax.jit(whole(fn)).lower(x)
    assert not marked(program)
    assert_allclose(program.compile()(x), fn(x))


def test_batches_and_accelerators_get_plain_array_code():
    x, fn = np.arange(6.0).reshape(3, 2), repeated(jnp.cos)
    batch = jax.jit(jax.vmap(jax.jit(whole(fn)))).lower(x)
    assert not marked(batch)
    assert_allclose(batch.compile()(x), fn(x))
    assert not marked(jax.jit(whole(fn)).trace(x).lower(lowering_platforms=("cuda",)))
