"""Train an Equinox network on handwritten digits, with no learning rate to tune.

A line search on each minibatch picks the step. Needs scikit-learn, for the data.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree
from sklearn.datasets import load_digits

from nmjax.optax import ponos

BATCH, TRAINING = 64, 1472


def main(small: bool = False) -> dict:
    rng = np.random.default_rng(0)
    images, digits = load_digits(return_X_y=True)
    images = jnp.asarray(images / 16, jnp.float32)
    known, unseen = np.split(rng.permutation(len(digits)), [TRAINING])

    network = eqx.nn.MLP(64, 10, 128, depth=2, dtype=jnp.float32, key=jax.random.key(0))
    params, structure = eqx.partition(network, eqx.is_inexact_array)

    def scores(params: PyTree, rows: Array) -> Array:
        return jax.vmap(eqx.combine(params, structure))(images[rows])

    def loss(params: PyTree, rows: Array) -> Array:
        labels = jnp.asarray(digits)[rows]
        return optax.softmax_cross_entropy_with_integer_labels(scores(params, rows), labels).mean()

    optimizer = ponos()

    @jax.jit
    def step(params: PyTree, state: optax.OptState, rows: Array) -> tuple:
        value, grad = jax.value_and_grad(loss)(params, rows)
        updates, state = optimizer.update(
            grad, state, params, value=value, value_fn=loss, rows=rows
        )
        return optax.apply_updates(params, updates), state, value

    state, losses, rates = optimizer.init(params), [], []
    for _ in range(10 if small else 60):
        for rows in rng.permutation(known).reshape(-1, BATCH):
            params, state, value = step(params, state, rows)
            losses.append(value)
            rates.append(state.learning_rate)

    final = float(loss(params, known))
    accuracy = np.mean(np.argmax(scores(params, unseen), axis=1) == digits[unseen])
    print(f"Training loss {final:.2e}; accuracy on unseen digits {accuracy:.1%}")
    return {
        "loss": final,
        "accuracy": float(accuracy),
        "batch losses": np.array(losses),
        "learning rates": np.array(rates),
    }


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    losses, rates = figure.subplots(1, 2)
    losses.semilogy(results["batch losses"], linewidth=0.6)
    losses.set(xlabel="Step", ylabel="Loss on the batch")
    rates.semilogy(results["learning rates"], ".", markersize=2)
    rates.set(xlabel="Step", ylabel="Learning rate that the search found")
    figure.savefig("train_network.png", dpi=120)


if __name__ == "__main__":
    plot(main())
