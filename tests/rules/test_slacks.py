"""Each rule, fed with decreases, against its definition on objective values."""

import functools
from fractions import Fraction
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmjax import rules
from tests.support.rules import ALL, DEGENERATE, windowed

STEPS = 12


def column(elements, size=STEPS):
    return st.lists(elements, min_size=size, max_size=size).map(np.array)


# Multiples of 1/8 subtract exactly, so that ties are ties in both forms.
VALUES = column(st.integers(-400, 400).map(lambda n: n / 8), STEPS + 1)
SIZES = column(st.floats(1e-3, 2))
SIGNALS = column(st.sampled_from([1e-4, 1e-3, 0.01, 0.1, 0.5, 3.0]))


@functools.partial(jax.jit, static_argnums=0)
def slacks(rule, first, progress):
    """The slack before each step, and after the last."""

    def step(memory, progress):
        return rule.update(memory, progress), rule.slack(memory)

    memory, before = jax.lax.scan(step, rule.init(first), progress)
    return jnp.append(before, rule.slack(memory))


def past(f, window):
    """f_k, ..., f_(k - window), with the first value repeated before the start."""
    return np.array([f[max(len(f) - 1 - j, 0)] for j in range(window + 1)])


def controlled(f, beta, scale=1.0, bound=1e10, omega=1 + 1e-8):
    t = (past(f, 3).max() - f[-1]) / scale
    return f[-1] + min(scale * t ** (beta if t > 1 else 1 / beta), bound / omega ** (len(f) - 1))


def running_average(f, eta):
    return np.average(f[::-1], weights=eta ** np.arange(len(f)))


def exponential_average(f, eta):
    return functools.reduce(lambda mean, value: eta * mean + (1 - eta) * value, f)


def step_adequacy(f, sizes):
    back = int(np.argmax(past(f, 3)))
    mean = np.prod(np.minimum(sizes[::-1][:back], 1)) ** (1 / max(back, 1))
    return f[-1] + mean * (past(f, 3).max() - f[-1])


def window_by_gradient(norms):
    window = 1
    for norm in norms:
        window = np.clip(window + int(norm > 1e-1) - int(norm < 1e-3), 1, 4)
    return window


def window_by_lipschitz(estimates):
    window = 0
    for a, b, c in zip(estimates, estimates[1:], estimates[2:], strict=False):
        window = np.clip(window + int(c < b < a) - int(c > b > a), 0, 2)
    return window


# What a trial value is compared with, from the values f and the progress p so far.
REFERENCES = [
    (rules.Monotone(), lambda f, p: f[-1]),
    (rules.MaxOfRecent(3), lambda f, p: past(f, 3).max()),
    (rules.Controlled(2, 3), lambda f, p: controlled(f, 2)),
    (rules.Controlled(1, 3), lambda f, p: past(f, 3).max()),
    (
        rules.Controlled(0.5, 3, scale=7.0, bound=30.0, omega=1.3),
        lambda f, p: controlled(f, 0.5, 7, 30, 1.3),
    ),
    (
        rules.Controlled(window=3, shape=jnp.log1p),
        lambda f, p: f[-1] + np.log1p(past(f, 3).max() - f[-1]),
    ),
    (rules.RunningAverage(0.7), lambda f, p: running_average(f, 0.7)),
    (rules.RunningAverage(1), lambda f, p: f.mean()),
    (rules.ExponentialAverage(0.7), lambda f, p: exponential_average(f, 0.7)),
    (rules.FractionOfMax(0.3, 3), lambda f, p: 0.3 * past(f, 3).max() + 0.7 * f[-1]),
    (rules.WeightedMean(3), lambda f, p: past(f, 3).mean()),
    (rules.WeightedMean(2, weights=[4, 2, 1]), lambda f, p: past(f, 2) @ [4, 2, 1] / 7),
    (rules.Summable(), lambda f, p: f[-1] + abs(f[0]) / len(f) ** 2),
    (rules.Summable(5.0, power=1.1), lambda f, p: f[-1] + 5 / len(f) ** 1.1),
    (rules.MaxPlusSummable(3), lambda f, p: past(f, 3).max() + abs(f[0]) / len(f) ** 2),
    (rules.StepAdequacy(3), lambda f, p: step_adequacy(f, p.step_size)),
    (
        rules.AdaptiveWindow(4, least=1),
        lambda f, p: past(f, window_by_gradient(p.gradient_norm)).max(),
    ),
    (
        rules.AdaptiveWindow(2, signal="lipschitz"),
        lambda f, p: past(f, window_by_lipschitz(p.lipschitz)).max(),
    ),
]


