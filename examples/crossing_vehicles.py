"""Two vehicles negotiate a crossing, by solving a dynamic game again at every time step.

Each plans its accelerations to follow its lane at its own speed, and both must keep their
distance. Only the first move of each plan is made. The whole drive is one `lax.scan`, in which
each solve is warm started from the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

TIME_STEP = 0.25  # s
SAFE_DISTANCE = 4.0  # m
MAX_ACCELERATION = 3.0  # m/s²


class Motion(NamedTuple):
    position: Array
    velocity: Array


# Holding their speeds, the two would all but meet at the origin.
START = {
    "eastbound": Motion(np.array([-24.0, 0.0]), np.array([8.0, 0.0])),
    "northbound": Motion(np.array([0.0, -25.0]), np.array([0.0, 8.0])),
}


def accelerate(now: Motion, acceleration: Array, t: Array, args: dict) -> Motion:
    velocity = now.velocity + TIME_STEP * acceleration
    return Motion(now.position + TIME_STEP * velocity, velocity)


def driver(name: str) -> nm.Agent:
    cruise = START[name].velocity
    sideways = np.array([-cruise[1], cruise[0]]) / np.linalg.norm(cruise)

    def astray(motions: dict, args: dict) -> Array:
        position, velocity = motions[name]
        return 4 * (position @ sideways) ** 2 + jnp.sum((velocity - cruise) ** 2)

    def discomfort(motions: dict, accelerations: dict, t: Array, args: dict) -> Array:
        return astray(motions, args) + jnp.sum(accelerations[name] ** 2)

    limits = {"lower": -MAX_ACCELERATION, "upper": MAX_ACCELERATION}
    return nm.Agent(discomfort, accelerate, final_cost=astray, **limits)


def too_close(motions: dict, accelerations: dict, t: Array, args: dict) -> Array:
    first, second = (motion.position for motion in motions.values())
    return SAFE_DISTANCE - jnp.linalg.norm(first - second)


CROSSING = nm.DynamicGame({n: driver(n) for n in START}, lambda now: now, shared_ineq=too_close)


def move(last: nm.Solution, _: None) -> tuple[nm.Solution, tuple]:
    now = jax.tree.map(lambda path: path[1], last.states)
    solution = nm.solve(CROSSING, CROSSING.shift(last), now)
    return solution, (now, solution.success, solution.steps)


def main(small: bool = False) -> dict:
    horizon, duration = (8, 24) if small else (12, 28)
    first = nm.solve(CROSSING, {name: jnp.zeros((horizon, 2)) for name in START}, START, throw=True)
    _, (motions, solved, steps) = jax.lax.scan(move, first, length=duration)

    motions = jax.device_get(motions)
    distance = np.linalg.norm(
        motions["eastbound"].position - motions["northbound"].position, axis=1
    )
    print(
        f"{int(solved.sum())} of {duration} games solved, in {np.mean(steps):.1f} steps on average."
    )
    print(f"The vehicles came within {distance.min():.2f} m of each other.")
    return {
        "motions": motions,
        "distance": distance,
        "solved": np.asarray(solved),
        "steps": np.asarray(steps),
    }


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    road, speed, distance = figure.subplots(1, 3)
    time = TIME_STEP * np.arange(len(results["distance"]))
    closest = results["distance"].argmin()
    for name, motion in results["motions"].items():
        (line,) = road.plot(*motion.position.T, ".-", linewidth=1)
        road.plot(*motion.position[closest], "o", color=line.get_color(), markersize=11)
        speed.plot(time, np.linalg.norm(motion.velocity, axis=1), label=name.capitalize())
    road.set(xlim=(-12, 12), ylim=(-12, 12), aspect="equal", xlabel="Paths, and closest pass (m)")
    speed.set(xlabel="Time (s)", ylabel="Speed (m/s)")
    speed.legend(frameon=False, fontsize="small")
    distance.plot(time, results["distance"], color="black")
    distance.axhline(SAFE_DISTANCE, color="black", linestyle="dashed", linewidth=1)
    distance.set(xlabel="Time (s)", ylabel="Distance, and its limit (m)", ylim=(0, None))
    figure.savefig("crossing_vehicles.png", dpi=120)


if __name__ == "__main__":
    plot(main())
