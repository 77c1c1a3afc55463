"""Braess's paradox: a new road makes every trip slower, and slowing that road down helps.

Drivers cross town by a northern or a southern route. Each has one wide, slow road and one narrow
road that jams. A bridge between the two lets everyone take both narrow roads.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmjax.traffic import Demand, Network, assign, equilibrium_flow, link_cost

# A narrow road takes 1 + flow / 100 minutes, and a wide one 45. The last link is the bridge.
TOWN = Network(
    ["west", "north", "west", "south", "north"],
    ["north", "east", "south", "east", "south"],
    free_flow_time=[1, 45, 45, 1, 1],
    b=[1, 0, 0, 1, 0],
    capacity=100,
    power=1,
)
COMMUTE = Demand(["west"], ["east"], 4000)


def with_bridge(minutes: Array | float) -> Network:
    return TOWN.replace(free_flow_time=jnp.asarray(TOWN.free_flow_time).at[-1].set(minutes))


def trip_time(bridge_minutes: Array) -> Array:
    network = with_bridge(bridge_minutes)
    flow = equilibrium_flow(network, COMMUTE)
    return flow @ link_cost(network, flow) / COMMUTE.trips[0]


def main(small: bool = False) -> dict:
    before = assign(with_bridge(1000.0), COMMUTE, gap=1e-10).od_cost[0]
    after = assign(TOWN, COMMUTE, gap=1e-10).od_cost[0]
    best = assign(TOWN, COMMUTE, gap=1e-10, system_optimum=True).od_cost[0]
    print(f"A trip takes {before:.0f} minutes without the bridge, and {after:.0f} with it.")
    print(f"If drivers were told which way to go, it would take {best:.1f} on average.")

    bridge = np.linspace(0.5, 29.5, 5 if small else 59)
    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(trip_time)))(bridge)
    print(f"Slowing the bridge by a minute changes a trip by as much as {slopes.min():.1f}.")
    return {"before": before, "after": after, "bridge": bridge, "times": times, "slopes": slopes}


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    times, slopes = figure.subplots(1, 2, sharex=True)
    times.plot(results["bridge"], results["times"], label="With the bridge")
    times.axhline(results["before"], color="black", linestyle="dashed", lw=1, label="Without")
    times.set(xlabel="Minutes to cross the bridge", ylabel="Minutes for a trip")
    times.legend(frameon=False)
    slopes.plot(results["bridge"], results["slopes"], ".")
    slopes.set(xlabel="Minutes to cross the bridge", ylabel="Derivative, by jax.grad")
    figure.savefig("braess.png", dpi=120)


if __name__ == "__main__":
    plot(main())
