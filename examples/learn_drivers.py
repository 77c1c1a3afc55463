"""Learn what drivers want from where they were seen, by differentiating through a dynamic game.

Three cars follow each other. Each driver has a goal, a speed that depends on the visibility in an
unknown way, and unknown weights on comfort and on keeping a distance. After the start, we see only
noisy positions, and only half of those.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import nmjax as nm

CARS, HORIZON = 3, 10
TIME_STEP = 0.5  # s
NOISE = 0.1  # m
TRUE_WEIGHTS = np.array([[1.0, 2.0, 4.0], [0.5, 2.0, 1.0]])  # Of comfort, and of distance.


def true_goals(visibility: Array) -> Array:
    """Over 20 m/s: for a cautious driver, one who slows in thick fog only, and a reckless one."""
    return jnp.stack([4 * visibility - 3, 2 * jnp.tanh(4 * visibility - 1), 2 + 0 * visibility])


class Drivers(eqx.Module):
    goals: eqx.nn.MLP
    log_weights: Array


class Scene(NamedTuple):
    start: Array  # Each car's position and speed.
    visibility: Array


def drive(car: Array, push: Array, t: Array, args: tuple) -> Array:
    return car + TIME_STEP * jnp.stack([car[1] + TIME_STEP / 2 * push, push])


def driver(i: int) -> nm.Agent:
    def cost(cars: list[Array], pushes: Array, t: Array, args: tuple) -> Array:
        _, goals, (comfort, distance) = args
        positions, speeds = jnp.stack(cars).T
        # The gaps in front and behind.
        danger = jnp.sum(100 * jnp.exp(jnp.diff(positions) / 8)[max(i - 1, 0) : i + 1])
        return (speeds[i] - 20 - goals[i]) ** 2 + comfort[i] * pushes[i] ** 2 + distance[i] * danger

    return nm.Agent(cost, drive, lower=-6.0, upper=3.0)


PLATOON = nm.DynamicGame([*map(driver, range(CARS))], initial=lambda args: args[0])


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0))
def positions(drivers: Drivers, scene: Scene) -> tuple[Array, Array]:
    args = scene.start, drivers.goals(scene.visibility), jnp.exp(drivers.log_weights)
    # Each driver's problem is convex, so the first stage of the default is all that it needs.
    solution = nm.solve(PLATOON, jnp.zeros((CARS, HORIZON)), args, solver=nm.InteriorPoint())
    return jnp.stack(solution.states)[:, 1:, 0], solution.success


def fit(drivers: Drivers, scenes: Scene, seen: Array, steps: int) -> tuple[Drivers, list]:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.99)

    def misfit(drivers: Drivers) -> Array:
        found, solved = positions(drivers, scenes)
        counts = solved[:, None, None] & ~jnp.isnan(seen)
        return jnp.mean((found - jnp.nan_to_num(seen)) ** 2, where=counts)

    @eqx.filter_jit
    def train(drivers: Drivers, state: optax.OptState) -> tuple[Drivers, optax.OptState, Array]:
        loss, gradient = eqx.filter_value_and_grad(misfit)(drivers)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(drivers, updates), state, loss

    state, losses = optimizer.init(eqx.filter(drivers, eqx.is_array)), []
    for _ in range(steps):
        drivers, state, loss = train(drivers, state)
        losses.append(float(loss))
    return drivers, losses


def main(small: bool = False) -> dict:
    count, steps = (24, 800) if small else (48, 1200)
    random = np.random.default_rng(0)
    places = -random.uniform(12, 35, (count, CARS)).cumsum(axis=1)
    starts = np.stack([places, random.uniform(17, 23, (count, CARS))], axis=-1)
    scenes = Scene(starts, np.linspace(0, 1, count))
    true, _ = positions(Drivers(true_goals, jnp.log(TRUE_WEIGHTS)), scenes)
    noisy = true + random.normal(0, NOISE, true.shape)
    seen = jnp.where(random.random(true.shape) < 0.5, noisy, jnp.nan)

    network = eqx.nn.MLP("scalar", CARS, 16, 1, activation=jnp.tanh, key=jax.random.key(0))
    drivers, losses = fit(Drivers(network, jnp.zeros((2, CARS))), scenes, seen, steps)
    weights = np.exp(drivers.log_weights)
    print(f"Weights: learned {weights.round(2).tolist()}, true {TRUE_WEIGHTS.tolist()}")
    return {
        "weights": weights,
        "losses": np.array(losses),
        "visibility": scenes.visibility,
        "goals": 20 + np.asarray(jax.vmap(drivers.goals)(scenes.visibility)),
        "true_goals": 20 + np.asarray(true_goals(scenes.visibility)).T,
    }


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    error, goals, weights = figure.subplots(1, 3)
    error.semilogy(np.sqrt(results["losses"]), color="black", linewidth=1)
    error.axhline(NOISE, color="black", linestyle="dashed", linewidth=1)
    error.set(xlabel="Training step", ylabel="Error, and the noise (m)")
    goals.plot(results["visibility"], results["goals"], lw=3, alpha=0.6)
    goals.plot(results["visibility"], results["true_goals"], "k--", lw=1)
    goals.set(xlabel="Visibility", ylabel="Goal: learned, and true (m/s)")
    weights.axline((0, 0), slope=1, color="black", linestyle="dashed", linewidth=1)
    weights.plot(TRUE_WEIGHTS, results["weights"], "o")
    weights.set(xlabel="True weight", ylabel="Learned weight")
    figure.savefig("learn_drivers.png", dpi=120)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
