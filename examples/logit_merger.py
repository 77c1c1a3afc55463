"""What a merger does to prices, in many local markets with logit demand.

Up to six firms sell up to three products each, and set their prices. Markets differ in which
products are on sale, so all are padded to one shape and solved as one batch: an absent product has
no share, and equal bounds fix its price. Firms 0 and 1 then merge. The derivative of the
equilibrium gives the saving in cost that would, to first order, leave consumers as well off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

FIRMS, PRODUCTS = 6, 3
SENSITIVITY = 1.5  # Of utility to price.
MERGING = np.arange(FIRMS) < 2
OWNERS_BEFORE = np.eye(FIRMS)
OWNERS_AFTER = np.maximum(OWNERS_BEFORE, np.outer(MERGING, MERGING))


class Town(NamedTuple):
    """Each has a row for each firm and a column for each product."""

    on_sale: Array
    quality: Array
    cost: Array


def appeal(prices: Array, town: Town) -> Array:
    return town.on_sale * jnp.exp(town.quality - SENSITIVITY * prices)


def shares(prices: Array, town: Town) -> Array:
    return appeal(prices, town) / (1 + appeal(prices, town).sum())


def surplus(prices: Array, town: Town) -> Array:
    return jnp.log1p(appeal(prices, town).sum()) / SENSITIVITY


def equilibrium(town: Town, owners: Array) -> Array:
    """A firm counts the profits of those with the same owner as its own."""

    def firm(i: int) -> nm.Player:
        def loss(prices: Array, _: None) -> Array:
            return -owners[i] @ ((prices - town.cost) * shares(prices, town)).sum(axis=1)

        return nm.Player(loss, town.cost[i], jnp.where(town.on_sale[i], jnp.inf, town.cost[i]))

    return nm.solve(nm.Game([*map(firm, range(FIRMS))]), town.cost + 1, throw=True).x


def simulate(town: Town) -> dict:
    def outcome(owners: Array) -> tuple[Array, Array, Array]:
        def with_saving(saving: Array) -> tuple[Array, Array]:
            cheaper = town._replace(cost=town.cost * (1 - saving * MERGING[:, None]))
            return surplus(prices := equilibrium(cheaper, owners), town), prices

        return jax.jvp(with_saving, (0.0,), (1.0,), has_aux=True)

    welfare, slopes, prices = jax.vmap(outcome)(jnp.stack([OWNERS_BEFORE, OWNERS_AFTER]))
    sales = shares(prices[0], town) * MERGING[:, None]
    return {
        "prices": prices,
        "share": sales.sum(),
        "rise": jnp.sum(sales * prices[1]) / jnp.sum(sales * prices[0]) - 1,
        "saving": (welfare[0] - welfare[1]) / slopes[1],
    }


def main(small: bool = False) -> dict:
    random, shape = np.random.default_rng(0), (20 if small else 500, FIRMS, PRODUCTS)
    firms = random.integers(2, FIRMS + 1, shape[0])
    products = random.integers(1, PRODUCTS + 1, shape[:2]) * (np.arange(FIRMS) < firms[:, None])
    on_sale = np.arange(PRODUCTS) < products[..., None]
    towns = Town(on_sale, random.normal(3, 0.5, shape), random.uniform(1.5, 2.5, shape))
    results = jax.device_get(jax.jit(jax.vmap(simulate))(towns))
    for count in np.unique(firms):
        rise, saving = (np.median(results[name][firms == count]) for name in ("rise", "saving"))
        print(f"{count} firms: prices rise by {rise:.1%}, and a saving of {saving:.1%} makes up")
    return {**results, "firms": firms, "towns": towns}


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    labels = {"rise": "Rise of their prices, %", "saving": "Saving that makes up for it, %"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        dots = axes.scatter(100 * results["share"], 100 * results[name], 8, results["firms"])
        axes.set(xlabel="Share of the merging firms, %", ylabel=label)
    axes.legend(*dots.legend_elements(), title="Firms", frameon=False)
    figure.savefig("logit_merger.png", dpi=120)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
