"""pandas objects as `x0`, bounds and `args`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import nmjax as nm
from examples import power_market
from nmjax.core.binding import bound
from nmjax.core.solver import split_start
from tests.support.compilations import compiling_nothing

PLANTS = pd.DataFrame(
    {"slope": [1.0, 2.0, 4.0], "capacity": [3, 9, 9], "node": ["west", "east", "east"]},
    pd.Index(["wind", "coal", "gas"], name="plant"),
)
NODES = pd.Index(["west", "east", "north"], name="node")
START = pd.Series(0.0, PLANTS.index)
TABLE = pd.DataFrame(np.arange(6.0).reshape(3, 2) + 1, PLANTS.index, pd.Index([7, 8], name="hour"))


def dispatch(upper):
    """With a demand of 6, wind is at its capacity, and the price is 4."""
    return nm.Minimization(
        lambda x, args: (args["plants"]["slope"] * x**2).sum() / 2,
        nm.Box(0.0, upper),
        eq=lambda x, args: args["demand"] - x.sum_by(pd.Series("all", x.index), ["all"]),
    )


def data(demand=6.0):
    return {"plants": PLANTS.iloc[[2, 0, 1]].copy(), "demand": demand}


def test_data_in_any_order_gives_labelled_results():
    solution = nm.solve(dispatch(PLANTS["capacity"].iloc[::-1]), START, data())
    assert_series_equal(solution.x, pd.Series([3.0, 2, 1], PLANTS.index))
    assert_series_equal(solution.multipliers.upper, pd.Series([1.0, 0, 0], PLANTS.index))
    assert solution.multipliers.eq["all"] == pytest.approx(4)
    expected = pd.DataFrame(
        [[3, 0, 3, 1], [2, 0, 9, 0], [1, 0, 9, 0], [0, 0, 0, 4]],
        pd.Index(["x['wind']", "x['coal']", "x['gas']", "eq['all']"], name="entry"),
        ["value", "lower", "upper", "multiplier"],
        dtype=float,
    )
    assert_frame_equal(solution.to_frame(), expected.assign(kind=["variable"] * 3 + ["eq"]))
    assert_frame_equal(jax.jit(lambda s: s)(solution).to_frame(), solution.to_frame())


def test_a_changed_frame_gives_the_new_answer_without_compiling():
    problem, args = dispatch(PLANTS["capacity"]), data()
    first = nm.solve(problem, START, args)
    args["plants"].loc["gas", "slope"] = 2.0
    with compiling_nothing():
        second = nm.solve(problem, first, args)
    assert_allclose(second.x, [3, 1.5, 1.5])
    assert_allclose(first.to_frame()["value"], [3, 2, 1, 0], atol=1e-9)


def test_derivatives_and_batches_keep_their_labels():
    def coal(slopes, demand):
        args = {"plants": {"slope": slopes}, "demand": demand}
        solution = nm.solve(dispatch(PLANTS["capacity"]), START, args)
        return solution.x["coal"], solution

    slopes = nm.Labelled(PLANTS["slope"].iloc[::-1])
    each = jax.vmap(jax.grad(coal, has_aux=True), (None, 0))
    found, solutions = jax.jit(each)(slopes, jnp.array([6.0, 9.0]))
    # Coal makes (demand - 3) * gas / (coal + gas), in terms of the slopes.
    expected = pd.DataFrame({"gas": [1 / 6, 1 / 3], "coal": [-1 / 3, -2 / 3], "wind": 0.0})
    assert_frame_equal(found.to_pandas(), expected.rename_axis(columns="plant"))
    assert solutions.to_frame().loc[(1, "eq['all']"), "multiplier"] == pytest.approx(8)


def test_a_market_pairs_each_price_with_its_own_excess_supply():
    demand = pd.Series({"east": 6.0, "west": 2.0}).rename_axis("node")

    def cost(x, plants):
        price = x["price"].lookup(plants["node"])
        return jnp.sum((plants["slope"] * x["output"] / 2 - price) * x["output"])

    def excess(x, plants):
        return x["output"].sum_by(plants["node"], demand.index) - demand

    game = nm.Game({"output": nm.Player(cost, lower=0.0), "price": nm.Market(excess)})
    x0 = {"output": START, "price": pd.Series(1.0, NODES[:2])}
    solution = nm.solve(game, x0, PLANTS.iloc[::-1])
    assert_series_equal(solution.x["price"], pd.Series([2.0, 8.0], NODES[:2]))
    worst = nm.diagnose(game, x0, PLANTS).conditions[0]
    assert worst.entry in ("x['price']['east']", "x['price']['west']")


def test_a_series_holds_the_strategies_of_named_players():
    def firm(name):
        return nm.Player(lambda x, cost: x[name] * (cost[name] + x["a"] + x["b"] - 12))

    costs = pd.Series({"b": 3.0, "a": 0.0})
    solution = nm.solve(nm.Game({"a": firm("a"), "b": firm("b")}), costs * 0, costs)
    assert solution.x == pytest.approx({"a": 5, "b": 2})


def test_the_rows_of_a_table_are_the_players_of_a_list_or_the_blocks():
    costs = pd.Series({"b": 3.0, "a": 0.0})
    firms = [nm.Player(lambda x, c, i=i: x[i] * (c[i] + x.sum() - 12), lower=0.0) for i in (0, 1)]
    solution = nm.solve(nm.Game(firms), costs.sort_index() * 0, costs)
    assert_series_equal(solution.x, pd.Series({"a": 5.0, "b": 2.0}))
    assert solution.multipliers.players[1].lower == 0
    nearest = nm.BlockMinimization(lambda x, a: ((x - a) ** 2).sum(), nm.Simplex())
    assert_frame_equal(nm.solve(nearest, TABLE * 0, 3 * TABLE).x, TABLE * 0 + [0, 1])


def test_the_power_market_clears_in_the_order_of_merit():
    results = power_market.main(small=True)
    plants, x = results["plants"], results["solutions"][80].x
    demand = (results["load"] * np.exp(-x["price"] / 600)).sum(axis=1)
    assert_allclose(x["output"].sum(axis=1) + x["battery"]["out"] - x["battery"]["in"], demand)
    prices = x["price"][plants["node"]].set_axis(plants.index, axis=1)
    offered = (prices - plants["cost"] - 80 * plants["emissions"]) / plants["slope"]
    assert_allclose(x["output"], offered.clip(0, results["available"]), atol=1e-5)
    assert results["emissions"][80] < results["emissions"][0] / 2


def seen(fn, x0, args=None):
    """What a function returns at `x0`, on the way that a solve takes."""
    x, _ = split_start(x0)
    return bound(nm.Equations(fn), x, args).fn(x, None)


@pytest.mark.parametrize("seed", range(3))
def test_arithmetic_agrees_with_pandas_in_any_order(seed):
    rng = np.random.default_rng(seed)

    def shuffled(table):
        return table.sample(frac=1, random_state=rng, axis=table.ndim - 1).sample(
            frac=1, random_state=rng
        )

    price, slope = pd.Series([2.0, 3.0], TABLE.columns), PLANTS["slope"]
    other, by_node, closed = TABLE**0.5, pd.Series([5.0, 6, 7], NODES), shuffled(slope)

    def fn(x, a):
        return [
            *(a["price"] * x - a["other"] / x, closed - x, x**2 + a["other"].T, -x[8]),
            *(
                x.sum("plant"),
                x.mean(axis=1),
                x.loc["gas"],
                x @ a["price"],
                a["plants"]["slope"] @ x,
            ),
            *(x.sum_by(a["plants"]["node"], NODES), a["by node"].lookup(a["plants"]["node"])),
            (1 - a["tax"]) * a["plants"]["slope"] * x,
            nm.Labelled(jnp.log(x) * a["other"], x.index, x.columns),
        ]

    args = {"price": price, "other": other, "plants": PLANTS, "by node": by_node}
    expected = [
        *(price * TABLE - other / TABLE, TABLE.rsub(slope, axis=0), TABLE**2 + other, -TABLE[8]),
        *(TABLE.sum(), TABLE.mean(axis=1), TABLE.loc["gas"], TABLE @ price, slope @ TABLE),
        TABLE.groupby(PLANTS["node"]).sum().reindex(NODES, fill_value=0),
        *(PLANTS["node"].map(by_node), TABLE.mul(slope / 2, axis=0), np.log(TABLE) * other),
    ]
    args = jax.tree.map(shuffled, args) | {"tax": jnp.array(0.5)}
    for found, wanted in zip(seen(fn, TABLE, args), expected, strict=True):
        assert [*map(list, found.to_pandas().axes)] == [*map(list, wanted.axes)]
        assert_allclose(found, wanted)


def test_it_serves_as_a_plain_array_and_data_keeps_the_methods_of_pandas():
    def fn(x, plants):
        arrays = [x[1:] - x[:-1], jnp.stack([x, x]).sum(0), jnp.where(x > 1, x, 0), x.at[0].set(9)]
        arrays += [np.ones(3) * x, jnp.eye(3) @ x, jax.nn.relu(x), x[jnp.array([2])], x.clip(2)]
        return jnp.hstack([*arrays, plants.groupby("node")["slope"].sum()["east"], plants.capacity])

    expected = [1, 2, 2, 4, 8, 0, 2, 4, 9, 2, 4, *[1, 2, 4] * 3, 4, 2, 2, 4, 6, 3, 9, 9]
    assert_allclose(seen(fn, PLANTS["slope"], PLANTS.iloc[::-1]), expected)


@pytest.mark.parametrize(
    ("x0", "upper", "expected"),
    [
        (TABLE, TABLE.T.iloc[::-1], TABLE),
        (TABLE, PLANTS["slope"].iloc[::-1], [[1, 1], [2, 2], [4, 4]]),
        (TABLE, pd.Series({8: 1, 7: 2}), [[2, 1]] * 3),
        (START, {"gas": 1.0}, [np.inf, np.inf, 1]),
        ({"a": 0.0, "b": 0.0}, pd.Series({"b": 1, "a": 2}), [2, 1]),
        ([START, START.iloc[::-1]], PLANTS["slope"], [1, 2, 4] * 2),
        (
            START.set_axis(pd.MultiIndex.from_frame(PLANTS.reset_index()[["node", "plant"]])),
            PLANTS.set_index("node", append=True)["slope"].iloc[::-1],
            [1, 2, 4],
        ),
    ],
)
def test_bounds_go_by_label(x0, upper, expected):
    assert_allclose(nm.Box(upper=upper)._flat(split_start(x0)[0])[1], np.ravel(expected))


@pytest.mark.parametrize(
    ("x0", "upper", "args", "message"),
    [
        (START, None, START.drop("coal"), "`args` lacks the label 'coal' of `x0`"),
        (START.drop("coal"), None, START, "`x0` lacks the label 'coal' of `args`"),
        (START, START.drop("gas"), 0.0, "upper` lacks the label 'gas'"),
        (START, pd.Series(1.0, [*"abc"]), 0.0, "`upper` of the Box lacks the label 'wind'"),
        (START, None, pd.Series(1.0, [*"abc"]), "lacks the label 'wind'"),
        (START, None, START.rename({"gas": "Gas"}).rename_axis(None), "lacks the label 'gas'"),
        (START.rename({"gas": "coal"}), None, 0.0, "`x0` has the label 'coal' more than once"),
        (START, None, pd.concat([START, START]), "`args` has the label 'wind' more than once"),
        ({"a": 0.0, "b": 0.0}, pd.Series({"a": 1}), 0.0, "lacks the label 'b'"),
        (PLANTS, None, 0.0, "The column 'node' of `x0`"),
    ],
)
def test_a_label_that_is_missing_or_repeated_is_an_error(x0, upper, args, message):
    def fn(x, args):
        return x["a"] if isinstance(x, dict) else jnp.sum(x - args)

    problem = nm.Minimization(fn, nm.Box(upper=upper))
    with pytest.raises((ValueError, TypeError), match=message):
        nm.solve(problem, x0, args)


def test_tables_of_different_things_need_not_share_labels():
    args = pd.DataFrame({"cost": [1.0, 2], "size": 1}), pd.DataFrame({"cost": [3.0] * 5, "loss": 0})
    found = seen(
        lambda x, a: x.sum() + a[0]["cost"].sum() + a[1]["cost"].sum(), pd.Series([1.0] * 3), args
    )
    assert found == 21
