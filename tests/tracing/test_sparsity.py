"""Detected patterns against dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

import nmjax as nm
from nmjax.tracing.sparsity import detection, moves

SIZE = 12
_random = np.random.default_rng(0)
MATRIX = _random.normal(size=(SIZE, SIZE)) * (_random.random((SIZE, SIZE)) < 0.15)
BCOO = sparse.BCOO.fromdense(MATRIX)
BCSR = sparse.BCSR.fromdense(MATRIX)
PLACES = _random.integers(-SIZE, SIZE, SIZE)
ORDER = _random.permutation(SIZE)


@jax.custom_jvp
def shifted_slope(x):
    return x


shifted_slope.defjvp(lambda primals, tangents: (primals[0], jnp.roll(tangents[0], 1)))


def grid(x):
    return x.reshape(3, 4)


def counted(x):
    def step(t, y):
        return y.at[t].set(x[t] * x[(t + 3) % SIZE])

    return lax.fori_loop(0, SIZE, step, jnp.zeros(SIZE))


def rollout(x, reverse=False):
    def step(state, row):
        return (state[1] * row[0], jnp.sin(row[1])), jnp.stack([state[0], row[2]])

    return jnp.tile(lax.scan(step, (x[0], 1.0), x.reshape(4, 3), reverse=reverse)[1], 2)[:3]


def small_solves(x):
    blocks = x.reshape(6, 2)
    return jax.vmap(lambda b: jnp.linalg.solve(jnp.outer(b, b) + jnp.eye(2), jnp.sin(b)))(blocks)


# Their patterns are found exactly.
EXACT = {
    "slices": lambda x: jnp.concatenate([x[::-2], jnp.diff(x)[2:8]]),
    "roll": lambda x: jnp.roll(x, 5) * jnp.roll(grid(x), 1, 1).ravel(),
    "pad": lambda x: lax.pad(x[:7], x[9], [(-2, 1, 1)]),
    "transpose": lambda x: jnp.tile(grid(x).T[:2], 2),
    "gather": lambda x: x[PLACES] + grid(x)[:, np.array([0, 0, 3, 1])].ravel(),
    "fill": lambda x: x.at[PLACES + 6].get(mode="fill", fill_value=0.0),
    "scatter": lambda x: jnp.zeros(SIZE).at[PLACES].add(x**2).at[ORDER[:4]].set(x[:4]),
    "drop": lambda x: x.at[PLACES + 6].add(jnp.exp(x), mode="drop"),
    "rows": lambda x: grid(x).at[np.array([2, 0])].multiply(grid(x)[1], unique_indices=True),
    "segments": lambda x: jax.ops.segment_sum(x, jnp.arange(SIZE) // 3, SIZE),
    "cumsum": lambda x: jnp.cumsum(grid(x), 1) + lax.cumsum(grid(x), 0, reverse=True),
    "sums": lambda x: grid(x) / grid(x**2).sum(0) + jax.nn.softmax(grid(x)),
    "where": lambda x: jnp.where(jnp.arange(SIZE) % 2 == 0, x, x[::-1]),
    "masks": lambda x: jnp.tril(jnp.outer(x, x), 1)[:, 5] * (np.arange(SIZE) > 4),
    "matrix": lambda x: MATRIX @ x + x @ (x[0] ** 0 * MATRIX / 3),
    "gram": lambda x: (jnp.asarray(MATRIX).T @ MATRIX - jnp.eye(SIZE, k=1)) @ x,
    "einsum": lambda x: jnp.einsum("ij,ik->ij", grid(x), grid(x)[:, :2]),
    "bcoo": lambda x: BCOO @ jnp.sin(x) + jax.grad(lambda y: jnp.sum((BCOO @ y) ** 2))(x),
    "bcoo transposed": lambda x: (BCOO.T @ jnp.stack([x, x[::-1]], 1))[:, 1] + x @ BCOO.todense(),
    "bcoo mapped": lambda x: lax.map(lambda row: BCOO @ row, jnp.stack([x, x[::-1]]))[1],
    "bcsr": lambda x: BCSR @ x,
    "vmap": lambda x: jax.vmap(lambda row, i: row * row[i])(grid(x), jnp.array([1, 3, 0])),
    "map": lambda x: lax.map(lambda t: x[t] * lax.dynamic_slice(x, (t,), (3,))[2], ORDER),
    "fori": counted,
    "scan": rollout,
    "reversed scan": lambda x: rollout(x, reverse=True),
    "custom": lambda x: shifted_slope(x) + lax.stop_gradient(x[::-1]),
    "checkpoint": jax.checkpoint(lambda x: jnp.tanh(x[ORDER])),
    "convolve": lambda x: jnp.convolve(x, np.array([1.0, 0, -2]), "same"),
    "stencil": lambda x: jax.scipy.signal.convolve2d(grid(x), np.eye(3)[::-1], "same"),
    "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), "SAME"),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(grid(x)) ** 2),
    "solves": small_solves,
}
# Some entries that are kept for these are zero at all or most points.
SHIFTING = {
    "gradient of a scan": jax.grad(lambda x: jnp.sum(rollout(x) ** 3)),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[::-1], lambda: jnp.roll(x, 1)),
    "maximum": lambda x: jnp.maximum(x, x[ORDER]),
    "sort": lambda x: jnp.sort(grid(x)),
    "argmax": lambda x: jax.vmap(lambda row: row.at[jnp.argmax(row)].set(row[0]))(grid(x)),
    "dynamic": lambda x: lax.dynamic_update_slice(grid(x), grid(x)[:1, :2], (jnp.argmin(x[:3]), 1)),
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < x[0], lambda c: (c[0] + 0.4, jnp.roll(c[1], 1, 1)), (-1.0, grid(x))
    )[1],
}
PROGRAMS = EXACT | SHIFTING


def detect(fn, point, most):
    return detection.detect(lambda _, x: fn(x), None, point, most)


def patterns(*programs):
    def fn(x):
        for program in programs:
            x = jnp.ravel(program(x))
        return x

    points = np.random.default_rng(1).normal(size=(20, SIZE))
    seen = np.asarray(jax.jit(jax.vmap(jax.jacfwd(fn)))(points))
    return detect(fn, points[0], SIZE**2).toarray(), np.any(np.abs(seen) > 0, axis=0)


@pytest.mark.parametrize("name", PROGRAMS)
def test_each_kind_of_operation(name):
    found, seen = patterns(PROGRAMS[name])
    assert np.all(found >= seen)
    assert np.array_equal(found, seen) if name in EXACT else found.mean() < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_and_their_gradients_miss_no_entry(seed):
    names = [name for name in PROGRAMS if name not in ("while", "solves", "bcsr")]
    first, second, third = (PROGRAMS[n] for n in np.random.default_rng(seed).choice(names, 3))
    found, seen = patterns(first, jax.grad(lambda x: jnp.sum(jnp.sin(second(x)))), third)
    assert np.all(found >= seen)


@pytest.mark.parametrize("name", ["fori", "reversed scan"])
def test_a_scan_that_is_followed_step_by_step(name, monkeypatch):
    monkeypatch.setattr(detection, "_MOST_AT_ONCE", 0)
    assert np.array_equal(*patterns(PROGRAMS[name]))


def random_loop(seed):
    """A loop whose turns differ: by branches on its counters, and by the rows that it reads."""
    random = np.random.default_rng(seed)
    switch, period, (first, second) = random.integers(1, 6), random.integers(2, 4), ORDER[:2]
    weights = random.normal(size=SIZE) * (random.random(SIZE) < 0.5) * (np.arange(SIZE) > 0)
    tests = [
        lambda i, k, w: i > switch,
        lambda i, k, w: i % period == 1,
        lambda i, k, w: k > 1,
        lambda i, k, w: w != 0,
    ]
    updates = [
        lambda x, y, i, k, w: y.at[i].set(0.9 * y[i - 1] + x[i]),
        lambda x, y, i, k, w: y.at[k].add(jnp.sqrt(x[i] ** 2 + 1)),
        lambda x, y, i, k, w: y.at[i].add(w * x[k]),
        lambda x, y, i, k, w: jnp.roll(y, 1).at[first].set(x[second]),
        lambda x, y, i, k, w: y,
    ]
    test, late = (options[random.integers(4)] for options in (tests, updates))
    early = updates[random.choice([2, 4, 4])]
    by_select, from_data, reverse = random.random(3) < 0.4

    def program(x):
        def turn(carry, w):
            y, i, k = carry
            inputs, chosen = (x, y, i, k, w), test(i, k, w)
            if by_select:
                y = jnp.where(chosen, late(*inputs), early(*inputs))
            else:
                y = lax.cond(chosen, late, early, *inputs)
            jump = (lambda: jnp.argmax(x[:3])) if from_data else (lambda: (k + 5) % SIZE)
            return (y, i + 1, lax.cond(i > 1, jump, lambda: k)), y[i]

        (y, *_), path = lax.scan(turn, (jnp.zeros(SIZE), 0, 0), weights, reverse=bool(reverse))
        return y + path[::-1]

    return program


@pytest.mark.parametrize("seed", range(16))
def test_random_loops_with_branches_on_their_counters_miss_no_entry(seed):
    loop = random_loop(seed)
    found, seen = patterns(loop if seed % 4 else jax.grad(lambda x: jnp.sum(loop(x) ** 2)))
    assert np.all(found >= seen)


def test_a_recursion_that_starts_in_its_second_turn_is_solved_and_differentiated():
    def equations(x, a):
        def turn(i, rows):
            return lax.cond(i > 0, lambda: rows.at[i].set(0.9 * x[i - 1]), lambda: rows)

        return x - lax.fori_loop(0, 200, turn, jnp.zeros(200)) - a

    def last(a):
        return nm.solve(nm.Equations(equations), np.zeros(200), a).x[-1]

    np.testing.assert_allclose(jax.jvp(last, (1.0,), (1.0,)), [10, 10], rtol=1e-7)


def test_a_pattern_that_its_function_contradicts_is_dropped(monkeypatch):
    monkeypatch.setitem(moves.MOVES, "rev", lambda array, dimensions: array)
    assert detect(lambda x: x[::-1], np.ones(SIZE), SIZE**2) is None


def test_nothing_is_claimed_of_a_function_with_a_mutable_array():
    def fn(x):
        shifted = jax.new_ref(jnp.zeros(SIZE))
        shifted[1:] = x[:-1]
        return x + shifted[...]

    assert detect(fn, np.ones(SIZE), SIZE**2) is None


def test_traced_values_prove_nothing_and_unknown_operations_are_dense():
    found = []

    def probe(matrix, places):
        for fn in (
            (lambda x: matrix @ x),
            (lambda x: x[places]),
            (lambda x: MATRIX @ (matrix[0] * x)),
        ):
            found.append(detect(fn, matrix[0], SIZE**2).nnz)

    jax.make_jaxpr(probe)(MATRIX, PLACES)
    assert found == [SIZE**2, SIZE**2, np.count_nonzero(MATRIX)]

    ones = np.ones(SIZE)
    tridiagonal = lambda x: lax.linalg.tridiagonal_solve(ones, 4 * ones, ones, x[:, None])[:, 0]  # noqa: E731
    assert detect(tridiagonal, ones, SIZE**2).nnz == SIZE**2


def test_a_large_dense_jacobian_is_given_up_without_being_formed():
    assert detect(lambda x: x + x.sum(), np.ones(200_000), 10**7) is None
