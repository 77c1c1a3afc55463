"""Members along the last axis get what they get alone, whatever their function does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nmjax.core.lanes import in_lanes
from nmjax.core.loops import apply_if, is_vote

WIDTH = 3  # As long as the other axes, so that no mistaken one shows as an error of shape.


def arithmetic(a, k):
    return jnp.where(a > k, a[0] * a[:, :1], jnp.clip(a, -1, k) ** 2.0) / (2 + k % 3), a <= a.T


def moves(a, k):
    pieces = [a.T.reshape(-1), jnp.stack([a[1], jnp.full(3, k)], 1).ravel(), jnp.ones(2)]
    turned = jax.lax.reshape(a, (9,), (1, 0))
    return jnp.concatenate(pieces), jnp.pad(a[::-1], 1), turned, a[None, :1].squeeze(), a[:0]


def indices(a, k):
    window = jax.lax.dynamic_slice(a, (k, jnp.argmax(a[0]).astype(k.dtype)), (2, 1))
    whole = jax.lax.dynamic_slice(a[0, 0], (), ())
    return a[k], window, whole, a.at[k % 3].set(a[0]), jnp.sort(a), jnp.arange(40.0)[k]


def algebra(a, k):
    return a @ a[0], jnp.linalg.solve(a + 9 * jnp.eye(3), a[1] + k), jnp.cumsum(a, 1), a.max(0)


def loops(a, k):
    own = jax.lax.while_loop(lambda c: c[0] < k, lambda c: (c[0] + 1, c[2], c[1] + a), (0, a, a.T))
    ones = jnp.ones_like(a)
    common = jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[2], c[3], c[1] * a[c[0]]), (0, ones, ones, ones)
    )
    return own, common, jax.lax.scan(lambda c, row: (c * k + row, c), a[0], a)


def mapped_loops(a, k):
    def squared(row, turns):
        return jax.lax.while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, c[1] ** 2), (0, row))

    return jax.vmap(squared)(a, np.arange(3)), jax.vmap(squared)(a, k % 3 + np.arange(3))


def branches(a, k):
    own = jax.lax.switch(k, [lambda: a, lambda: -a, lambda: jnp.zeros_like(a)])
    return own, apply_if(k > 1, lambda _: jax.nn.relu(a), jnp.ones_like(a))


def chance(a, k):
    return a + jax.random.normal(jax.random.fold_in(jax.random.key(0), k), a.shape)


@pytest.mark.parametrize(
    "fn", [arithmetic, moves, indices, algebra, loops, mapped_loops, branches, chance]
)
@pytest.mark.parametrize("mapped", [*itertools.product([True, False], repeat=2)][:3])
def test_each_member_gets_its_own_result(fn, mapped):
    inputs = np.random.default_rng(0).normal(size=(WIDTH, 3, 3)), np.array([5, -2, 1], np.int32)
    program = jax.make_jaxpr(fn)(*(array[0] for array in inputs))
    flags = [*[False] * len(program.consts), *mapped]
    given = [array if flag else array[0] for array, flag in zip(inputs, mapped, strict=True)]
    found = jax.jit(lambda *a: in_lanes(program.jaxpr, [*program.consts, *a], flags, WIDTH))(*given)
    for member in range(WIDTH):
        own = [array[member * flag] for array, flag in zip(inputs, mapped, strict=True)]
        for together, alone in zip(found, jax.tree.leaves(jax.jit(fn)(*own)), strict=True):
            assert together.dtype == alone.dtype
            assert_allclose(together[member], alone, rtol=1e-5, strict=True)


def test_work_that_no_member_needs_is_skipped():
    calls = []

    def noted(value):
        jax.debug.callback(calls.append, value)
        return -value

    jaxpr = jax.make_jaxpr(lambda value: apply_if(value > 9, noted, value))(1.0).jaxpr
    assert sum(map(is_vote, jaxpr.eqns)) == 1
    run = jax.jit(lambda values: in_lanes(jaxpr, [values], [True], 2)[0])
    assert_array_equal(run(np.array([1.0, 2.0])), [1, 2])
    assert not calls
    assert_array_equal(run(np.array([1.0, 10.0])), [1, -10])
