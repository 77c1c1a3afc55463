"""A plain call answers for what its functions read now, and new numbers compile nothing."""

import collections
import dataclasses
import functools
import gc
import math
import types
import weakref

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.core import compiled as cache
from nmjax.core.binding import Binder
from tests.support.compilations import compilations, compiling_nothing
from tests.support.games import solve_quietly


@cache.compiled
def _call(_, fn, x):
    return fn(x, None)


def call(fn, args=None, x=1.0):
    """`fn(x, args)`, on the way that a solve takes."""
    x = np.asarray(x, jnp.result_type(float))
    return np.asarray(_call(None, Binder(args)(fn, x), x))


def root(fn, args=None):
    """A solve that compiles quickly."""
    return float(nm.solve(nm.Equations(fn), 1.0, args, solver=nm.SpectralResidual()).x)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("fn", "inputs"),
    [
        (lambda digits: 5 * 10**-digits, [0, 1, 3, -2]),
        (lambda n: 2**n / 1e18, [3, 64, 70]),
        (lambda a: a[0] * a[1] / 1e9, [(2, 3), (100_000, 50_000), (10**10, 10**10)]),
        (lambda a: a[0] * a[1] / 1e9, [(np.int64(100_000), np.int64(50_000))]),
        (lambda a: (a[0] >= 2030) * a[1] * a[2] / 1e9, [(2035, 100_000, 50_000), (2020, 1, 1)]),
        (lambda n: n * n - (n - 1) * (n + 1), [4097, 10**10]),
        (lambda a: (a + 1e-9 - a) * 1e9, [1.0, 2.0]),
        (lambda n: jax.lax.fori_loop(0, 2, lambda i, total: total + n * n / 1e9, 0.0), [3, 10**5]),
        (math.sqrt, [4.0, 9.0, 16]),
        (lambda a: 1.0 if a > 0 else 2.0, [1.0, -1.0]),
        (lambda a: float(a is True), [True, 1, 1.0]),
        (len, [{1.0, 2.0}, "abc"]),
    ],
)
def test_plain_numbers_compute_as_in_python(fn, inputs, x64):
    with jax.enable_x64(x64):
        for args in inputs:
            assert call(lambda x, a: x * fn(a), args) == pytest.approx(float(fn(args)), rel=1e-6)


def test_a_solve_sees_python_arithmetic():
    def equation(x, args):
        year, people, income = args
        return x - (year >= 2030) * people * income / 1e9

    with jax.enable_x64(False):
        assert root(equation, (2035, 100_000, 50_000)) == pytest.approx(5, 1e-4)


def test_an_integer_array_that_would_wrap_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="3000000000"):
        call(lambda x, a: a[0] / 1e9, np.array([3 * 10**9]))


def test_an_integer_in_args_may_pick_data_without_compiling():
    def fn(x, args):
        data, t = args
        return x * data[t] + jnp.sum(data[t : t + 2]) + data[t + jnp.arange(2)[1]]

    assert call(fn, (np.arange(9.0), 1)) == 6
    with compiling_nothing():
        assert call(fn, (np.arange(9.0), 5)) == 22


def test_an_array_that_is_passed_twice_shares_the_program_of_two_arrays():
    ones, twos = jnp.ones(()), jnp.full((), 2.0, float)
    assert call(lambda x, a: a[0] + 3 * a[1], (ones, ones)) == 4
    with compiling_nothing():
        assert call(lambda x, a: a[0] + 3 * a[1], (ones, twos)) == 7


TAX = 0.0


class Model:
    tax = 0.0

    def equation(self, x, args):
        return x - 2 - self.tax


class Slotted:
    __slots__ = ("tax",)


class Module(eqx.Module):
    taxes: list


def attribute(owner):
    return lambda: owner.tax, functools.partial(setattr, owner, "tax")


def item(owner, key):
    return lambda: owner[key], functools.partial(owner.__setitem__, key)


def class_default():
    kind = type("Scenario", (), {"tax": 0.0})
    return attribute(kind())[0], attribute(kind)[1]


def with_setdefault():
    table = {}
    return lambda: table.setdefault("tax", 0.0), item(table, "tax")[1]


def data_frame():
    frame = pytest.importorskip("pandas").DataFrame({"tax": [0.0, 0.0]})
    return lambda: frame["tax"].mean(), item(frame, "tax")[1]


def generated():
    state = {}

    def values():
        while True:
            yield state["tax"]

    return values().__next__, item(state, "tax")[1]


