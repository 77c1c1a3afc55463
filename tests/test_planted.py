"""Minimisations and equations with planted solutions, in every guise that must not matter."""

import collections
import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support import planted
from tests.support.compiling import default_jit
from tests.support.games import solve_quietly

SEEDS = st.integers(0, 2**31)
FACTORS = st.sampled_from([1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9])
HALF = np.arange(6) < 3
each_kind = pytest.mark.parametrize("kind", [nm.Minimization, nm.Equations])


def with_slope(kind, case):
    """The solution in the planted units, its derivative in `shift`, and whether it succeeded."""

    def solve(shift):
        solution = planted.solve(kind, case._replace(shift=shift))
        return solution.x / case.units, solution.success

    return jax.jvp(solve, (case.shift,), (1 + 0 * case.shift,), has_aux=True)


@functools.cache
def solver_for(kind):
    solve = default_jit(functools.partial(with_slope, kind))
    return lambda case: jax.device_get(solve(case))


@each_kind
@pytest.mark.parametrize(
    ("dtype", "error", "widest"), [(np.float64, 1e-6, 1e9), (np.float32, 5e-3, 1e6)]
)
@given(SEEDS, FACTORS, st.sampled_from(["function", "rows", "variables", "block"]), st.booleans())
def test_units_and_the_float_type_do_not_matter(kind, dtype, error, widest, seed, k, what, cold):
    case, part = planted.plant(kind, seed), np.where(HALF, min(k, widest), 1)
    changes = {
        "function": {"weights": k * case.weights},
        "rows": {"weights": part},
        "variables": {"units": k * case.units},
        "block": {"units": part, "start": case.start * (not cold)},
    }
    y, slope, success = solver_for(kind)(case._replace(**changes[what]).astype(dtype))
    assert success and y.dtype == slope.dtype == dtype
    assert_allclose(y, case.root, atol=error)
    assert_allclose(slope, case.slope(), atol=error)


@each_kind
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e8])
def test_success_is_true_and_the_derivative_is_that_of_central_differences(kind, condition):
    solve, solved = solver_for(kind), 0
    for seed in range(20):
        case = planted.plant(kind, seed, condition=condition)
        y, slope, success = solve(case)
        if not success:
            assert not slope.any()
            continue
        assert case.violation(y) <= max(1e-8, 1e-14 * condition)
        assert_allclose(slope, case.slope(), atol=1e-6)
        up, down = (solve(case._replace(shift=np.array(h), start=y)) for h in (1e-3, -1e-3))
        if up[2] and down[2]:
            assert_allclose(slope, (up[0] - down[0]) / 2e-3, atol=1e-4)
            solved += 1
    assert solved >= (16 if condition > 1e5 else 19)


@each_kind
def test_a_batch_in_reverse_mode_agrees_with_single_solves(kind):
    def total(shift, case):
        x = planted.solve(kind, case._replace(shift=shift)).x
        return x.sum(), x

    cases = [planted.plant(kind, seed) for seed in range(32)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    slopes, points = default_jit(jax.vmap(jax.grad(total, has_aux=True)))(batch.shift, batch)
    singles = list(map(solver_for(kind), cases))
    assert_allclose(points, [single[0] for single in singles], atol=1e-8)
    assert_allclose(slopes, [single[1].sum() for single in singles], atol=1e-8)


@each_kind
def test_containers_and_a_plain_call_change_nothing(kind):
    def named(vector, container):
        return container(zip("zam", np.split(vector, [1, 3]), strict=True))

    def joined(x):
        return jax.numpy.concatenate([x[name] for name in "zam"])

    def fn(x, case):
        return (planted.equations if kind is nm.Equations else planted.objective)(joined(x), case)

    for seed in range(10):
        case = planted.plant(kind, seed)
        # A dict is flattened by sorted keys, and an OrderedDict is not.
        box = nm.Box(named(case.lower, dict), named(case.upper, dict))
        x = nm.solve(kind(fn, box), named(case.start, collections.OrderedDict), case).x
        assert_allclose(joined(x), case.root, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "size"), [(nm.Equations, 13), (nm.Minimization, 13), (nm.Minimization, 101)]
)
def test_derivatives_past_the_limits_of_array_code_and_of_newtons_method(kind, size):
    for condition in 1e2, 1e4:
        case = planted.plant(kind, 0, size, condition)
        y, slope, success = solver_for(kind)(case)
        assert success
        assert_allclose([y, slope], [case.root, case.slope()], atol=1e-6)


@pytest.mark.parametrize("make", [lambda r: nm.Box(-r, r), nm.Ball], ids=["Box", "Ball"])
def test_not_every_point_of_a_tiny_set_is_a_solution(make):
    problem = nm.Minimization(lambda x, _: ((1e9 * x - 0.5) ** 2).sum(), make(1e-9))
    solution = solve_quietly(problem, np.zeros(2))
    assert solution.success
    assert_allclose(solution.x, 5e-10, rtol=1e-6)
