"""Design tolls that lower a city's total travel time, by gradient descent through the equilibrium.

Only the most congested roads may carry a toll. The system optimum is the bound that tolls on
every road could reach.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from nmjax.traffic import assign, equilibrium_flow, generate_city, link_cost

TOLLED_SHARE = 0.1


def main(small: bool = False) -> dict:
    city, demand = generate_city(12 if small else 24)
    untolled = assign(city, demand, gap=1e-8)
    optimum = assign(city, demand, gap=1e-8, system_optimum=True)
    delay = untolled.flow * (untolled.cost - city.free_flow_time)
    tolled = np.argsort(-delay)[: int(TOLLED_SHARE * city.num_links)]

    def mean_minutes(tolls: Array) -> Array:
        toll = jnp.zeros(city.num_links).at[tolled].set(tolls)
        flow = equilibrium_flow(city.replace(toll=toll, toll_factor=1), demand, warm_start=untolled)
        # Tolls steer the drivers, but they are a transfer: only time counts as a loss.
        return flow @ link_cost(city, flow) / demand.trips.sum()

    steps = 25 if small else 100
    optimizer = optax.chain(
        optax.adam(optax.cosine_decay_schedule(0.05, steps)), optax.keep_params_nonnegative()
    )

    @jax.jit
    def improve(tolls: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
        minutes, gradient = jax.value_and_grad(mean_minutes)(tolls)
        updates, state = optimizer.update(gradient, state, tolls)
        return optax.apply_updates(tolls, updates), state, minutes

    tolls = jnp.zeros(tolled.size)
    state, history = optimizer.init(tolls), []
    for _ in range(steps):
        tolls, state, minutes = improve(tolls, state)
        history.append(float(minutes))
    bound = optimum.total_cost / demand.trips.sum()
    print(f"Tolls on {tolled.size} of {city.num_links} links cut the mean trip from", end=" ")
    print(f"{history[0]:.2f} to {history[-1]:.2f} minutes. The system optimum is {bound:.2f}.")
    return {"city": city, "tolled": tolled, "tolls": tolls, "minutes": history, "optimum": bound}


def plot(results: dict) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    course, streets = figure.subplots(1, 2)
    course.plot(results["minutes"], label="With the tolls")
    course.axhline(results["optimum"], color="black", ls="dashed", lw=1, label="System optimum")
    course.set(xlabel="Design step", ylabel="Minutes for the mean trip")
    course.legend(frameon=False)
    city, order = results["city"], np.argsort(results["tolls"])
    roads = np.stack([city.coordinates[city.tail], city.coordinates[city.head]], axis=1)
    streets.add_collection(LineCollection(roads[city.b > 0], colors="0.85", linewidths=0.6))
    tolls = LineCollection(
        roads[results["tolled"][order]], array=results["tolls"][order], cmap="plasma_r", lw=2
    )
    figure.colorbar(streets.add_collection(tolls), label="Toll, in minutes")
    streets.autoscale()
    streets.set(aspect="equal")
    streets.axis("off")
    figure.savefig("toll_design.png", dpi=120)


if __name__ == "__main__":
    plot(main())
