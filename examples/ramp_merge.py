"""A car merges from a ramp into a line of three, in receding horizon.

At every step the four play a game over the next four seconds, and each makes the first move of its
plan. Nobody is told who goes first. The gap opens because keeping apart binds them all.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

TIME_STEP = 0.25  # s
HORIZON = 16
CRUISE = 15.0  # m/s
CLEARANCE = np.array([10.0, 3.0])  # m. The half axes of the ellipse that other cars stay out of.
LEEWAY = 0.6  # m, from the middle of a lane
LIMITS = np.array([0.4, 3.0])  # rad/s and m/s²


class Car(NamedTuple):
    x: Array
    y: Array
    heading: Array
    speed: Array


START = [Car(x, y, 0.0, CRUISE) for x, y in [(13.0, 0.0), (0.0, 0.0), (-13.0, 0.0), (3.0, -3.6)]]


def ramp(x: Array) -> Array:
    """The middle of the ramp, which joins the road at about 90 m."""
    return -3.6 * jax.nn.sigmoid((90 - x) / 6)


def drive(car: Car, control: Array, t: Array, args: Any) -> Car:
    heading, speed = jnp.stack([car.heading, car.speed]) + TIME_STEP * control
    distance = TIME_STEP * speed
    return Car(
        car.x + distance * jnp.cos(heading), car.y + distance * jnp.sin(heading), heading, speed
    )


def driver(i: int) -> nm.Agent:
    def astray(cars: list[Car], args: Any) -> Array:
        middle = ramp(cars[i].x) * (START[i].y < 0)
        return (cars[i].y - middle) ** 2 + (cars[i].speed - CRUISE) ** 2

    def discomfort(cars: list[Car], controls: Array, t: Array, args: Any) -> Array:
        return astray(cars, args) + 10 * jnp.sum((controls[i] / LIMITS) ** 2)

    def off_road(cars: list[Car], controls: Array, t: Array, args: Any) -> list[Array]:
        return [cars[i].y - LEEWAY, ramp(cars[i].x) * (START[i].y < 0) - LEEWAY - cars[i].y]

    return nm.Agent(
        discomfort, drive, final_cost=astray, lower=-LIMITS, upper=LIMITS, ineq=off_road
    )


def too_close(cars: list[Car], controls: Any = None, t: Any = None, args: Any = None) -> Array:
    places = jnp.array([[car.x, car.y] for car in cars]) / CLEARANCE
    first, second = np.transpose([*itertools.combinations(range(len(cars)), 2)])
    return 1 - jnp.linalg.norm(places[first] - places[second], axis=1)


MERGE = nm.DynamicGame([*map(driver, range(len(START)))], lambda now: now, shared_ineq=too_close)


def move(last: nm.Solution, _: None) -> tuple[nm.Solution, tuple]:
    now = jax.tree.map(lambda path: path[1], last.states)
    solution = nm.solve(MERGE, MERGE.shift(last), now)
    return solution, (solution.states, too_close(now), solution.success, solution.steps)


def main(small: bool = False) -> dict:
    first = nm.solve(MERGE, jnp.zeros((len(START), HORIZON, 2)), START, throw=True)
    drives = jax.lax.scan(move, first, length=32 if small else 40)[1]
    plans, overlap, solved, steps = jax.device_get(drives)
    print(
        f"{solved.sum()} of {solved.size} games solved, in a median of {np.median(steps):g} steps."
    )
    return {"plans": plans, "overlap": overlap, "solved": solved, "steps": steps}


def plot(results: dict) -> None:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.2), layout="constrained")
    road, along = figure.subplots(), np.linspace(-20, 170, 100)
    road.fill_between(along, ramp(along) - 1.8, 1.8, color="0.9")
    road.set(xlim=along[[0, -1]], ylim=(-6, 2.5), xlabel="Cars and their plans (m)")
    lines = [road.plot([], [], "s-", markevery=[0], markersize=9, lw=1)[0] for _ in START]

    def draw(frame: int) -> list:
        for line, plan in zip(lines, results["plans"], strict=True):
            line.set_data(plan.x[frame], plan.y[frame])
        return lines

    animation = FuncAnimation(figure, draw, len(results["steps"]), interval=500 * TIME_STEP)
    animation.save("ramp_merge.gif", writer="pillow", dpi=80)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
