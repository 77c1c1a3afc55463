"""A solve inside other code: under derivatives, in other solves, on threads and at exit."""

import os
import re
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax.linear import sparse_lu, superlu
from nmjax.linear.pattern import Pattern
from tests.support.compiling import quick_jit

ROOT = nm.Equations(lambda x, a: x**2 - a, nm.Box(0.0))


def test_throw_raises_where_only_the_derivative_is_used():
    slope = quick_jit(jax.grad(lambda a: nm.solve(ROOT, 1.0, a, throw=True).x))
    assert_allclose(slope(4.0), 0.25)
    with pytest.raises(Exception, match=r"STALLED|MAX_STEPS"):
        jax.block_until_ready(slope(-1.0))


def test_a_failed_inner_solve_makes_the_trial_point_undefined():
    followers = nm.Game(
        [nm.Player(lambda x, cap, i=i: (x[i] - 5) ** 2, lower=1.0) for i in range(2)],
        shared_ineq=lambda x, cap: x[0] + x[1] - cap,
    )

    @jax.jit
    def total(cap):
        return sum(nm.solve(followers, [1.0, 1.0], cap, solver=nm.InteriorPoint()).x)

    # Its trace from outside any problem must not serve inside one.
    jax.eval_shape(total, np.float64(0))
    leader = nm.Minimization(lambda cap, _: total(cap) ** 2, nm.Box(0.0, 10.0))
    found = jax.jit(lambda: nm.solve(leader, 4.0, solver=nm.SpectralGradient()))()
    assert found.x == pytest.approx(2, abs=1e-3)


def price_takers(price):
    return nm.Game(
        [nm.Player(lambda x, a, i=i: x[i] ** 2 + a * x[i] - price(x, a) * x[i]) for i in range(2)]
    )


def in_a_loop(x, a):
    return jax.lax.fori_loop(0, 2, lambda i, price: price - stop_gradient(jnp.stack(x)[i]), 10.0)


@pytest.mark.parametrize(
    ("problem", "start", "expected"),
    [
        (price_takers(lambda x, a: stop_gradient(10 - x[0] - x[1])), [0.0, 0.0], [2, -0.25]),
        (price_takers(jax.jit(in_a_loop)), [0.0, 0.0], [2, -0.25]),
        (price_takers(lambda x, a: stop_gradient(3 * a)), [0.0, 0.0], [2, 1]),
        (nm.Equations(lambda x, a: 3 * x + stop_gradient(x + a) - 10), 0.0, [2, -0.25]),
        (nm.Minimization(lambda x, a: x**2 + a * x - stop_gradient(8 - x) * x), 0.0, [2, -1 / 3]),
    ],
    ids=["price", "in a loop", "of args", "equations", "minimisation"],
)
def test_stop_gradient_shapes_the_conditions_but_not_their_derivative(problem, start, expected):
    def first(a):
        return jax.tree.leaves(nm.solve(problem, start, a).x)[0]

    assert_allclose(quick_jit(jax.value_and_grad(first))(2.0), expected, atol=1e-6)


def test_stop_gradient_in_a_constraint_gives_its_multiplier_the_right_derivative():
    game = nm.Game(
        [nm.Player(lambda x, a: (x[0] - 9) ** 2)],
        shared_ineq=lambda x, a: x[0] + stop_gradient(x[0]) - 2 * a,
    )
    price = jax.value_and_grad(lambda a: nm.solve(game, [0.0], a).multipliers.shared_ineq)
    assert_allclose(quick_jit(price)(2.0), [14, -2])  # It is 2 (9 - x), at x = a.


def test_stop_gradient_around_a_callback_is_solved_but_its_derivative_refused():
    def equation(x, a):
        return 2 * x - jax.pure_callback(np.abs, x, stop_gradient(x)) - a / 2

    def root(a):
        return nm.solve(nm.Equations(equation), 0.0, a, solver=nm.SpectralResidual()).x

    assert root(jnp.asarray(4.0)) == pytest.approx(2)
    with pytest.raises(TypeError, match="`stop_gradient` around code"):
        jax.grad(root)(4.0)


