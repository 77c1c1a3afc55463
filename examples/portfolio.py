"""A mean-variance portfolio with a budget for each sector, and the worth of each budget.

Each sector is a block: its holdings are capped, and sum to its budget. `vmap` traces the efficient
frontier, and `grad` through the solve tells what a sector would return on a little more budget.
The market is drawn at random from a factor model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm

SECTORS = {"Energy": 0.15, "Finance": 0.2, "Health": 0.25, "Industry": 0.15, "Technology": 0.25}
CAP = 0.05  # The most that any one asset may hold.


class Market(NamedTuple):
    """Arrays with a row for each sector and a column for each of its assets."""

    returns: Array
    loadings: Array
    own_risk: Array

    def mean(self, holdings: Array) -> Array:
        return jnp.sum(self.returns * holdings)

    def variance(self, holdings: Array) -> Array:
        exposure = jnp.einsum("sa,saf->f", holdings, self.loadings)
        return jnp.sum(exposure**2) + jnp.sum((self.own_risk * holdings) ** 2)


def draw_market(assets: int) -> Market:
    rng, shape = np.random.default_rng(0), (len(SECTORS), assets)
    loadings = rng.normal([0.15, 0, 0], 0.05, (*shape, 3))
    returns = 0.02 + 0.35 * loadings[..., 0] + rng.normal(0, 0.01, shape)
    return Market(returns, loadings, rng.uniform(0.1, 0.4, shape))


def regret(holdings: Array, args: tuple[Market, Array]) -> Array:
    market, aversion = args
    return aversion * market.variance(holdings) - market.mean(holdings)


def invest(budgets: Array, aversion: Array, market: Market) -> tuple[Array, nm.Solution]:
    problem = nm.BlockMinimization(regret, nm.BoxHyperplane(1.0, budgets, 0.0, CAP))
    start = jnp.zeros(market.returns.shape)
    solution = nm.solve(problem, start, (market, aversion), solver=nm.BlockGradient())
    return market.mean(solution.x), solution


def main(small: bool = False) -> dict:
    market = draw_market(8 if small else 40)
    aversions = np.geomspace(0.3, 30, 5 if small else 41)
    frontier = jax.jit(jax.vmap(jax.grad(invest, has_aux=True), in_axes=(None, 0, None)))
    worth, solutions = frontier(np.array(list(SECTORS.values())), aversions, market)
    middle = len(aversions) // 2
    print(f"{solutions.message}. At risk aversion {aversions[middle]:.0f}, more budget returns:")
    for name, value in zip(SECTORS, worth[middle], strict=True):
        print(f"  {name:<10} {value:.2%}")
    return {
        "success": bool(solutions.success.all()),
        "aversions": aversions,
        "holdings": np.asarray(solutions.x),
        "mean": np.asarray(jax.vmap(market.mean)(solutions.x)),
        "risk": np.sqrt(jax.vmap(market.variance)(solutions.x)),
        "worth": np.asarray(worth),
    }


def plot(results: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    frontier, worth = figure.subplots(1, 2)
    frontier.plot(100 * results["risk"], 100 * results["mean"], ".-")
    frontier.set(xlabel="Standard deviation (%)", ylabel="Expected return (%)")
    worth.semilogx(results["aversions"], 100 * results["worth"], label=list(SECTORS))
    worth.set(xlabel="Risk aversion", ylabel="Return on more budget (%)")
    worth.legend(frameon=False, fontsize="small")
    figure.savefig("portfolio.png", dpi=120)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plot(main())
