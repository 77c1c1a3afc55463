"""A producer bids into a power auction, knowing how the auction will clear.

It offers its output along its marginal cost curve, raised by a mark-up. Four rivals offer blocks at
cost, and demand falls with the price. The producer's profit has a peak just below each rival's
cost, so each hour has several local optima, and `multistart` picks the best.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

COST, SLOPE = 15.0, 0.02  # The producer's marginal cost at no output, and its rise for each MW.
RIVAL_COSTS = np.array([22.0, 30.0, 45.0, 70.0])
RIVAL_SIZES = np.array([300.0, 350.0, 300.0, 400.0])
RESPONSE = 3.0  # The MW of demand that one more unit of price drives away.


def dispatch(x: dict, load: Array) -> Array:
    """The auction takes the bid for the true cost."""
    output, price = x["followers"]["output"], x["followers"]["price"]
    return output * (COST + x["leader"] + SLOPE * output / 2 - price)


def rivals(x: dict, load: Array) -> Array:
    return x["followers"]["rivals"] @ (RIVAL_COSTS - x["followers"]["price"])


def excess_supply(x: dict, load: Array) -> Array:
    auction = x["followers"]
    return auction["output"] + auction["rivals"].sum() - (load - RESPONSE * auction["price"])


def profit(output: Array, price: Array) -> Array:
    return output * (price - COST - SLOPE * output / 2)


def loss(x: dict, load: Array) -> Array:
    return -profit(x["followers"]["output"], x["followers"]["price"])


AUCTION = nm.Game(
    {
        "output": nm.Player(dispatch, lower=0.0),
        "rivals": nm.Player(rivals, lower=0.0, upper=RIVAL_SIZES),
        "price": nm.Market(excess_supply),
    }
)
START = {"leader": 5.0, "followers": {"output": 0.0, "rivals": np.zeros(4), "price": 20.0}}


def bidding(most_markup: float) -> nm.Stackelberg:
    return nm.Stackelberg(nm.Player(loss, lower=0.0, upper=most_markup), AUCTION)


def main(small: bool = False) -> dict:
    hours = np.arange(0, 24, 4 if small else 1)
    loads = 1150 - 450 * np.cos((hours - 4) * np.pi / 12)
    optima = [nm.multistart(bidding(80.0), START, jnp.array(load), count=32) for load in loads]
    best = jax.tree.map(lambda *hourly: np.array(hourly), *(found[0].x for found in optima))
    honest = jax.vmap(lambda load: nm.solve(bidding(0.0), START, load, throw=True).x)(loads)
    earned = -loss(best, loads), -loss(honest, loads)
    print(f"Mean profit an hour: {earned[0].mean():,.0f}, against {earned[1].mean():,.0f} at cost")
    return {
        "hours": hours,
        "loads": loads,
        "prices": best["followers"]["price"],
        "honest prices": honest["followers"]["price"],
        "profits": earned[0],
        "peak optima": [found.x["followers"] for found in optima[loads.argmax()]],
    }


def residual_profit(prices: np.ndarray, load: float) -> np.ndarray:
    """If the producer serves all the demand that rivals below the price leave."""
    left = load - RESPONSE * prices - (prices[:, None] > RIVAL_COSTS) @ RIVAL_SIZES
    return profit(np.clip(left, 0, (prices - COST) / SLOPE), prices)


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    day, peak = figure.subplots(1, 2)
    day.plot(results["hours"], results["prices"], drawstyle="steps-mid", label="Strategic bids")
    day.plot(
        results["hours"], results["honest prices"], drawstyle="steps-mid", label="Bids at cost"
    )
    day.set(xlabel="Hour", ylabel="Price")
    day.legend(frameon=False)
    prices = np.linspace(results["honest prices"].max(), 90, 2000)
    peak.plot(prices, residual_profit(prices, results["loads"].max()), color="tab:gray")
    found = [(x["price"], profit(x["output"], x["price"])) for x in results["peak optima"]]
    peak.plot(*zip(*found, strict=True), "o", color="tab:red", label="Local optima")
    peak.set(xlabel="Price in the peak hour", ylabel="Profit")
    peak.legend(frameon=False)
    figure.savefig("strategic_bidder.png", dpi=120)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