@pytest.mark.parametrize(
    ("own", "setting", "expected"),
    [(None, None, "HIGHEST"), ("high", None, "HIGH"), (None, "high", "HIGH")],
)
def test_the_users_matrix_products_are_at_full_precision_unless_named(own, setting, expected):
    matrix = np.ones((7, 3), np.float32)
    product = jax.jit(lambda x: jnp.matmul(matrix, x, precision=own))
    problem = nm.Minimization(lambda x, a: jnp.sum((product(x) - a) ** 2))
    slope = jax.jit(jax.grad(lambda a: nm.solve(problem, jnp.zeros(3, np.float32), a).x[0]))
    with jax.default_matmul_precision(setting):
        text = slope.trace(np.float32(1)).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"dot_general.*tensor<7x3xf32>.*", text)
    assert products
    assert [line for line in products if f"[{expected}, {expected}]" not in line] == []


def run(script):
    command = [sys.executable, "-c", "import numpy as np, nmjax as nm\n" + textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.skipif(os.name != "posix", reason="it sends itself a signal")
def test_ctrl_c_stops_a_solve_that_would_not_end():
    script = """
    import os, signal, threading, time
    from typing import NamedTuple

    class State(NamedTuple):
        iterate: nm.Iterate

    class Endless(nm.Solver):
        def begin(self, system, point):
            return State(nm.Iterate.at(system, point))

        def advance(self, system, state):
            return State(state.iterate.moved_to(system, 1 - state.iterate.point))

    problem = nm.Equations(lambda x, goal: x - goal)

    def solve(goal):
        return nm.solve(problem, np.zeros(200_000), goal, solver=Endless(), max_steps=2**31 - 1)

    solve(0.0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        solve(5.0)
    except KeyboardInterrupt:
        success, busy = solve(1.0).success, time.process_time()
        time.sleep(0.5)
        print(success, time.process_time() - busy < 0.1, flush=True)  # Nothing runs on.
    """
    assert run(script) == "True True\n"


def test_a_thread_may_outlive_the_main_one_and_the_exit_is_quiet():
    script = """
    import threading

    players = [nm.Player(lambda x, a, i=i: (x[i] - a) ** 2) for i in range(66)]
    game = nm.Game(players)

    def solve(a):
        options = {"solver": nm.InteriorPoint(), "linear_solver": nm.linear.SparseLU()}
        return nm.solve(game, [0.0] * 66, a, **options)

    def later():
        threading.main_thread().join()
        print(round(float(solve(2.0).x[0]), 3))

    first = solve(1.0)
    threading.Thread(target=later).start()
    """
    assert run(script) == "2.0\n"


def test_solves_that_overlap_keep_their_own_factors(monkeypatch):
    factored, factor = [], superlu._factor
    monkeypatch.setattr(superlu, "_factor", lambda *a, **k: factored.append(1) or factor(*a, **k))
    monkeypatch.setattr(superlu, "_pool", lambda _, pool=superlu._Pool(): pool)
    host = superlu.Host(Pattern(np.arange(4), np.arange(4), (4, 4)))
    with superlu._pool(0).worker(host, np.ones(4)):  # As a solve on another thread would.
        host.solve(np.full(4, 2.0), np.ones(4), False)
    for scale in 4.0, 2.0, 4.0, 2.0:
        assert_allclose(host.solve(np.full(4, scale), np.ones(4), False), 1 / scale)
    assert len(factored) == 2


def test_a_matrix_too_large_for_superlu_is_refused(monkeypatch):
    monkeypatch.setattr(sparse_lu, "MOST_NONZEROS", 5)
    with pytest.raises(ValueError, match="6 entries, and SuperLU can factor at most 5"):
        nm.solve(nm.Equations(lambda x, _: x - 1), np.zeros(6), linear_solver=nm.linear.SparseLU())
