"""A cart swings its pole up, in whatever time is cheapest.

The duration is a state that never changes, and whose first value the agent chooses. The equations
of motion are those in M. Kelly (2017), SIAM Review 59, 849-904.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

STEPS = 40
CART, BOB, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81  # kg, kg, m and m/s²
FORCE, RAIL = 15.0, 1.0  # N and m, to either side
PRICE_OF_TIME = 60.0  # N²
UPRIGHT = np.array([0, np.pi, 0, 0])  # The place and the angle, and their rates.


def rates(pose: Array, force: Array) -> Array:
    sin, cos, spin = jnp.sin(pose[1]), jnp.cos(pose[1]), pose[3]
    push = (force + BOB * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + BOB * sin**2)
    return jnp.stack([pose[2], spin, push, -(push * cos + GRAVITY * sin) / LENGTH])


def midpoint_step(state: dict, force: Array, t: Array, args: Any) -> dict:
    pose, dt = state["pose"], state["duration"] / STEPS
    return state | {"pose": pose + dt * rates(pose + dt / 2 * rates(pose, force), force)}


def effort(states: list[dict], forces: list[Array], t: Array, args: Any) -> Array:
    return states[0]["duration"] / STEPS * (forces[0] ** 2 + PRICE_OF_TIME)


CONTROLLER = nm.Agent(
    effort,
    midpoint_step,
    lower=-FORCE,
    upper=FORCE,
    state_lower={"pose": [-RAIL, None, None, None], "duration": 0.5},
    state_upper={"pose": [RAIL, None, None, None], "duration": 4.0},
    final_eq=lambda states, args: states[0]["pose"] - UPRIGHT,
    free_initial={"duration": True},
)
SWING = nm.DynamicGame([CONTROLLER], lambda args: [{"pose": np.zeros(4), "duration": 2.0}])


def main(small: bool = False) -> dict:
    line = {"pose": np.linspace(0, UPRIGHT, STEPS + 1)[1:], "duration": np.full(STEPS, 2.0)}
    solution = nm.solve(SWING, SWING.start([np.zeros(STEPS)], [line]), throw=True)
    states, force = jax.device_get((solution.states[0], solution.x[0]))
    print(f"Upright after {states['duration'][0]:.2f} s, found in {solution.steps} steps.")
    return {"states": states["pose"], "duration": states["duration"][0], "force": force}


def plot(results: dict) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    rail, forces = figure.subplots(1, 2)
    for step, (place, angle) in enumerate(results["states"][:, :2]):
        pole = [place, place + LENGTH * np.sin(angle)], [0, -LENGTH * np.cos(angle)]
        rail.plot(*pole, "o-", markersize=3, color=colormaps["viridis"](step / STEPS))
    rail.set(aspect="equal", xlabel="The pole, from dark to light (m)")
    forces.stairs(results["force"], np.linspace(0, results["duration"], STEPS + 1), baseline=None)
    forces.set(xlabel="Time (s)", ylabel="Force (N)")
    figure.savefig("swing_up.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
