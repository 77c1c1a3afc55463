"""Design taxes that steer the river basin game to outputs of the regulator's choice.

Untaxed, the three firms pollute up to the limit at the first monitoring station. The regulator
wants other outputs, under which the limits no longer bind, and finds the tax on each firm's
output by gradient descent through the equilibrium.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import nmjax as nm

UNIT_COST = np.array([0.10, 0.12, 0.15])
CURVATURE = np.array([0.01, 0.05, 0.01])
EMISSIONS = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
LIMIT = 100.0
TARGET = np.array([8.0, 20.0, 5.0])


def firm(i: int) -> nm.Player:
    def loss(output: list[Array], tax: Array) -> Array:
        price = 3 - 0.01 * sum(output)
        return output[i] * (UNIT_COST[i] + CURVATURE[i] * output[i] + tax[i] - price)

    return nm.Player(loss, lower=0.0)


BASIN = nm.Game(
    [firm(i) for i in range(3)],
    shared_ineq=lambda output, tax: EMISSIONS @ jnp.stack(output) - LIMIT,
)


def regret(tax: Array) -> tuple[Array, Array]:
    solution = nm.solve(BASIN, [10.0] * 3, tax)
    outputs = jnp.stack(solution.x)
    # While a limit binds, a tax in proportion to emissions moves no output: it only lowers the
    # limit's multiplier. Charging for the multiplier gives that direction a gradient.
    return jnp.mean((outputs - TARGET) ** 2) + 300 * solution.multipliers.shared_ineq.sum(), outputs


def main(small: bool = False) -> dict:
    steps = 150 if small else 200
    optimizer = optax.adam(0.03, b1=0.7)

    @jax.jit
    def improve(tax: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
        gradient, outputs = jax.grad(regret, has_aux=True)(tax)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(tax, updates), state, outputs

    tax = jnp.zeros(3)
    state, taxes, outputs = optimizer.init(tax), [], []
    for _ in range(steps):
        taxes.append(tax)
        tax, state, chosen = improve(tax, state)
        outputs.append(chosen)
    taxes, outputs = np.array(taxes), np.array(outputs)
    print(f"Taxes {taxes[-1].round(3)} lead to outputs {outputs[-1].round(2)}; target {TARGET}")
    return {"taxes": taxes, "outputs": outputs, "pollution": outputs @ EMISSIONS.T}


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    taxes, outputs, pollution = figure.subplots(1, 3)
    taxes.plot(results["taxes"], label=["Firm 1", "Firm 2", "Firm 3"])
    taxes.set(xlabel="Design step", ylabel="Tax per unit of output")
    taxes.legend(frameon=False)
    outputs.plot(results["outputs"])
    outputs.hlines(TARGET, 0, len(results["outputs"]), "black", "dashed", linewidth=1)
    outputs.set(xlabel="Design step", ylabel="Output, and target (dashed)")
    pollution.set_prop_cycle(color=["tab:purple", "tab:brown"])
    pollution.plot(results["pollution"], label=["Station 1", "Station 2"])
    pollution.axhline(LIMIT, color="black", linestyle="dashed", linewidth=1)
    pollution.set(xlabel="Design step", ylabel="Pollution, and limit (dashed)")
    pollution.legend(frameon=False)
    figure.savefig("river_tax.png", dpi=120)


if __name__ == "__main__":
    plot(main())