def name(value):
    return type(value).__name__ if isinstance(value, rules.Rule) else ""


@pytest.mark.parametrize(("rule", "reference"), REFERENCES, ids=name)
@given(VALUES, SIZES, SIGNALS, SIGNALS)
def test_slack_is_the_reference_value_minus_the_current(rule, reference, f, sizes, norms, rates):
    progress = rules.Progress(-np.diff(f), sizes, norms, rates)
    expected = [
        max(0, reference(f[: k + 1], rules.Progress(*(c[:k] for c in progress))) - f[k])
        for k in range(STEPS + 1)
    ]
    np.testing.assert_allclose(slacks(rule, f[0], progress), expected, rtol=1e-12, atol=1e-12)


def test_every_exported_rule_has_a_definition_here():
    covered = {name(rule) for rule, _ in REFERENCES}
    assert covered == set(rules.__all__) - {"Progress", "Rule"}


@given(VALUES, SIZES, SIGNALS)
def test_no_window_leaves_no_slack(f, sizes, signals):
    progress = rules.Progress(-np.diff(f), sizes, signals, signals)
    assert not any(np.any(slacks(rule, f[0], progress)) for rule in DEGENERATE)


def test_slack_keeps_ten_digits_where_the_values_keep_none():
    decreases = np.random.default_rng(0).uniform(0.5e-6, 1.5e-6, STEPS)
    exact = list(accumulate((-Fraction(d) for d in decreases), initial=Fraction(10**12)))
    rounded = np.array([float(value) for value in exact])
    true_slack = float(max(exact[-4:]) - exact[-1])
    assert abs(rounded[-4:].max() - rounded[-1] - true_slack) >= true_slack

    ones = np.ones(STEPS)
    progress = rules.Progress(decreases, ones, ones, ones)
    assert slacks(rules.MaxOfRecent(3), 1e12, progress)[-1] == pytest.approx(true_slack, 1e-10, 0)
    # The definitions are exact enough on the values without their offset.
    heights = np.array([float(value - exact[-1]) for value in exact])
    for rule, reference in REFERENCES:
        if not isinstance(rule, rules.Summable | rules.MaxPlusSummable):
            expected = pytest.approx(reference(heights, progress), 1e-10, 0)
            assert slacks(rule, 1e12, progress)[-1] == expected, rule


@pytest.mark.parametrize("progress", [rules.Progress(1.0), rules.Progress(*np.ones(4))])
def test_memory_keeps_its_types_in_float32(progress):
    for rule in ALL:
        memory = jax.eval_shape(rule.init, jnp.float32(1))
        after = jax.eval_shape(lambda m, rule=rule: rule.update(m, progress), memory)
        assert jax.tree.leaves(after) == jax.tree.leaves(memory), rule
        assert jax.eval_shape(rule.slack, after).dtype == jnp.float32, rule


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: windowed(-1), "`window`"),
        (lambda: rules.WeightedMean(2.5), "`window`"),
        (lambda: rules.StepAdequacy(-1), "`window`"),
        (lambda: rules.RunningAverage(1.5), "`eta`.*1.5"),
        (lambda: rules.ExponentialAverage(float("nan")), "`eta`"),
        (lambda: rules.FractionOfMax(10), "`eta`"),
        (lambda: rules.Controlled(0), "`beta`"),
        (lambda: rules.Controlled(omega=1), "`omega`"),
        (lambda: rules.WeightedMean(2, weights=[1, 1]), "needs 3"),
        (lambda: rules.WeightedMean(1, weights=[2, -1]), "not negative"),
        (lambda: rules.Summable(-1), "`first`"),
        (lambda: rules.MaxPlusSummable(power=1), "finite sum"),
        (lambda: rules.AdaptiveWindow(3, least=4), "`least`"),
        (lambda: rules.AdaptiveWindow(signal="hessian"), "'lipschitz'"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
