"""A stretch that is compiled as one kernel gives what XLA's own kernels give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nmjax as nm
from nmjax.core.kernels import grouping
from nmjax.core.kernels.wrapper import in_kernels
from nmjax.core.scale import pivot_place
from nmjax.core.trees import slice_at
from nmjax.linear.lapack import factor_lu
from tests.support.compiling import default_jit
from tests.support.games import CAPPED, COURNOT

needs_kernels = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="JAX 0.10 only")
RANDOM = np.random.default_rng(0)


@pytest.fixture
def any_length(monkeypatch):
    monkeypatch.setattr(grouping, "_LEAST_COST", 1)


def wrapped(fn):
    return lambda *inputs: in_kernels(lambda: fn(*inputs))


def kernels_in(fn, *inputs):
    return jax.jit(fn).lower(*inputs).as_text().count("xla_cpu_small_call")


def in_one_kernel(fn, *inputs):
    lowered = default_jit(wrapped(fn)).lower(*inputs)
    assert lowered.as_text().count("xla_cpu_small_call") == 1
    assert "custom_call" not in lowered.as_text() and "stablehlo.scatter" not in lowered.as_text()
    return lowered.compile()(*inputs)


def assert_same(fn, *inputs, tol=1e-12):
    found, expected = in_one_kernel(fn, *inputs), jax.jit(fn)(*inputs)
    for ours, plain in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, plain, rtol=tol, atol=tol, strict=True)


def everything(a, k):
    lax, row = jax.lax, a[0]
    unary = """abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erfc exp exp2 expm1
        floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square
        stop_gradient tan tanh"""
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    reductions = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.cumsum
    return (
        [getattr(lax, name)(row) for name in unary.split()],
        [getattr(lax, name)(row, a[1]) for name in binary.split()],
        [reduce(a, axis=1) for reduce in reductions],
        [jnp.all(a > 0.1, 0), jnp.any(a > 0.9), lax.acosh(1 + row), row**3, jnp.copy(row)],
        [~k, k & 5, k | 5, k ^ 5, k << 1, k >> 1, lax.shift_right_logical(k, k)],
        [lax.clamp(0.2 + 0 * row, row, a[1]), lax.bitcast_convert_type(k, jnp.uint32)],
        [a[k], a[:, k[0]], lax.dynamic_update_slice(row, row[:2], k[:1]), a[::-1].T.ravel()],
        [*jnp.split(row, [1]), jnp.stack([row, row]), *jnp.unstack(a[:2]), jnp.tile(row, 2)],
        [jnp.pad(row, 1), jnp.append(row, row), jnp.where(a > 0.5, a, jnp.arange(len(row)))],
        jax.grad(lambda v: jnp.sum(v * jnp.sin(v)))(row),
        lax.platform_dependent(row, cpu=jnp.sin, default=jnp.cos),
    )


@needs_kernels
@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 3), (np.float64, 40)])
def test_every_listed_operation_can_be_in_a_kernel(any_length, monkeypatch, dtype, size):
    monkeypatch.setattr(grouping, "_MOST_COST", 1e9)
    inputs = RANDOM.uniform(0.05, 0.95, (size, size)).astype(dtype), np.array([2, 0], np.int32)
    text = str(jax.make_jaxpr(everything)(*inputs))
    assert [name for name in grouping.OPERATIONS if f"= {name}" not in text] == []
    assert_same(everything, *inputs, tol=100 * np.finfo(dtype).eps)


@needs_kernels
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_of_every_form(any_length, dtype):
    sizes = {"i": 25, "j": 30, "k": 9, "b": 2, "s": 3, "l": 120, "o": 1}
    forms = """i,i-> ij,j->i i,ij->j ij,jk->ik ji,jk->ki is,sk->ik bij,bjk->bik ijb,jb->bi i,j->ij
        sij,sjk->ik lj,j->l l,lj->j oj,jl->ol jl,lk->jk bsk,bsk->b""".split()  # noqa: SIM905
    pairs = [
        [RANDOM.normal(size=[*map(sizes.get, side)]).astype(dtype) for side in sides.split(",")]
        for sides, _ in (form.split("->") for form in forms)
    ]
    found = in_one_kernel(lambda p: [jnp.einsum(f, *p[at]) for at, f in enumerate(forms)], pairs)
    for form, pair, product in zip(forms, pairs, found, strict=True):
        assert_allclose(product, np.einsum(form, *pair), atol=300 * np.finfo(dtype).eps)


@needs_kernels
@pytest.mark.parametrize("mode", ["drop", "clip"])
def test_scatters_with_repeated_and_stray_indices(any_length, mode):
    def scatters(a, rows, values):
        repeated = [a.at[rows], a.T.at[:, rows], a.at[rows, rows % 3]]
        updates = values, values.T, values[:, 0]
        return (
            [
                getattr(place, name)(update, mode=mode)
                for place, update in zip(repeated, updates, strict=True)
                for name in ("add", "max", "min")
            ],
            a.at[rows[1:]].set(values[1:], mode=mode),
            (a > 0).at[1:3, ::2].set(True),
            jax.vmap(lambda row, at: row.at[at].add(1.0, mode=mode))(a, rows),
        )

    a, values = RANDOM.normal(size=(2, 5, 3))
    assert_same(scatters, a, np.array([1, 1, 9, -2, 0]), values)


def test_a_scatter_that_applies_a_function_is_no_assignment(any_length):
    found = jax.jit(wrapped(lambda a: a.at[np.array([0, 2])].apply(jnp.square)))(np.full(3, 3.0))
    assert_array_equal(found, [9, 3, 9])


@needs_kernels
@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1), (np.float64, 13), (np.float32, 32)])
def test_factors_and_triangular_solves_are_lapacks(any_length, dtype, size):
    matrix, rhs = RANDOM.normal(size=(2, size, size)).astype(dtype)
    forms = [(lower, turned, lower) for lower in (False, True) for turned in (False, True)]

    def solve(matrix):
        lu, pivots, order = jax.lax.linalg.lu(matrix)
        solves = [
            jax.scipy.linalg.solve_triangular(lu, rhs[:, :2], int(turned), lower, unit)
            for lower, turned, unit in forms
        ]
        return lu, pivots, order, solves

    (lu, pivots, order, solves), tol = in_one_kernel(solve, matrix), 1e4 * np.finfo(dtype).eps
    expected = scipy.linalg.lu_factor(matrix)
    assert_array_equal(pivots, expected[1])
    assert_allclose(lu, expected[0], atol=tol)
    assert_allclose((np.tril(lu, -1) + np.eye(size)) @ np.triu(lu), matrix[order], atol=tol)
    for (lower, turned, unit), found in zip(forms, solves, strict=True):
        right = scipy.linalg.solve_triangular(lu, rhs[:, :2], int(turned), lower, unit)
        assert_allclose(found, right, atol=tol * np.abs(right).max())


@needs_kernels
@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_singular_or_undefined_matrix_gives_no_finite_solution(any_length, entry):
    matrix = RANDOM.normal(size=(14, 14))
    matrix[:, 3] = entry
    assert not np.isfinite(in_one_kernel(lambda a: factor_lu(a)(jnp.ones(14)), matrix)).all()


@given(st.lists(st.tuples(st.floats(width=32), st.booleans()), min_size=5, max_size=5))
def test_a_pivot_is_allowed_and_nearly_the_largest(entries):
    column, allowed = (np.array(side) for side in zip(*entries, strict=True))
    allowed[2] = True
    place = jax.jit(pivot_place)(column.astype(np.float32), allowed)
    largest = np.abs(column[allowed]).max()
    assert allowed[place]
    assert np.isnan(largest) or abs(column[place]) >= largest * (1 - 1e-5) - 1e-43


@needs_kernels
def test_inputs_that_are_ignored_constant_or_empty_abort_nothing(any_length):
    def turn(x, ignored, large, empty):
        def inner():
            return jnp.where(jnp.arange(40) < 99, large @ x, ignored) + jnp.sum(empty)

        return in_kernels(inner)

    def loop(x, empty):
        large = jnp.asarray(np.eye(40) / 2) + 0
        return jax.lax.fori_loop(0, 3, lambda _, y: turn(y, x, large, empty), x)

    assert kernels_in(loop, np.ones(40), np.ones(0)) == 1
    assert_allclose(default_jit(loop)(np.ones(40), np.ones(0)), 1 / 8)


@needs_kernels
def test_what_no_kernel_can_hold_splits_the_loop_around_it(any_length):
    def fn(x):
        return jax.lax.fori_loop(0, 4, lambda _, y: jnp.cos(jnp.sort(jnp.sin(3 * y))), x)

    x = RANDOM.normal(size=6)
    assert kernels_in(wrapped(fn), x) >= 2
    assert_allclose(jax.jit(wrapped(fn))(x), fn(x))
    assert kernels_in(wrapped(lambda x: jnp.sum(jnp.sin(x))), np.ones(5000)) == 0


@pytest.mark.parametrize(
    "transform",
    [jax.jacfwd, jax.jacrev, jax.hessian, jax.vmap, lambda f: jax.jacrev(jax.checkpoint(f))],
)
def test_transformations_see_through_it(any_length, transform):
    def fn(x):
        return jnp.cumsum(jnp.sin(x) * x.sum(), 0) * jnp.argmax(x)

    x = np.array([[0.3, 2.0], [1.0, 0.5]])
    assert_allclose(jax.jit(transform(wrapped(fn)))(x), transform(fn)(x), atol=1e-12)


def test_what_a_batch_shares_stays_shared():
    both = jax.vmap(wrapped(lambda a, b: (a * b, 2 * b)), (0, None), (0, None))
    own, shared = jax.jit(both)(np.arange(3.0), 5.0)
    assert_array_equal(own, [0, 5, 10])
    assert shared == 10


@needs_kernels
def test_a_small_game_is_one_kernel_unless_it_is_exported():
    def solve(args):
        return nm.solve(COURNOT, [0.0, 0.0], args, solver=nm.InteriorPoint()).x

    assert_allclose(in_one_kernel(solve, CAPPED), [2.5, 1.5])
    assert "small_call" not in jax.export.export(jax.jit(solve))(CAPPED).mlir_module()


@needs_kernels
def test_a_loop_that_slices_long_arrays_is_one_kernel(any_length):
    def sweep(rows):
        def visit(carry):
            at, found = carry
            row = jnp.sin(slice_at(rows, at)) + slice_at(found, jnp.maximum(at - 1, 0))
            return at + 1, jax.lax.dynamic_update_index_in_dim(found, row, at, 0)

        return jax.lax.while_loop(lambda c: c[0] < len(rows), visit, (0, rows))[1]

    rows = RANDOM.normal(size=(500, 20))
    assert_allclose(in_one_kernel(sweep, rows), rows[0] + np.cumsum(np.sin(rows), 0), atol=1e-11)
    one_turn = wrapped(lambda rows, row: jax.lax.dynamic_update_slice(rows, row, (0, 0)))
    assert kernels_in(one_turn, rows, rows[:1]) == 0
