"""Charge 10,000 electric vehicles over 24 hours, under a limit on the load of their grid.

Each owner buys a day's energy as cheaply as possible while the vehicle is plugged in. The price
rises with the load, so everyone's choice depends on the sum of all choices: an aggregative game.
The multiplier of the grid limit is the congestion charge under which owners would keep to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

HOURS = np.arange(12, 36)  # From noon to noon.
# Loads are in kW per household, and each household has one vehicle.
BASE_LOAD = (
    1.2 + 1.1 * np.exp(-(((HOURS - 19) / 2.5) ** 2)) - 0.6 * np.exp(-(((HOURS - 27) / 3.5) ** 2))
)
TARIFF = np.where((HOURS >= 24) & (HOURS < 29), 0.08, 0.16)  # Per kWh; cheap from midnight to five.
PRICE_SLOPE = 0.02
GRID_LIMIT = 2.5


class Vehicle(NamedTuple):
    need: Array  # kWh
    wear: Array  # The cost to the battery of charging fast.


def fleet(size: int) -> tuple[Vehicle, np.ndarray]:
    """The vehicles, and the power that each can draw in each hour: none while it is away."""
    random = np.random.default_rng(0)
    arrival, departure = random.integers(16, 22, (size, 1)), random.integers(30, 34, (size, 1))
    power = random.choice([3.7, 7.4], (size, 1)) * ((arrival <= HOURS) & (departure > HOURS))
    return Vehicle(random.uniform(5, 20, size), random.uniform(0.002, 0.006, size)), power


def charging_game(vehicles: Vehicle, power: np.ndarray) -> nm.AggregativeGame:
    """Its `args` are the grid limit."""

    def load(total: Array) -> Array:
        return BASE_LOAD + total / len(power)

    def bill(own: Array, total: Array, vehicle: Vehicle, limit: Array) -> Array:
        return jnp.sum(own * (TARIFF + PRICE_SLOPE * load(total) + vehicle.wear * own))

    return nm.AggregativeGame(
        bill,
        traits=vehicles,
        lower=0.0,
        upper=power,
        eq=lambda own, vehicle, limit: own.sum() - vehicle.need,
        shared_ineq=lambda total, limit: load(total) - limit,
    )


def main(small: bool = False) -> dict:
    size = 50 if small else 10_000
    vehicles, power = fleet(size)
    game = charging_game(vehicles, power)
    limited = nm.solve(game, np.zeros_like(power), GRID_LIMIT, throw=True)
    free = nm.solve(game, np.zeros_like(power), 100.0, throw=True)

    loads = [BASE_LOAD + np.mean(solution.x, axis=0) for solution in (limited, free)]
    print(f"{size:,} vehicles, {int(limited.steps)} steps.")
    print(
        f"The peak is {loads[0].max():.2f} kW a household; without the limit, {loads[1].max():.2f}."
    )
    return {
        "schedules": np.asarray(limited.x),
        "load": loads[0],
        "load_without_limit": loads[1],
        # The constraint is on the mean load, which one vehicle's kWh raises by 1 / size.
        "congestion_charge": np.asarray(limited.multipliers.shared_ineq) / size,
    }


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    loads, prices = figure.subplots(1, 2, sharex=True)
    edges = np.arange(12, 37)
    loads.stairs(results["load"], edges, fill=True, alpha=0.7, label="Charging")
    loads.stairs(BASE_LOAD, edges, fill=True, color="lightgrey", label="Other load")
    loads.stairs(
        results["load_without_limit"], edges, baseline=None, color="tab:red", label="With no limit"
    )
    loads.axhline(GRID_LIMIT, color="black", linestyle="dashed", linewidth=1, label="Grid limit")
    loads.set(ylabel="Load per household (kW)")
    price = TARIFF + PRICE_SLOPE * results["load"]
    charged = price + results["congestion_charge"]
    prices.stairs(charged, edges, fill=True, color="tab:orange", label="Congestion charge")
    prices.stairs(price, edges, fill=True, color="lightgrey", label="Energy")
    prices.set(ylabel="Price per kWh", ylim=(0, 0.26))
    for axes in (loads, prices):
        axes.set_xticks(edges[::4], [f"{hour % 24}:00" for hour in edges[::4]])
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    figure.savefig("vehicle_charging.png", dpi=120)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
