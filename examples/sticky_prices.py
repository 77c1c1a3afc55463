"""Two firms in a market whose price adjusts slowly, in open loop and with feedback.

A firm that reacts to the price sells more when it is high. So holding back to raise it pays its
rival less, and both sell more than if they had committed. After Fershtman and Kamien (1987).
"""

import jax
import numpy as np
from jax import Array

import nmjax as nm

DEMAND, COST, SPEED, DISCOUNT = 10.0, 1.0, 0.2, 0.98


def firm(i: int) -> nm.Agent:
    def loss(price: Array, outputs: list, t: Array, args: None) -> Array:
        return DISCOUNT**t * outputs[i] * (COST + outputs[i] / 2 - price)

    return nm.Agent(loss)


def adjust(price: Array, outputs: list, t: Array, args: None) -> Array:
    return price + SPEED * (DEMAND - sum(outputs) - price)


def main(small: bool = False) -> dict:
    jax.config.update("jax_enable_x64", True)
    results = {}
    for name, feedback in ("Open loop", False), ("Feedback", True):
        game = nm.DynamicGame([firm(0), firm(1)], lambda _: 6.0, dynamics=adjust, feedback=feedback)
        results[name] = solution = nm.solve(game, np.zeros((2, 40)), throw=True)
        print(f"{name}: the price settles at {solution.states[20]:.3f}.")
    return results


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    price, output = figure.subplots(1, 2)
    for name, solution in results.items():
        price.plot(solution.states, label=name)
        output.plot(solution.x[0])
    price.set(xlabel="Period", ylabel="Price")
    output.set(xlabel="Period", ylabel="Each firm's output")
    price.legend(frameon=False)
    figure.savefig("sticky_prices.png", dpi=120)


if __name__ == "__main__":
    plot(main())
