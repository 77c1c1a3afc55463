"""Learn firms' costs from the outputs that they chose, by differentiating through the equilibrium.

Three generators sell into one market over a line of limited capacity. Each has a unit cost that
depends on the day's fuel price in an unknown way, and an unknown curvature. We see only each day's
fuel price, demand and outputs.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import nmjax as nm

FIRMS = 3
LINE_CAPACITY = 4.0
TRUE_CURVATURE = np.array([0.5, 1.0, 2.0])


def true_unit_costs(fuel: Array) -> Array:
    """A plant that follows the fuel price, one that switches fuel, and one that burns none."""
    return jnp.stack(
        [1 + 2 * fuel**2, 1.5 + 0.5 * jnp.tanh(4 * fuel - 2), jnp.full_like(fuel, 0.5)]
    )


class Costs(eqx.Module):
    unit: eqx.nn.MLP
    log_curvature: Array


def firm(i: int) -> nm.Player:
    def loss(output: list[Array], args: tuple[Costs, Array, Array]) -> Array:
        costs, fuel, demand = args
        spent = costs.unit(fuel)[i] + jnp.exp(costs.log_curvature[i]) * output[i] / 2
        return (spent - (demand - sum(output))) * output[i]

    return nm.Player(loss, lower=0.0)


MARKET = nm.Game(
    [firm(i) for i in range(FIRMS)], shared_ineq=lambda output, args: sum(output) - LINE_CAPACITY
)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0))
def equilibria(costs: Costs, fuel: Array, demand: Array) -> tuple[Array, Array]:
    solution = nm.solve(MARKET, [1.0] * FIRMS, (costs, fuel, demand))
    return jnp.stack(solution.x), solution.success


def fit(costs: Costs, fuel: Array, demand: Array, seen: Array, steps: int) -> tuple[Costs, list]:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps), b2=0.99)

    def misfit(costs: Costs) -> Array:
        outputs, solved = equilibria(costs, fuel, demand)
        return jnp.mean((outputs - seen) ** 2, where=solved[:, None])

    @eqx.filter_jit
    def train(costs: Costs, state: optax.OptState) -> tuple[Costs, optax.OptState, Array]:
        loss, gradient = eqx.filter_value_and_grad(misfit)(costs)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(costs, updates), state, loss

    state, losses = optimizer.init(eqx.filter(costs, eqx.is_array)), []
    for _ in range(steps):
        costs, state, loss = train(costs, state)
        losses.append(float(loss))
    return costs, losses


def main(small: bool = False) -> dict:
    days, steps = (32, 1500) if small else (256, 2000)
    random = np.random.default_rng(0)
    fuel, demand = random.uniform(0, 1, days), random.uniform(4, 9, days)
    seen, _ = equilibria(Costs(true_unit_costs, jnp.log(TRUE_CURVATURE)), fuel, demand)

    network = eqx.nn.MLP("scalar", FIRMS, 16, 1, activation=jnp.tanh, key=jax.random.key(0))
    costs, losses = fit(Costs(network, jnp.zeros(FIRMS)), fuel, demand, seen, steps)

    grid = np.linspace(fuel.min(), fuel.max(), 50)
    curvature = np.exp(costs.log_curvature)
    print(f"Curvatures: learned {curvature.round(3)}, true {TRUE_CURVATURE}")
    return {
        "curvature": curvature,
        "losses": np.array(losses),
        "congested_days": int(np.sum(np.sum(seen, axis=1) > LINE_CAPACITY - 1e-4)),
        "fuel": grid,
        "unit_costs": np.asarray(jax.vmap(costs.unit)(grid)),
        "true_unit_costs": np.asarray(true_unit_costs(grid)).T,
    }


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(results["losses"], color="black", linewidth=1)
    left.set(xlabel="Training step", ylabel="Mean squared error of the outputs")
    for i in range(FIRMS):
        label = f"Firm {i + 1}: curvature {results['curvature'][i]:.3f}, true {TRUE_CURVATURE[i]:g}"
        right.plot(results["fuel"], results["unit_costs"][:, i], lw=3, alpha=0.6, label=label)
    right.plot(results["fuel"], results["true_unit_costs"], "k--", lw=1)
    right.set(xlabel="Fuel price", ylabel="Unit cost: learned, and true (dashed)")
    right.legend(frameon=False, fontsize="small")
    figure.savefig("learn_costs.png", dpi=120)


if __name__ == "__main__":
    plot(main())
