"""What is traced, what is compiled in, when a program is stale, and when it is freed."""

import functools
import gc
import math
import types
import weakref

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.core import compiled as cache


@cache.compiled
def _call(_, fn, args):
    return jnp.zeros((), jnp.float32) + fn(args)


def call(fn, args=None):
    return float(_call(None, fn, args))


def root(fn, args=None):
    """A solve that compiles quickly."""
    problem = nm.Equations(fn)
    return float(nm.solve(problem, 1.0, args, solver=nm.SpectralResidual()).x)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("fn", "inputs"),
    [
        (lambda digits: 5 * 10**-digits, [0, 1, 3, -2]),
        (lambda n: 2**n / 1e18, [3, 64, 70]),
        (lambda n: n**3 / 1e18, [10, 2000, 3_000_000]),
        (lambda a: a[0] * a[1] / 1e9, [(2, 3), (100_000, 50_000), (10**10, 10**10)]),
        (lambda a: a[0] * a[1] / 1e9, [(np.int64(100_000), np.int64(50_000))]),
        (lambda a: (a[0] + a[1]) / 1e9, [(1, 2), (2 * 10**9, 2 * 10**9)]),
        (lambda n: n * (n - 1) // 2 / 1e9, [5, 100_000]),
        (lambda n: (1 << n) / 1e9, [5, 40]),
        (lambda n: n * n - (n - 1) * (n + 1), [4097, 10**10]),
        (lambda n: n / 1e9, [1, 3 * 10**9, np.int64(3 * 10**9), 10**20]),
        (lambda n: jax.lax.fori_loop(0, 2, lambda i, total: total + n * n / 1e9, 0.0), [3, 10**5]),
        (math.sqrt, [4.0, 9.0, 16]),
        (lambda a: 1.0 if a > 0 else 2.0, [1.0, -1.0]),
        (lambda a: float(a is True), [True, 1, 1.0]),
    ],
)
def test_plain_numbers_compute_as_in_python(fn, inputs, x64):
    with jax.enable_x64(x64):
        for args in inputs:
            assert call(fn, args) == pytest.approx(float(fn(args)), rel=1e-6)


def test_a_solve_sees_python_arithmetic():
    with jax.enable_x64(False):
        assert root(lambda x, digits: x - 5 * 10**-digits, 1) == pytest.approx(0.5, abs=1e-4)
        assert root(lambda x, a: x - a[0] * a[1] / 1e9, (10**5, 50_000)) == pytest.approx(5, 1e-4)


def test_a_plain_float_may_go_to_the_math_module():
    assert root(lambda x, args: x - math.sqrt(args), 9.0) == pytest.approx(3)


def test_an_integer_array_that_would_wrap_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="3000000000"):
        call(lambda a: a[0] / 1e9, np.array([3 * 10**9]))


def test_harmless_integers_are_traced_once():
    traces = []

    def fn(a):
        traces.append(None)
        return 2 * a[0] * a[1] + a[0] ** 2 + a[0] // 2 + jnp.arange(9.0)[a[1]]

    assert [call(fn, (3, 1)), call(fn, (4, -2))] == [17, 9]
    assert len(traces) == 1


class Model:
    shared = 0.0

    def __init__(self):
        self.value, self.last = 2.0, None

    def method(self, args):
        return self.helper

    @property
    def helper(self):
        return self.value + self.shared

    def __call__(self, args):
        return self.value


class Slotted:
    __slots__ = ("value",)

    def __init__(self):
        self.value = 2.0


@pytest.mark.parametrize(
    "pose",
    [
        lambda model: (lambda args: args.value, model),
        lambda model: (lambda args: getattr(args["model"], "val" + "ue"), {"model": model}),
        lambda model: (model.method, None),
        lambda model: (model, None),
        lambda model: (lambda args: model.value, None),
        lambda model: (lambda args, models=(model,): models[0].helper, None),
        lambda model: (functools.partial(Model.method, model), None),
        lambda model: (jax.grad(lambda args: args * model.value), 1.0),
    ],
)
def test_a_changed_attribute_gives_a_new_answer(pose):
    model = Model()
    fn, args = pose(model)
    assert call(fn, args) == 2
    model.value = 7.0
    assert call(fn, args) == 7


SETTINGS = types.SimpleNamespace(value=1.0)
WEIGHT = 1.0


def test_other_changed_state_gives_a_new_answer(monkeypatch):
    table, entries, slotted, local, model = np.ones(2), {"a": [1.0]}, Slotted(), 1.0, Model()

    def fn(args):
        known = table[1] * entries["a"][0] * slotted.value * local * model.method(None)
        return known * SETTINGS.value * WEIGHT

    assert call(fn) == 4
    table[1] = 2
    assert call(fn) == 8
    entries["a"][0] = 2.0
    assert call(fn) == 16
    slotted.value = 4.0
    assert call(fn) == 32
    local = 2.0
    assert call(fn) == 64
    monkeypatch.setattr(Model, "shared", 2.0)
    assert call(fn) == 128
    monkeypatch.setattr(SETTINGS, "value", 2.0)
    assert call(fn) == 256
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    assert call(fn) == 512


def test_a_solve_is_never_stale():
    model = Model()

    def equation(x, args):
        return x - args.value

    assert root(equation, model) == pytest.approx(2)
    model.value = 7.0
    assert root(equation, model) == pytest.approx(7)


def test_state_that_a_function_does_not_read_costs_no_compilation():
    model, count = Model(), 0

    def fn(args):
        nonlocal count
        count += 1
        return model.method(None) * args

    for scale in 1.0, 2.0, 3.0:
        model.last, model.value = scale, float("2")
        assert call(fn, scale) == 2 * scale
    assert count == 1


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def test_a_dropped_game_is_freed():
    def play(price):
        costs = [lambda x, args, i=i: x[i] * (sum(x) - price) for i in range(2)]
        game = nm.Game([nm.Player(cost, lower=0.0) for cost in costs])
        assert float(nm.solve(game, [0.0, 0.0]).x[0]) == pytest.approx(price / 3)
        return weakref.ref(costs[0])

    play(3.0)
    before = live_programs()
    costs = [play(6.0), play(9.0)]
    assert live_programs() <= before
    assert [cost() for cost in costs] == [None, None]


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
    traces = []
    fns = [lambda args, k=k: traces.append(k) or k for k in range(8)]
    for k in range(1, 8):
        assert [call(fns[0]), call(fns[k])] == [0, k]
    assert len(cache._programs) == 3
    assert traces == list(range(8))  # The one in steady use was never dropped.


def test_a_float_that_is_kept_on_the_device_follows_changes_of_value_and_precision():
    problem, third = nm.Equations(lambda x, args: x - args), 1 / 3
    for target in third, third, third, 2.0, third:
        assert nm.solve(problem, 0.0, target).x == target
    with jax.enable_x64(False):
        assert [nm.solve(problem, 0.0, third).x.item() for _ in range(3)] == [np.float32(third)] * 3
    assert nm.solve(problem, 0.0, third).x == third
