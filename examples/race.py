"""Two cars race through two bends, in receding horizon. The one behind has the higher top speed.

Each wants to be far along after the next two seconds. Its tyres have limited grip, and it can turn
its wheels only so quickly. Keeping apart binds both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

TIME_STEP, HORIZON = 0.15, 14  # s
HALF_WIDTH, WHEELBASE = 3.0, 2.8  # m
CLEARANCE = np.array([6.0, 2.5])  # m. The half axes of the ellipse that the other car stays out of.
TOP_SPEEDS, GRIP = (15.0, 20.0), 9.0  # m/s and m/s²
LIMITS = np.array([0.4, 5.0])  # Of the steering angle in rad, and of the acceleration in m/s².
STEERING_RATE = 0.02  # rad a step


class Car(NamedTuple):
    along: Array  # The middle of the track.
    aside: Array  # To its left.
    heading: Array  # Relative to the track's.
    speed: Array


START = [Car(12.0, 0.0, 0.0, 15.0), Car(0.0, 0.5, 0.0, 15.0)]


def curvature(along: Array) -> Array:
    return (jnp.exp(-(((along - 50) / 20) ** 2)) - jnp.exp(-(((along - 115) / 20) ** 2))) / 25


def drive(car: Car, control: Array, t: Array, args: Any) -> Car:
    bend = curvature(car.along)
    progress = car.speed * jnp.cos(car.heading) / (1 - bend * car.aside)
    turn = car.speed * jnp.tan(control[0]) / WHEELBASE - bend * progress
    rates = progress, car.speed * jnp.sin(car.heading), turn, control[1]
    return Car(*(value + TIME_STEP * rate for value, rate in zip(car, rates, strict=True)))


def driver(i: int) -> nm.Agent:
    def skid(cars: list[Car], controls: list[Array], t: Array, args: Any) -> Array:
        sideways = cars[i].speed ** 2 * jnp.tan(controls[i][0]) / WHEELBASE
        return (sideways**2 + controls[i][1] ** 2) / GRIP**2 - 1

    return nm.Agent(
        lambda cars, controls, t, args: 0.02 * jnp.sum((controls[i] / LIMITS) ** 2),
        drive,
        final_cost=lambda cars, args: 50 * cars[i].heading ** 2 - cars[i].along,
        lower=-LIMITS,
        upper=LIMITS,
        state_lower=Car(None, -HALF_WIDTH, None, 1.0),
        state_upper=Car(None, HALF_WIDTH, None, TOP_SPEEDS[i]),
        ineq=skid,
        rate_cost=lambda change, t, args: jnp.sum((change / LIMITS) ** 2),
        rate_lower=[-STEERING_RATE, None],
        rate_upper=[STEERING_RATE, None],
    )


def too_close(cars: list[Car], controls: Any, t: Any, args: Any) -> Array:
    apart = jnp.stack([cars[0].along - cars[1].along, cars[0].aside - cars[1].aside])
    return 1 - jnp.sum((apart / CLEARANCE) ** 2)


RACE = nm.DynamicGame(
    [driver(0), driver(1)],
    initial=lambda args: args["cars"],
    previous=lambda args: args["controls"],
    shared_ineq=too_close,
)


def main(small: bool = False) -> dict:
    now = jax.tree.map(jnp.array, {"cars": START, "controls": np.zeros((2, 2))})
    start, ticks = jnp.zeros((2, HORIZON, 2)), []
    for _ in range(60):
        solution = nm.solve(RACE, start, now)
        cars = jax.tree.map(lambda path: path[1], solution.states)
        now, start = {"cars": cars, "controls": solution.x[:, 0]}, RACE.shift(solution)
        ticks.append(now | {"solved": solution.success, "steps": solution.steps})
    results = jax.tree.map(lambda *values: np.stack(values), *ticks)
    print(f"{results['solved'].sum()} games solved, in at most {results['steps'].max()} steps.")
    return results | {"controls": results["controls"].swapaxes(0, 1)}


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    along = np.arange(0, 170, 0.5)
    tangents = np.exp(0.5j * np.cumsum(np.asarray(curvature(along))))
    middle = 0.5 * np.cumsum(tangents)

    def on_map(at: np.ndarray, aside: Any) -> tuple[np.ndarray, np.ndarray]:
        place = np.interp(at, along, middle) + 1j * aside * np.interp(at, along, tangents)
        return place.real, place.imag

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    track, steering = figure.subplots(1, 2, width_ratios=(3, 2))
    for side in -1, 1:
        track.plot(*on_map(along, side * (HALF_WIDTH + 1)), color="0.7")
        steering.axhline(side * STEERING_RATE, color="0.7")
    for name, car, controls in zip(
        ("Slow", "Fast"), results["cars"], results["controls"], strict=True
    ):
        track.plot(*on_map(car.along, car.aside), "o-", markevery=10, markersize=4, label=name)
        steering.plot(TIME_STEP * np.arange(1, len(controls)), np.diff(controls[:, 0]))
    track.set(aspect="equal", xlabel="The paths, with a dot every 1.5 s (m)")
    track.legend()
    steering.set(xlabel="Time (s)", ylabel="Change of the steering angle (rad a step)")
    figure.savefig("race.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
