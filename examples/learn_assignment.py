"""Learn the costs of an assignment problem from the assignments that were chosen.

The solution of a linear program is a vertex, so its exact derivative is zero and training cannot
begin. With `smoothing`, the same exact assignments carry the derivative of the barrier problem.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.optimize import linear_sum_assignment

import nmjax as nm

WORKERS, FEATURES = 4, 6

# Each worker does one task, and each task is done once. One of these equalities is redundant.
ASSIGNMENT = nm.Minimization(
    lambda shares, costs: jnp.sum(costs * shares),
    nm.Box(0.0),
    eq=lambda shares, costs: (shares.sum(0) - 1, shares.sum(1)[1:] - 1),
)


def observe(random: np.random.Generator, weights: np.ndarray, days: int) -> tuple[Array, Array]:
    """The features of each pair of worker and task, and the cheapest assignment, by SciPy."""
    features = random.normal(size=(days, WORKERS, WORKERS, FEATURES))
    tasks = np.array([linear_sum_assignment(costs)[1] for costs in features @ weights])
    return jnp.asarray(features), jnp.eye(WORKERS)[tasks]


def mistakes(weights: Array, features: Array, chosen: Array, smoothing: float) -> Array:
    """The share of workers who get another task than the one that was chosen."""

    def assign(costs: Array) -> Array:
        start = jnp.full((WORKERS, WORKERS), 1 / WORKERS)
        return nm.solve(ASSIGNMENT, start, costs, smoothing=smoothing).x

    shares = jax.vmap(assign)(features @ (weights / jnp.linalg.norm(weights)))
    return 1 - jnp.mean(jnp.sum(shares * chosen, axis=-1))


def train(first: Array, data: tuple[Array, Array], smoothing: float, steps: int) -> np.ndarray:
    optimizer = optax.adam(0.05, eps=1e-5)  # Or it would follow the rounding errors.

    def improve(carry: tuple[Array, optax.OptState], _: None) -> tuple[tuple, Array]:
        weights, state = carry
        loss, gradient = jax.value_and_grad(mistakes)(weights, *data, smoothing)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), loss

    return np.asarray(jax.lax.scan(improve, (first, optimizer.init(first)), length=steps)[1])


def main(small: bool = False) -> dict:
    random = np.random.default_rng(0)
    true, first = random.normal(size=(2, FEATURES))
    data = observe(random, true, 32 if small else 128)
    losses = {mu: train(jnp.asarray(first), data, mu, 60 if small else 100) for mu in (0.0, 0.1)}
    for mu, loss in losses.items():
        print(f"With smoothing={mu}, mistakes go from {loss[0]:.0%} to {loss[-1]:.0%}")
    return {"losses": losses}


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    for mu, loss in results["losses"].items():
        axes.plot(100 * loss, label=f"smoothing={mu}")
    axes.set(xlabel="Training step", ylabel="Workers with the wrong task (%)", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig("learn_assignment.png", dpi=120)


if __name__ == "__main__":
    plot(main())