CONTAINERS = {
    "instance over a class default": lambda: attribute(Model()),
    "class default": class_default,
    "slots": lambda: attribute(Slotted()),
    "namespace": lambda: attribute(types.SimpleNamespace()),
    "dataclass": lambda: attribute(dataclasses.make_dataclass("Data", ["tax"])(0.0)),
    "module global": lambda: (lambda: TAX, item(globals(), "TAX")[1]),
    "setdefault": with_setdefault,
    "defaultdict": lambda: item(collections.defaultdict(float), "tax"),
    "OrderedDict": lambda: item(collections.OrderedDict(), "tax"),
    "ChainMap": lambda: item(collections.ChainMap({}, {}), "tax"),
    "deque": lambda: item(collections.deque([0.0]), 0),
    "list in a module": lambda: item(Module([0.0]).taxes, 0),
    "NumPy": lambda: item(np.zeros(3), 1),
    "SciPy": lambda: item(scipy.sparse.lil_array((2, 2)), (0, 1)),
    "pandas": data_frame,
    "generator": generated,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_changed_data_give_the_new_answer_and_compile_nothing(kind):
    read, write = CONTAINERS[kind]()

    def equation(x, args):
        return x - 2 - read()

    write(0.0)
    assert root(equation) == pytest.approx(2)
    for tax in np.random.default_rng(0).normal(size=3).tolist():
        write(tax)
        with compiling_nothing():
            assert root(equation) == pytest.approx(2 + tax)


def test_an_attribute_that_hides_a_class_default_is_seen():
    model = Model()
    assert root(model.equation) == pytest.approx(2)
    model.tax = 5
    with compiling_nothing():
        assert root(model.equation) == pytest.approx(7)


@pytest.mark.parametrize("dtype", [float, int, bool])
def test_a_column_that_is_replaced_is_seen(dtype):
    frame = pytest.importorskip("pandas").DataFrame({"cost": np.array([1, 0, 1], dtype)})

    def fn(x, args):
        return x - jnp.sum(jnp.ones(3) * frame["cost"].to_numpy())

    assert root(fn) == pytest.approx(2)
    frame["cost"] = np.array([0, 1, 0], dtype)
    with compiling_nothing():
        assert root(fn) == pytest.approx(1)


def mapped_loop(x, a):
    def count(limit):
        return jax.lax.while_loop(lambda v: v[0] < limit, lambda v: v + a, jnp.zeros(2))

    return jnp.sum(jax.vmap(count)(x * jnp.array([1.0, 5.0, 9.0])))


NESTED = {
    "scan": lambda x, a: jax.lax.scan(lambda c, r: (c * a + r, c), x, jnp.ones(3), reverse=True)[1],
    "while": lambda x, a: jax.lax.while_loop(lambda v: v < 4 * a, lambda v: v + a, x),
    "mapped while": mapped_loop,
    "cond in a loop": lambda x, a: jax.lax.fori_loop(
        0, 3, lambda i, v: jax.lax.cond(i > 0, lambda: v * a, lambda: v + a), x
    ),
    "checkpoint": lambda x, a: jax.checkpoint(lambda v: jnp.sin(a * v))(x),
    "custom rules": lambda x, a: jax.nn.relu(a * x) + jax.nn.softplus(x - a),
    "callback": lambda x, a: a * jax.pure_callback(lambda v: np.sin(v), x, x),
    "debugging": lambda x, a: (jax.debug.callback(lambda v: None, x), a * x)[1],
    "error": lambda x, a: a * eqx.error_if(x, x > 100, "Too large."),
    "fresh jit": lambda x, a: jax.jit(lambda v, a: 2 * v * a)(x, a),
    "random": lambda x, a: a * x * jax.random.normal(jax.random.key(0)),
}


@pytest.mark.parametrize("kind", NESTED)
def test_numbers_inside_loops_and_calls_are_lifted_out(kind):
    fn = NESTED[kind]
    expected = [jax.jit(fn)(np.float64(1), a) for a in (2.0, 3.5)]
    assert_allclose(call(fn, 2.0), expected[0])
    with compiling_nothing():
        assert_allclose(call(fn, 3.5), expected[1])


@pytest.mark.parametrize("kind", ["jit", "custom_jvp", "custom_vjp", "callback"])
def test_numbers_that_cannot_be_lifted_out_are_never_stale(kind):
    table = np.ones(1)

    def fn(x, a):
        rule = jax.custom_jvp(lambda v: v) if kind == "custom_jvp" else jax.custom_vjp(lambda v: v)
        if kind == "jit":
            return jax.jit(lambda v: jnp.sum(v * table))(x)
        if kind == "callback":
            return jax.pure_callback(lambda v: v * a, x, x)
        if kind == "custom_jvp":
            rule.defjvp(lambda values, slopes: (values[0], table[0] * slopes[0]))
        else:
            rule.defvjp(lambda v: (v, None), lambda _, slope: (table[0] * slope,))
        return rule(x)

    @cache.compiled
    def slope(_, fn, x):
        return (fn if kind == "callback" else jax.grad(fn))(x, None)

    for table[0] in 2.0, 3.0, 2.0:
        one = np.ones(())
        assert slope(None, Binder(float(table[0]))(fn, one), one) == table[0]


def test_a_cost_that_stops_being_convex_gets_another_program():
    game = nm.Game([nm.Player(lambda x, bend: bend * x[0] ** 2, -1.0, 1.0)])
    assert nm.solve(game, [0.1], 1.0).x[0] == pytest.approx(0, abs=1e-8)
    with compiling_nothing():
        assert nm.solve(game, [0.1], 3.0).x[0] == pytest.approx(0, abs=1e-8)
    concave = solve_quietly(game, [0.0], -1.0)
    assert not concave.success or abs(concave.x[0]) == pytest.approx(1)


def test_a_pattern_serves_until_the_matrix_has_entries_outside_it():
    size = 150
    matrix, load, shift = 3 * np.eye(size) + np.eye(size, k=1), np.zeros(size), np.arange(size)
    problem = nm.Equations(lambda x, _: matrix @ x - load - shift)

    def check():
        solution = nm.solve(problem, np.zeros(size), linear_solver=nm.linear.SparseLU())
        assert_allclose(matrix @ np.asarray(solution.x), load + shift, atol=1e-6)
        return solution.steps

    steps = check()
    matrix[0, 1], matrix[1, 1], load[:], shift[:] = 0, 4, 1, shift[::-1].copy()
    with compiling_nothing():
        check()
    matrix[np.arange(size), np.arange(size)[::-1]] += 7
    assert check() <= steps + 1


def test_a_set_and_a_preconditioner_that_read_changed_data_are_seen():
    limits = {"floor": 2.0, "scale": 1.0}

    class Above(nm.ConvexSet):
        def project(self, x):
            return jnp.maximum(x, limits["floor"])

    problem = nm.Minimization(lambda x, _: x**2, Above())
    for limits["floor"] in 2.0, 3.0:
        assert nm.solve(problem, 9.0, solver=nm.SpectralGradient()).x == limits["floor"]

    @cache.compiled
    def apply(_, solver, x):
        return solver.preconditioner(x)

    solver = nm.linear.Krylov(lambda vector: limits["scale"] * vector)
    for limits["scale"] in 1.0, 5.0:
        assert apply(None, solver, np.ones(())) == limits["scale"]


def test_one_program_serves_cold_and_warm_starts_and_new_function_objects():
    def game(price):
        costs = [lambda x, args, i=i: x[i] * (sum(x) - price) for i in range(2)]
        return nm.Game([nm.Player(cost, lower=0) for cost in costs])

    with compilations() as found:
        cold = nm.solve(game(3.0), [0.0, 0.0])
    assert sum("solve" in name for name in found) == 1
    with compiling_nothing():
        assert_allclose(nm.solve(game(6.0), cold, max_steps=None).x, [2, 2])


def test_a_program_keeps_neither_the_functions_nor_their_data():
    def solve():
        data = np.ones(3)

        def equation(x, args):
            return x - jnp.sum(data * 2 + x * 0 * data)

        assert root(equation) == pytest.approx(6)
        return weakref.ref(equation), weakref.ref(data)

    kept = solve()
    gc.collect()
    assert [reference() for reference in kept] == [None, None]


def test_dropped_problems_leave_no_traces_behind():
    def traces_after(count):
        for _ in range(count):
            game = nm.Game([nm.Player(lambda x, args: x[0] ** 2)])
            jax.eval_shape(lambda x, game=game: game.system([x]).start, jnp.zeros(()))
        jax.make_jaxpr(lambda x: nm.solve(nm.Equations(lambda x, args: x - 1), x).x)(0.0)
        gc.collect()
        return sum(type(value) is jax.extend.core.Jaxpr for value in gc.get_objects())

    before = traces_after(cache.MOST_TRACES + 1)
    assert traces_after(5) <= before


def test_the_programs_that_are_kept_are_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(cache, "_programs", {})
    with compilations() as found:
        for power in range(3, 9):
            assert [call(lambda x, k: x**k, k, 2.0) for k in (2, power)] == [4, 2**power]
    assert len(cache._programs) == 3
    assert len(found) == 7  # The one in steady use was never dropped.
