"""Two vehicles negotiate a crossing, by solving a trajectory game again at every time step.

Each plans its accelerations to follow its lane at its own speed, and both must keep their
distance. Only the first move of each plan is made. The whole drive is one `lax.scan`, in which
each solve is warm started from the last.
"""

from typing import NamedTuple

import equinox as eqx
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


def roll_out(now: Motion, accelerations: Array) -> Motion:
    velocities = now.velocity + TIME_STEP * jnp.cumsum(accelerations, axis=0)
    return Motion(now.position + TIME_STEP * jnp.cumsum(velocities, axis=0), velocities)


def driver(name: str) -> nm.Player:
    cruise = START[name].velocity
    sideways = np.array([-cruise[1], cruise[0]]) / np.linalg.norm(cruise)

    def discomfort(plans: dict[str, Array], now: dict[str, Motion]) -> Array:
        path = roll_out(now[name], plans[name])
        off_lane, off_speed = path.position @ sideways, path.velocity - cruise
        return 4 * jnp.sum(off_lane**2) + jnp.sum(off_speed**2) + jnp.sum(plans[name] ** 2)

    return nm.Player(discomfort, lower=-MAX_ACCELERATION, upper=MAX_ACCELERATION)


def too_close(plans: dict[str, Array], now: dict[str, Motion]) -> Array:
    first, second = (roll_out(now[name], plans[name]).position for name in START)
    return SAFE_DISTANCE - jnp.linalg.norm(first - second, axis=1)


CROSSING = nm.Game({name: driver(name) for name in START}, shared_ineq=too_close)


def move(carry: tuple[dict, nm.Solution], _: None) -> tuple[tuple[dict, nm.Solution], tuple]:
    now, last = carry
    solution = nm.solve(CROSSING, last, now)
    paths = {name: roll_out(now[name], solution.x[name]) for name in now}
    later = jax.tree.map(lambda path: path[0], paths)
    rest = jax.tree.map(lambda plan: jnp.concatenate([plan[1:], plan[-1:]]), solution.x)
    warm_start = eqx.tree_at(lambda solution: solution.x, solution, rest)
    return (later, warm_start), (now, solution.success, solution.steps)


def main(small: bool = False) -> dict:
    horizon, duration = (8, 24) if small else (12, 28)
    now = jax.tree.map(jnp.asarray, START)
    first = nm.solve(CROSSING, {name: jnp.zeros((horizon, 2)) for name in START}, now, throw=True)
    _, (motions, solved, steps) = jax.lax.scan(move, (now, first), length=duration)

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
