"""A power market with a network, storage and a carbon price, stated from data frames.

Generators, traders and the owner of a battery take each node's hourly price as given.
Power is in MW, money in euros, and emissions in tonnes.
"""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import nmjax as nm

PLANTS = """plant,node,cost,slope,capacity,emissions
wind,coast,0,0.002,1500,0
solar,city,0,0.002,700,0
lignite,valley,18,0.02,700,1.1
coal,coast,32,0.03,500,0.85
gas,city,55,0.02,1100,0.37
peaker,valley,90,0.1,400,0.6
"""
LINES = """line,from,to,capacity
coast-valley,coast,valley,500
valley-city,valley,city,450
coast-city,coast,city,300
"""
STORED, CHARGED, EFFICIENCY = 1200.0, 250.0, 0.92  # The battery, which is in the city.


def read_data(days: int) -> dict:
    plants, lines = (pd.read_csv(io.StringIO(text), index_col=0) for text in (PLANTS, LINES))
    hours = pd.RangeIndex(24 * days, name="hour")
    time = hours.to_numpy()
    share = pd.DataFrame(1.0, hours, plants.index)
    share["wind"] = 0.45 + 0.3 * np.sin(time / 11) + 0.15 * np.sin(time / 4)
    share["solar"] = np.maximum(-np.cos(time * np.pi / 12), 0)
    peaks = pd.Series({"city": 1300.0, "valley": 500.0, "coast": 300.0}).rename_axis("node")
    daily = 0.8 - 0.2 * np.cos((time - 4) * np.pi / 12)
    load = pd.DataFrame(np.outer(daily, peaks), hours, peaks.index)
    available = share * plants["capacity"]
    return {"plants": plants, "lines": lines, "load": load, "available": available}


def generators(x: dict, args: dict) -> jax.Array:
    plants, output = args["plants"], x["output"]
    cost = plants["cost"] + args["carbon"] * plants["emissions"] + plants["slope"] * output / 2
    return ((cost - x["price"].lookup(plants["node"])) * output).sum()


def traders(x: dict, args: dict) -> jax.Array:
    bought, sold = (x["price"].lookup(args["lines"][end]) for end in ("from", "to"))
    return ((bought - sold + 1e-3 * x["flow"]) * x["flow"]).sum()


def battery(x: dict, args: dict) -> jax.Array:
    wear = 2e-3 * (x["battery"] ** 2).sum() / STORED
    return wear + (x["price"]["city"] * (x["battery"]["in"] - x["battery"]["out"])).sum()


def charge_balance(x: dict, args: dict) -> nm.Labelled:
    """The last hour leads back to the first."""
    level, gain = x["battery"]["level"], EFFICIENCY * x["battery"]["in"] - x["battery"]["out"]
    return level - jnp.roll(level, 1) - gain


def excess_supply(x: dict, args: dict) -> nm.Labelled:
    nodes, lines = args["load"].columns, args["lines"]
    imports = x["flow"].sum_by(lines["to"], nodes) - x["flow"].sum_by(lines["from"], nodes)
    released = jnp.outer(x["battery"]["out"] - x["battery"]["in"], nodes == "city")
    demand = args["load"] * jnp.exp(-x["price"] / 600)
    return x["output"].sum_by(args["plants"]["node"], nodes) + imports + released - demand


def market(data: dict) -> tuple[nm.Game, dict]:
    limits = pd.Series({"in": CHARGED, "out": CHARGED, "level": STORED})
    capacity = data["lines"]["capacity"]
    players = {
        "output": nm.Player(generators, 0.0, data["available"]),
        "flow": nm.Player(traders, -capacity, capacity),
        "battery": nm.Player(battery, 0.0, limits, eq=charge_balance),
        "price": nm.Market(excess_supply),
    }
    columns = data["plants"].index, capacity.index, limits.index, data["load"].columns
    starts = (pd.DataFrame(0.0, data["load"].index, labels) for labels in columns)
    return nm.Game(players), dict(zip(players, starts, strict=True))


def main(small: bool = False) -> dict:
    jax.config.update("jax_enable_x64", True)
    data = read_data(days=1 if small else 4)
    game, start = market(data)
    solutions = {}
    for carbon in (0.0, 80.0) if small else np.linspace(0, 120, 13).tolist():
        solutions[carbon] = start = nm.solve(game, start, data | {"carbon": carbon}, throw=True)
    energy = pd.DataFrame(
        {carbon: found.x["output"].sum() for carbon, found in solutions.items()}
    ).T
    emissions = energy @ data["plants"]["emissions"]
    print(f"A carbon price of 80 cuts emissions by {1 - emissions[80] / emissions[0]:.0%}.")
    lines = solutions[80].to_frame().filter(like="x['flow']", axis=0)
    print("The most congested lines, by hour:", lines.nlargest(3, "multiplier").round(1), sep="\n")
    return data | {"solutions": solutions, "energy": energy, "emissions": emissions}


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic([["output", "mix"], ["price", "emissions"]], width_ratios=[2, 1])
    x, colours = results["solutions"][80].x, ["C9", "gold", "C5", "0.3", "C1", "C3"]
    x["output"].clip(lower=0).plot.area(ax=axes["output"], color=colours, lw=0, ylabel="Output, MW")
    x["battery"]["level"].plot(ax=axes["output"], color="black", label="battery, MWh")
    axes["output"].set(title="With a carbon price of 80 euros a tonne", ylim=(0, 3000))
    axes["output"].legend(frameon=False, ncols=4, loc="upper center")
    x["price"].plot(ax=axes["price"], ylabel="Price, euros a MWh").legend(loc="lower center")
    by_carbon = {"xlabel": "Carbon price, euros a tonne", "legend": False, "xlim": (0, 120)}
    energy, emissions = results["energy"] / 1e3, results["emissions"] / 1e3
    energy.plot.area(ax=axes["mix"], color=colours, lw=0, ylabel="Energy, GWh", **by_carbon)
    emissions.plot(ax=axes["emissions"], color="black", ylabel="Emissions, kt", **by_carbon)
    axes["emissions"].set_ylim(bottom=0)
    for name in "output", "price":
        axes[name].set_xlim(0, len(x["price"]) - 1)
    figure.savefig("power_market.png", dpi=110)


if __name__ == "__main__":
    plot(main())
