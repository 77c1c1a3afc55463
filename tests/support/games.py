"""Small games with closed-form equilibria."""

import warnings

import jax.numpy as jnp
import numpy as np

import nmjax as nm


def cournot_cost(i):
    """Price 10 - total, and unit cost `args[i]`."""
    return lambda x, args: x[i] * (args[i] - 10 + x[0] + x[1])


COURNOT_PLAYERS = [nm.Player(cournot_cost(i), lower=0.0) for i in range(2)]
# `args` is the two unit costs and a cap on the total.
COURNOT = nm.Game(COURNOT_PLAYERS, shared_ineq=lambda x, args: x[0] + x[1] - args[2])
CAPPED, UNCAPPED = np.array([1.0, 2.0, 4.0]), np.array([1.0, 2.0, 40.0])


def cournot_equilibrium(args):
    """The outputs and the cap's multiplier, where both firms produce."""
    a, b, cap = args
    price = jnp.maximum((20 - a - b - 3 * cap) / 2, 0)
    return jnp.stack([(10 - 2 * a + b - price) / 3, (10 - 2 * b + a - price) / 3, price])


def outputs_and_price(solution):
    return jnp.stack([*solution.x, solution.multipliers.shared_ineq], axis=-1)


def solve_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.SolveWarning)
        return nm.solve(*arguments, **options)


def _mixed(i):
    def cost(x, costs):
        return x[0] @ costs[i] @ x[1]

    return nm.Player(cost, lower=0.0, eq=lambda x, costs: jnp.sum(x[i]) - 1)


# `args` is the two players' cost matrices.
BIMATRIX = nm.Game([_mixed(0), _mixed(1)])


def bimatrix_regret(x, costs):
    """What a player gains by its best pure strategy, or by how much a strategy is no mixture."""
    (p, q), (a, b) = map(np.asarray, x), costs
    regrets = p @ a @ q - min(a @ q), p @ b @ q - min(p @ b)
    return max(*regrets, abs(sum(p) - 1), abs(sum(q) - 1), -min(p), -min(q))
