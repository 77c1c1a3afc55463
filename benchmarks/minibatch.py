"""The untuned minibatch line search against tuned Adam, on scikit-learn's digits."""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import nmjax as nm
from benchmarks.harness import FIGURES, publish, table, timed
from nmjax.core.files import atomic_path
from nmjax.optax import ponos

BATCH, WIDTH = 64, 128
RATES = 3e-4, 1e-3, 3e-3, 1e-2, 3e-2
GRADIENT_COST = 3  # In forward passes: the backward pass has two products for each of theirs.

IMAGES, DIGITS = load_digits(return_X_y=True)
STEPS = len(DIGITS) // BATCH  # Of an epoch.


class Curve(NamedTuple):
    """One entry for each epoch."""

    loss: np.ndarray
    passes: np.ndarray
    seconds: np.ndarray


def network(seed: int) -> tuple[PyTree, PyTree]:
    return eqx.partition(eqx.nn.MLP(64, 10, WIDTH, 2, key=jax.random.key(seed)), eqx.is_array)


STRUCTURE = network(0)[1]


@jax.jit
def loss(params: PyTree, rows: Array) -> Array:
    scores = jax.vmap(eqx.combine(params, STRUCTURE))(jnp.asarray(IMAGES / 16)[rows])
    return optax.softmax_cross_entropy_with_integer_labels(scores, jnp.asarray(DIGITS)[rows]).mean()


@partial(jax.jit, static_argnums=0)
def epoch(make: Callable, rate: float, params: PyTree, state: PyTree, batches: Array) -> tuple:
    def step(carry: tuple, rows: Array) -> tuple:
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, rows)
        updates, state = make(rate).update(
            grad, state, params, value=value, value_fn=loss, rows=rows
        )
        trials = optax.tree.get(state, "num_linesearch_steps", 0)
        return (optax.apply_updates(params, updates), state), GRADIENT_COST + trials

    (params, state), passes = jax.lax.scan(step, (params, state), batches)
    return params, state, passes.sum()


def train(make: Callable, rate: float, seed: int, epochs: int) -> Curve:
    rng, params = np.random.default_rng(seed), network(seed)[0]
    state, log = make(rate).init(params), []
    for index in range(epochs):
        batches = rng.permutation(len(DIGITS))[: STEPS * BATCH].reshape(STEPS, BATCH)
        run = partial(epoch, make, rate, params, state, batches)
        if index == 0:
            timed(run)  # Compiles.
        seconds, (params, state, passes) = timed(run)
        log.append((loss(params, np.arange(len(DIGITS))), passes, seconds))
    losses, passes, seconds = np.array(log).T
    return Curve(losses, passes.cumsum(), seconds.cumsum())


def loss_at(curves: list[Curve], cost: str, budget: float) -> float:
    """The median over seeds of the loss when the budget is spent, interpolated between epochs."""
    logs = [np.interp(budget, getattr(curve, cost), np.log(curve.loss)) for curve in curves]
    return float(np.exp(np.median(logs)))


def plot(runs: dict[str, list[Curve]], limit: float) -> None:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    budgets = np.linspace(limit / 100, limit, 100)
    for name, curves in runs.items():
        style = {"linewidth": 1, "alpha": 0.8} if name.startswith("Adam") else {"linewidth": 2.2}
        losses = [loss_at(curves, "passes", budget) for budget in budgets]
        axes.semilogy(budgets, losses, label=name.replace("`", ""), **style)
    axes.set(xlabel="Cost, in forward passes over a batch", ylabel="Training loss")
    figure.legend(frameon=False, loc="outside right upper", fontsize="small")
    with atomic_path(FIGURES / "minibatch.png") as path:
        figure.savefig(path, dpi=120)


def main(small: bool = False) -> None:
    epochs, seeds = (10, 1) if small else (100, 3)
    methods = {
        "`ponos()`": (lambda _: ponos(), 0.0),
        "`ponos(rule=Monotone())`": (lambda _: ponos(rule=nm.rules.Monotone()), 0.0),
        **{f"Adam, {rate:g}": (optax.adam, rate) for rate in RATES},
    }
    runs = {
        name: [train(make, rate, seed, epochs) for seed in range(seeds)]
        for name, (make, rate) in methods.items()
    }
    marks = epochs // 10, 3 * epochs // 10, epochs
    adams = [curve for name in runs if name.startswith("Adam") for curve in runs[name]]
    seconds = float(np.median([curve.seconds[-1] for curve in adams]))
    budgets = [("passes", mark * STEPS * GRADIENT_COST) for mark in marks] + [("seconds", seconds)]
    rows = [
        [
            name,
            float(np.mean([curve.passes[-1] for curve in curves]) / (epochs * STEPS)),
            *(f"{loss_at(curves, *budget):.1e}" for budget in budgets),
        ]
        for name, curves in runs.items()
    ]
    header = ["Method", "Passes per step", *(f"Cost of {mark} epochs" for mark in marks)]
    section = f"""
## Minibatch line search

`python -m benchmarks.minibatch`, in float32. A network with two hidden layers of {WIDTH} units
learns scikit-learn's 1,797 digits in batches of {BATCH}. The table gives the loss on all of them,
as the median of {seeds} seeds, once a method has spent what Adam spends on that many epochs. A
gradient counts as {GRADIENT_COST} forward passes, and a trial of the search as one. The last
column is at equal time: the {seconds:.1f} s of Adam's {epochs} epochs, compilation apart. Adam's
learning rate is constant.

{table([*header, "Equal time"], rows)}

![Training loss against cost](figures/minibatch.png)
"""
    if small:
        print(section)
    else:
        plot(runs, budgets[-2][1])
        publish("minibatch", section)


if __name__ == "__main__":
    main(small="--small" in sys.argv)
