"""The optax transforms, held to the textbook tests on objective values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nmjax as nm
from nmjax.optax import ponos, scale_by_nonmonotone_linesearch, scale_by_polyak_linesearch

START = np.array([-1.2, 1.0, -1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def descend(optimizer, fn, start, steps, stored=False):
    """The last parameters, and the value before and the state after each step."""

    def step(carry, _):
        params, state = carry
        if stored:
            value, grad = optax.value_and_grad_from_state(fn)(params, state=state)
        else:
            value, grad = jax.value_and_grad(fn)(params)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fn)
        return (optax.apply_updates(params, updates), state), (value, state)

    (params, _), (values, states) = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return params, values, states


@pytest.mark.parametrize(("search", "offset"), [(nm.Armijo(), 0), (nm.Wolfe(), 1e8)])
def test_it_plugs_into_lbfgs(search, offset):
    optimizer = optax.lbfgs(linesearch=scale_by_nonmonotone_linesearch(search=search))
    x, _, _ = descend(optimizer, lambda x: rosenbrock(x) + offset, START, 150, stored=True)
    np.testing.assert_allclose(x, 1, atol=1e-9)


@pytest.mark.parametrize("transform", [scale_by_nonmonotone_linesearch, scale_by_polyak_linesearch])
def test_auxiliary_data_changes_no_step(transform):
    def step(value_fn, **options):
        optimizer, (value, grad) = transform(**options), jax.value_and_grad(rosenbrock)(START)
        extra = {"value": value, "grad": grad, "value_fn": value_fn}
        return optimizer.update(-grad, optimizer.init(START), START, **extra)[0]

    def with_aux(x):
        return rosenbrock(x), {"size": x @ x}

    update = step(with_aux, has_aux=True)
    assert rosenbrock(START + update) < rosenbrock(START)
    np.testing.assert_array_equal(update, step(rosenbrock))
    with pytest.raises(TypeError, match="pass `has_aux=True`"):
        step(with_aux)
    with pytest.raises(TypeError, match="must return a pair"):
        step(rosenbrock, has_aux=True)


@pytest.mark.parametrize("window", [0, 5])
def test_steps_pass_the_test_of_grippo_lampariello_and_lucidi(window):
    search = scale_by_nonmonotone_linesearch(
        nm.rules.MaxOfRecent(window),
        search=nm.Armijo(interpolate=False),
        increase_factor=2.0,
        store_grad=False,
    )
    _, values, (_, states) = descend(optax.chain(optax.sgd(1.0), search), rosenbrock, START, 60)
    values = np.asarray(values)
    highest = np.array([values[max(k - window, 0) : k + 1].max() for k in range(60)])
    np.testing.assert_allclose(states.info.slack, highest - values, atol=1e-12)
    assert np.all(values[1:] < highest[:-1])
    assert np.any(np.diff(values) > 0) == (window > 0)
    assert np.all(states.learning_rate[1:] <= 2 * states.learning_rate[:-1])


def test_every_rule_keeps_the_state_fit_for_a_float32_loop():
    params = {"w": jnp.ones(2, jnp.float32), "frozen": None}
    kinds = [getattr(nm.rules, name) for name in nm.rules.__all__]
    rules = [
        kind() for kind in kinds if issubclass(kind, nm.rules.Rule) and kind is not nm.rules.Rule
    ]
    assert len(rules) >= 11
    for rule in rules:
        for make in scale_by_nonmonotone_linesearch, scale_by_polyak_linesearch:

            def run(params, optimizer=make(rule)):
                return descend(optimizer, lambda p: p["w"] @ np.ones(2), params, 1)

            assert jax.eval_shape(run, params)[0]["w"].dtype == jnp.float32


def test_it_chains_with_adam_whose_updates_may_point_uphill():
    optimizer = optax.chain(optax.adam(0.5), scale_by_nonmonotone_linesearch())
    x, _, (_, states) = descend(optimizer, lambda x: jnp.sum((x - 1) ** 2), START, 200)
    assert np.any(states.learning_rate < 0)
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_a_trial_outside_the_domain_is_backtracked():
    optimizer = optax.chain(optax.sgd(1.0), scale_by_nonmonotone_linesearch(nm.rules.Monotone()))
    x, _, _ = descend(optimizer, lambda x: 100 * (x - jnp.log(x)), jnp.array(3.0), 40)
    assert x == pytest.approx(1, abs=1e-9)


def test_a_failed_search_gives_no_update_and_does_not_stick():
    search = scale_by_nonmonotone_linesearch(increase_factor=1.5)

    @jax.jit
    def update(state, poison):
        def fn(x, poison):
            return x**2 + poison

        x = jnp.array(1.0)
        return search.update(-x, state, x, value=1, grad=2 * x, value_fn=fn, poison=poison, other=0)

    updates, state = update(search.init(jnp.array(1.0)), np.nan)
    assert updates == 0 and not state.info.accepted
    assert update(state, 0.0)[0] == -1


def logistic_loss(w, batch, xp=jnp):
    return xp.mean(xp.logaddexp(0, -batch @ w))


def test_ponos_follows_the_published_formulas_and_skips_a_poisoned_batch():
    batches = np.random.default_rng(0).normal(0.3, 1, size=(60, 8, 5))
    batches[[0, 20]] = np.nan
    optimizer = ponos()

    def step(carry, batch):
        w, state = carry
        value, grad = jax.value_and_grad(logistic_loss)(w, batch)
        updates, state = optimizer.update(
            grad, state, w, value=value, value_fn=logistic_loss, batch=batch
        )
        return (w + updates, state), state.learning_rate

    (found, _), rates = jax.lax.scan(step, (np.zeros(5), optimizer.init(np.zeros(5))), batches)

    w, shrinks, losses, expected, backtracked = np.zeros(5), 0, [], [], 0
    for batch in batches:
        if np.isnan(batch).any():
            expected.append(0)
            continue
        f, g = logistic_loss(w, batch, np), -batch.T @ (1 / (1 + np.exp(batch @ w))) / len(batch)
        losses.append(f)
        rate, extra = np.clip(0.5**shrinks * f / (0.1 * g @ g), 1e-6, 10), 0
        while logistic_loss(w - rate * g, batch, np) > max(np.mean(losses), f) - rate * g @ g / 2:
            rate, extra = rate / 2, extra + 1
        w, shrinks, backtracked = w - rate * g, max(shrinks + extra - 1, 0), backtracked + extra
        expected.append(rate)
    assert backtracked > 5
    np.testing.assert_allclose(rates, expected, rtol=1e-9)
    np.testing.assert_allclose(found, w, rtol=1e-9)


def test_an_equinox_model_keeps_its_types():
    model = eqx.nn.MLP(2, 1, 4, 1, dtype=jnp.float32, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)

    def loss(params):
        return (eqx.combine(params, static)(jnp.ones(2, jnp.float32))[0] - 3) ** 2

    trained, values, _ = descend(ponos(rule=nm.rules.RunningAverage(0.5)), loss, params, 100)
    assert trained.layers[0].weight.dtype == jnp.float32
    assert values.min() < 1e-6 * values[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scale_by_nonmonotone_linesearch(15), "`rule` must be a rule"),
        (
            lambda: scale_by_nonmonotone_linesearch(search=nm.Wolfe(), store_grad=False),
            "store_grad",
        ),
        (lambda: scale_by_nonmonotone_linesearch(increase_factor=0.5), "`increase_factor`"),
        (lambda: ponos(min_learning_rate=20.0), "`min_learning_rate`"),
        (lambda: ponos().update(1.0, None, value=1.0, value_fn=abs), "needs `params`"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
