"""A week of an electricity market on a network, and what each line's capacity is worth.

Wind blows in the north and most people live in the south. Nothing about sparsity is declared.
"""

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm


def grid(side: int, hours: int) -> dict:
    """Towns on a square, with lines between neighbours. Power is in MW, and money in euros."""
    rng = np.random.default_rng(0)
    towns = np.arange(side**2).reshape(side, side)
    places = np.stack(np.divmod(towns.ravel(), side)[::-1], axis=1)
    north, time = places[:, 1] / (side - 1), np.arange(hours)[:, None]
    weather = 0.5 + 0.3 * np.sin(time / 17) + 0.2 * np.sin(time / 7 + places[:, 0])
    return {
        "places": places + rng.uniform(-0.2, 0.2, places.shape),
        "tails": np.concatenate([towns[:, :-1].ravel(), towns[:-1].ravel()]),
        "heads": np.concatenate([towns[:, 1:].ravel(), towns[1:].ravel()]),
        "capacity": rng.uniform(100, 400, 2 * side * (side - 1)),
        "load": (700 - 500 * north) * (1 - 0.25 * np.cos(time * np.pi / 12)),
        "wind": 1500 * north**2 * weather,
        "fuel": rng.uniform(50, 80, side**2),
    }


def market(data: dict, capacity: jax.Array) -> nm.Complementarity:
    # The lines are closed over, so their pattern is known. Indices in `args` could be anything.
    tails, heads = data["tails"], data["heads"]

    def conditions(x: dict, args: None) -> dict:
        price, stored = x["price"], x["stored"]
        imports = jnp.zeros_like(price).at[:, heads].add(x["flow"]).at[:, tails].add(-x["flow"])
        released = 0.99 * jnp.roll(stored, 1, axis=0) - stored
        return {  # The loss on one more unit of each activity, and each market's surplus.
            "gas": data["fuel"] + 0.1 * x["gas"] - price,
            "wind": 1e-3 * x["wind"] - price,
            "flow": price[:, tails] - price[:, heads] + 1e-3 * x["flow"],
            "stored": price + 1e-3 * stored - 0.99 * jnp.roll(price, -1, axis=0),
            "price": x["gas"] + x["wind"] + imports + released - demand(data, price),
        }

    lower = {"gas": 0.0, "wind": 0.0, "stored": 0.0, "flow": -capacity}
    return nm.Complementarity(
        conditions, lower, {"wind": data["wind"], "stored": 300.0, "flow": capacity}
    )


def demand(data: dict, price: jax.Array) -> jax.Array:
    return data["load"] * jnp.exp(-price / 500)


def main(small: bool = False) -> dict:
    jax.config.update("jax_enable_x64", True)
    data = grid(3, 24) if small else grid(5, 168)
    start = {name: np.zeros_like(data["load"]) for name in ("gas", "wind", "stored", "price")}
    start["flow"] = np.zeros((len(data["load"]), len(data["capacity"])))

    def bill(capacity: jax.Array) -> tuple[jax.Array, nm.Solution]:
        solution = nm.solve(market(data, capacity), start)
        return jnp.sum(solution.x["price"] * demand(data, solution.x["price"])), solution

    evaluate = jax.jit(jax.value_and_grad(bill, has_aux=True))
    (total, solution), slopes = evaluate(data["capacity"])
    size, best = sum(part.size for part in start.values()), int(np.argmin(slopes))
    print(f"{size:,} unknowns, by {solution.linear_solver} in {solution.steps} steps.")
    print(f"Consumers pay {total / 1e6:.1f} million euros.")
    print(f"One more MW on line {best} would save them {-slopes[best]:,.0f}.")
    print(f"On {np.sum(slopes > 1)} lines it would cost them, since exports raise their prices.")
    return data | {"prices": solution.x["price"], "slopes": slopes, "evaluate": evaluate}


def plot(results: dict) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    week, network = figure.subplots(1, 2, width_ratios=[1.2, 1])
    prices, places, slopes = (np.asarray(results[k]) for k in ("prices", "places", "slopes"))
    for label, town in ("South", 0), ("Middle", len(places) // 2), ("North", -1):
        week.plot(np.arange(len(prices)) / 24, prices[:, town], label=label)
    week.set(xlabel="Day", ylabel="Price, euros a MWh", ylim=(0, 1.2 * prices.max()))
    week.legend(frameon=False, ncols=3)

    ends, limit = (
        places[np.stack([results["tails"], results["heads"]], axis=1)],
        np.abs(slopes).max(),
    )
    network.add_collection(LineCollection(ends, color="0.6", lw=5))
    lines = LineCollection(ends, array=slopes, cmap="RdBu_r", clim=(-limit, limit), lw=4)
    network.add_collection(lines)
    network.plot(*places.T, "o", color="black")
    network.set(aspect="equal", title="North is up")
    network.axis("off")
    figure.colorbar(lines, label="Consumers' cost of one more MW, euros")
    figure.savefig("electricity_market.png", dpi=120)


if __name__ == "__main__":
    plot(main())
