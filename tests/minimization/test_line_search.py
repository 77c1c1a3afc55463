import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nmjax as nm


def along(size, shape):
    """A bumpy wall that starts at 0 with slope -1, and is undefined past `edge`."""
    square, quartic, bump, edge = shape
    value = -size + square * size**2 + quartic * size**4 + bump * jnp.sin(5 * size) ** 2
    return jnp.where(size < edge, value, jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
def run(search, shape, slack=0.0, first=1.0, largest=np.inf, slope=-1.0):
    def trial(size):
        value, slope = jax.value_and_grad(along)(size, shape)
        return -value, slope

    options = {"slack": slack, "first": first, "largest": largest, "slope_at": lambda aux: aux}
    return search._run(trial, slope, slope=slope, squared_norm=4.0, **options)


POWERS = st.floats(-4, 4).map(lambda exponent: 10**exponent)
SHAPES = st.tuples(POWERS, POWERS, st.floats(0, 1), POWERS)
REQUIRED = [
    (nm.Armijo(0.3), lambda size: 0.3 * size),
    (nm.Quadratic(0.2), lambda size: 0.2 * 4 * size**2),
    (nm.ArmijoQuadratic(0.3, 0.2), lambda size: 0.3 * size + 0.2 * 4 * size**2),
    (nm.Wolfe(0.3, 0.5), lambda size: 0.3 * size),
]


@pytest.mark.parametrize(
    ("search", "required"), REQUIRED, ids=["armijo", "quadratic", "both", "wolfe"]
)
@given(SHAPES, st.just(0.0) | POWERS, POWERS, POWERS)
def test_accepted_step_is_feasible_and_passes_its_test(search, required, shape, slack, first, most):
    step = jax.device_get(run(search, shape, slack, first, most))
    assert step.accepted
    assert 0 < step.size <= most
    assert step.size < shape[-1]
    assert step.decrease == pytest.approx(-float(along(step.size, shape)))
    assert step.decrease + slack >= required(step.size) * (1 - 1e-12)


@given(SHAPES, st.just(0.0) | POWERS, POWERS)
def test_wolfe_step_is_not_too_short(shape, slack, first):
    step = run(nm.Wolfe(0.3, 0.5), (*shape[:3], np.inf), slack, first, np.inf)
    assert step.accepted
    assert step.aux >= -0.5


def test_wolfe_lengthens_up_to_the_largest_feasible_step():
    line = 0.0, 0.0, 0.0, np.inf
    assert run(nm.Wolfe(0.3, 0.5), line, 0.0, 1.0, 777.0).size == 777
    endless = run(nm.Wolfe(0.3, 0.5), line, 0.0, 1.0, np.inf)
    assert endless.accepted
    assert endless.size > 1e20


PARABOLA = 10.0, 0.0, 0.0, np.inf  # Least at 0.05, back at 0 at 0.1, and 2 at 0.5.


def test_fixed_shrinking_takes_the_first_power_that_passes():
    step = run(nm.Armijo(interpolate=False), PARABOLA)
    assert (step.size, step.trials) == (1 / 16, 5)


def test_interpolation_finds_the_minimum_of_a_parabola():
    step = run(nm.Armijo(), PARABOLA, first=0.3)
    assert (step.size, step.trials) == (pytest.approx(0.05), 2)


def test_dai_grants_the_slack_to_the_first_trial_only():
    always, once = (nm.Armijo(interpolate=False, slack_once=flag) for flag in (False, True))
    assert run(always, PARABOLA, 3.0).size == 1 / 2
    assert run(once, PARABOLA, 3.0).size == 1 / 16
    assert run(once, PARABOLA, 10.0).size == 1


def test_failure_is_the_null_step():
    search = nm.Armijo(max_trials=7)
    assert run(search, (1.0, 0.0, 0.0, 0.0), slope=-1.0) == (0, 0, -1, False, 7)
    assert run(search, PARABOLA, slope=2.0) == (0, 0, 2, False, 0)
    assert run(search, PARABOLA, slope=np.nan).trials == 0


def test_wolfe_refuses_a_method_without_slopes():
    with pytest.raises(TypeError, match=r"nm\.Armijo"):
        nm.Wolfe()._run(lambda size: (size, None), None, slope=-1.0, squared_norm=1.0, slack=0.0)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: nm.Armijo(1.0), "gamma"),
        (lambda: nm.Quadratic(0.0), "gamma"),
        (lambda: nm.ArmijoQuadratic(quadratic=-1), "quadratic"),
        (lambda: nm.Wolfe(0.5, 0.1), "curvature"),
        (lambda: nm.Armijo(shrink=2), "shrink"),
        (lambda: nm.Wolfe(max_trials=0), "max_trials"),
    ],
)
def test_bad_settings_are_named(build, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        build()
