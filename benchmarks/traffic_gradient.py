"""What the gradient of total travel time costs, beside the assignment itself."""

import jax
import numpy as np
from jax import Array

from benchmarks.harness import publish, table, timed
from benchmarks.traffic_networks import load
from nmjax.traffic import Demand, Network, equilibrium_flow, link_cost

NETWORKS = ["Winnipeg", "Barcelona", "Chicago-Sketch", "Berlin-Center"]


def total_time(network: Network, demand: Demand) -> Array:
    flow = equilibrium_flow(network, demand)
    return flow @ link_cost(network.replace(toll_factor=0, distance_factor=0), flow)


def compare(name: str) -> list[object]:
    problem = load(name)
    functions = jax.jit(total_time), jax.jit(jax.value_and_grad(total_time, (0, 1)))
    # By turns, so that a drift in the machine's speed affects both. The first turn compiles.
    turns = [[timed(lambda f=f: f(*problem))[0] for f in functions] for _ in range(16)]
    seconds = np.median(turns[1:], axis=0).tolist()
    inputs = sum(leaf.size for leaf in jax.tree.leaves(problem))
    return [name, f"{inputs:,}", *seconds, f"{seconds[1] / seconds[0] - 1:.2f}"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header = ["Network", "Inputs", "Value, s", "Value and gradient, s", "Gradient, in solves"]
    publish(
        "traffic_gradient",
        f"""
## Traffic assignment: gradients

`python -m benchmarks.traffic_gradient`. Total travel time through `equilibrium_flow` at its
default gap of 1e-10, under `jit`, and its gradient with respect to every value of every link and
the trips of every pair. Each call solves from a cold start.

{table(header, [compare(name) for name in NETWORKS])}
""",
    )


if __name__ == "__main__":
    main()
