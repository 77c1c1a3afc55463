import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples import braess, toll_design
from nmjax.core.solution import SolveWarning
from nmjax.traffic import (
    Demand,
    Network,
    VehicleClass,
    assign,
    equilibrium,
    equilibrium_flow,
    generate_city,
    host,
    link_cost,
)
from tests.support.traffic import (
    check_derivatives,
    costs,
    generic_tangle,
    published,
    tangle,
    two_roads,
)

ROADS, DEMAND = two_roads()
ROADS = ROADS.replace(toll_factor=1)


def flow_of_tolls(toll):
    return equilibrium_flow(ROADS.replace(toll=toll), DEMAND)


def flow_of_trips(trips):
    return equilibrium_flow(ROADS, DEMAND.replace(trips=trips))


def test_flows_are_those_of_assign_with_or_without_jit():
    city = generate_city(9)
    expected = assign(*city, gap=1e-10).flow
    assert np.array_equal(equilibrium_flow(*city), expected)
    assert np.array_equal(jax.jit(equilibrium_flow)(*city), expected)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_two_roads_match_the_closed_form(jacobian):
    # The first road takes (10 + trips / 2 + second toll - first toll) * 2 / 3.
    by_toll = np.array([[-2, 2], [2, -2]]) / 3
    np.testing.assert_allclose(jacobian(flow_of_tolls)(jnp.zeros(2)), by_toll)
    np.testing.assert_allclose(jax.jit(jacobian(flow_of_trips))(30.0), [1 / 3, 2 / 3])


def test_a_pair_without_trips_has_the_derivative_of_its_first_trip():
    np.testing.assert_allclose(jax.jacfwd(flow_of_trips)(0.0), [1, 0])


def test_the_system_optimum_is_differentiable():
    def flow(trips):
        return equilibrium_flow(ROADS, DEMAND.replace(trips=trips), system_optimum=True)

    # Marginal costs 10 + 2 v and 20 + w are equal.
    np.testing.assert_allclose(jax.jvp(flow, (30.0,), (1.0,)), [[40 / 3, 50 / 3], [1 / 3, 2 / 3]])


@pytest.mark.parametrize("name", ["city", "SiouxFalls", "Winnipeg"])
def test_both_modes_match_central_differences(name):
    problem = generate_city(12) if name == "city" else published(name)
    problem = network, demand = problem[0].replace(toll_factor=1), problem[1]
    rng = np.random.default_rng(0)
    # Routes of constant cost can tie, and then neither their flows nor the derivative is unique.
    unique = network.b > 0
    weights = rng.normal(size=network.num_links) * unique
    flow = jax.jit(lambda *problem: equilibrium_flow(*problem, gap=1e-14))
    forward = jax.jit(lambda tangents: jax.jvp(flow, problem, tangents)[1])
    gradient = jax.grad(lambda problem: weights @ flow(*problem))(problem)
    sizes = {"toll": network.free_flow_time, "trips": demand.trips}
    for leaf in "toll", "capacity", "free_flow_time", "b", "power", "trips":
        size = sizes[leaf] if leaf in sizes else getattr(network, leaf)
        direction = rng.normal(size=size.size) * size * (1 if leaf == "trips" else unique)
        tangents = jax.tree.map_with_path(
            lambda path, value, leaf=leaf, d=direction: d if path[-1].name == leaf else 0 * value,
            problem,
        )
        # Trips move the flows least, and a shorter step would show the solves' own error.
        length = 1e-5 if leaf == "trips" else 1e-6
        ahead, behind = (
            assign(*jax.tree.map(lambda x, dx, h=step: x + h * dx, problem, tangents), 1e-14).flow
            for step in (length, -length)
        )
        expected = ((ahead - behind) / (2 * length))[unique]
        error = np.abs(forward(tangents)[unique] - expected).max()
        assert error <= 1e-4 * np.abs(expected).max(), leaf
        reverse = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangents)))
        assert reverse == pytest.approx(weights[unique] @ expected, rel=1e-4), leaf


@pytest.mark.parametrize("seed", range(3))
def test_odd_networks_have_finite_derivatives_that_obey_the_envelope_theorem(seed):
    network, demand = tangle(seed, 20, 80, 40)
    result = assign(network, demand, 1e-13, skip_unroutable=True)
    np.testing.assert_allclose(link_cost(network, result.flow), costs(network, result.flow))

    def objective(*problem):
        return result.cost @ equilibrium_flow(*problem, 1e-13, skip_unroutable=True)

    gradient = jax.jit(jax.grad(objective, (0, 1)))(network, demand)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    # One more trip adds its route's cost, and rerouting among equal routes adds nothing.
    expected = np.where(np.isfinite(result.od_cost), result.od_cost, 0)
    np.testing.assert_allclose(gradient[1].trips, expected, atol=1e-6)


def test_link_cost_has_the_right_slope_at_zero_flow():
    roads = Network([1] * 4, [2] * 4, capacity=2, free_flow_time=3, b=1, power=[0, 1, 2.5, 4])
    slope = jax.grad(lambda flow: link_cost(roads, flow).sum())(jnp.zeros(4))
    np.testing.assert_array_equal(slope, [0, 1.5, 0, 0])


def test_works_under_scan_and_after_its_solution_was_dropped(monkeypatch):
    monkeypatch.setattr(host, "_KEPT_BYTES", 0)

    def total(trips):
        return jax.lax.map(flow_of_trips, trips)[:, 0].sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.array([5.0, 30, 60])), [1, 1 / 3, 1 / 3])


def test_a_bad_problem_in_a_batch_leaves_the_others_alone():
    batch = jax.vmap(jax.value_and_grad(lambda trips: flow_of_trips(trips)[0]))
    with pytest.warns(SolveWarning, match="flows are NaN"):
        flows, slopes = jax.block_until_ready(batch(jnp.array([30, jnp.nan, -1, 5])))
    np.testing.assert_allclose(flows, [50 / 3, np.nan, np.nan, 5])
    np.testing.assert_allclose(slopes, [1 / 3, 0, 0, 1])


def test_a_failed_solve_warns_and_has_derivative_zero():
    def flow(trips):
        return equilibrium_flow(ROADS, DEMAND.replace(trips=trips), max_rounds=0)

    with pytest.warns(SolveWarning, match="max_rounds"):
        assert jax.jvp(flow, (30.0,), (1.0,))[1].tolist() == [0, 0]


def test_float32_gives_float32():
    with jax.enable_x64(False):
        flow, slope = jax.jit(lambda trips: jax.jvp(flow_of_trips, (trips,), (1.0,)))(30.0)
    assert flow.dtype == slope.dtype == jnp.float32
    np.testing.assert_allclose(slope, [1 / 3, 2 / 3], rtol=1e-6)


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda trips: flow_of_trips(trips)[0])(30.0)


def test_trips_with_no_route_are_an_error():
    with pytest.raises(ValueError, match="no route"):
        equilibrium_flow(ROADS, Demand([2], [1], 1))


def test_a_member_of_a_batch_with_no_route_gets_nan_alone():
    def flow(back):
        return equilibrium_flow(ROADS, Demand([1, 2], [2, 1], jnp.array([30, back])))

    with pytest.warns(SolveWarning, match="flows are NaN.*no route"):
        flows = jax.block_until_ready(jax.vmap(flow)(jnp.array([0.0, 1.0])))
    np.testing.assert_allclose(flows, [[50 / 3, 40 / 3], [np.nan] * 2])
    with pytest.raises(ValueError, match="no node 3"):
        jax.jit(equilibrium_flow)(ROADS, Demand([1], [3], 1))


def test_a_warm_start_is_used_but_neither_kept_nor_compiled_for(caplog):
    def slope(start):
        def flow(trips):
            demand = DEMAND.replace(trips=trips)
            return equilibrium_flow(ROADS, demand, 2e-10, warm_start=start, max_rounds=0)

        return jax.grad(lambda trips: flow(trips)[0])(30.0)

    for is_first in True, False:
        start = assign(ROADS, DEMAND, 1e-14)
        caplog.clear()
        with jax.log_compiles():
            assert slope(start) == pytest.approx(1 / 3)
        assert ("Compiling" in caplog.text) == is_first
    reference = weakref.ref(start)
    del start
    gc.collect()
    assert reference() is None


def test_a_compiled_function_keeps_its_warm_start():
    def flow(trips):
        start = assign(ROADS, DEMAND, 1e-14)  # Nothing else holds it.
        return equilibrium_flow(ROADS, DEMAND.replace(trips=trips), warm_start=start, max_rounds=0)

    compiled = jax.jit(flow)
    for _ in range(2):
        np.testing.assert_allclose(compiled(30.0), [50 / 3, 40 / 3])
        gc.collect()


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_routes_that_tie_count_though_no_pair_splits(jacobian):
    # Two origins, each with a free way to either of two equal bridges.
    ends = [3, 4, 1, 1, 2, 2], [5, 5, 3, 4, 4, 3]
    time = [10, 10, 0, 0, 0, 0]
    network = Network(*ends, capacity=10, free_flow_time=time, power=1, toll_factor=1)
    demand = Demand([1, 2], [5, 5], 10)
    assert assign(network, demand, 1e-10).paths().flow.tolist() == [10, 10]

    def bridges(toll):
        return equilibrium_flow(network.replace(toll=jnp.zeros(6).at[0].set(toll)), demand)[:2]

    np.testing.assert_allclose(jacobian(bridges)(0.0), [-10 / 3, 10 / 3])


def test_float32_keeps_a_b_that_it_cannot_hold():
    roads = Network([1, 1], [2, 2], capacity=1, free_flow_time=[1, 2], b=[1e-48, 0], power=16)
    demand = Demand([1], [2], 2000)

    def first(capacity):
        return equilibrium_flow(roads.replace(capacity=capacity), demand)[0]

    with jax.enable_x64(False):
        for wrap in jax.jit, lambda function: function:
            flow = wrap(equilibrium_flow)(roads, demand)
            np.testing.assert_allclose(flow, 1000, rtol=1e-5)
            np.testing.assert_allclose(wrap(link_cost)(roads, flow), 2, rtol=1e-4)
        assert jax.grad(first)(1.0) == pytest.approx(1000, rel=1e-4)
        other = jax.jit(equilibrium_flow)(roads.replace(b=[1e-48 * 2**16, 0]), demand)
        np.testing.assert_allclose(other, [500, 1500], rtol=1e-5)
        with pytest.raises(ValueError, match="float32 cannot hold the b"):
            jax.grad(lambda b: roads.replace(b=b).b.sum())(0.1)
    assert jax.tree.structure(roads) == jax.tree.structure(roads.replace(b=0.15))


@pytest.mark.parametrize(
    ("seed", "optimum", "elastic", "logit"),
    [
        (0, False, False, None),
        (1, False, False, None),
        (2, True, False, None),
        (3, False, True, None),
        (1, False, False, 0.7),
        (4, False, True, 3.0),
    ],
)
def test_every_kind_of_model_matches_central_differences(seed, optimum, elastic, logit):
    network, classes = generic_tangle(seed, zoned=seed == 1)
    classes["van"] = classes["van"].replace(distance_factor=0.7)
    if elastic:
        lorry = classes["lorry"]
        classes["lorry"] = lorry.replace(demand=lorry.demand.elastic(-0.8, 5.0))

    @jax.jit
    def outputs(network, classes, logit):
        options = {"system_optimum": optimum, "skip_unroutable": True, "logit": logit}
        state = equilibrium(network, classes, 1e-14 if logit is None else 1e-13, **options)
        costs = [jnp.nan_to_num(cost, posinf=0) for cost in state.class_od_cost.values()]
        return jnp.concatenate([state.flow, state.class_flow["lorry"], state.turn_flow, *costs])

    check_derivatives(outputs, (network, classes, logit), np.random.default_rng(seed))


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_from_zero_tolls_the_larger_class_decides_and_both_share_new_trips(jacobian):
    def state(toll, cars):
        few = VehicleClass(DEMAND.replace(trips=3), toll_factor=5)
        classes = {"few": few, "many": DEMAND.replace(trips=cars)}
        return equilibrium(ROADS.replace(toll=jnp.array([toll, 0])), classes)

    assert jacobian(lambda toll: state(toll, 27.0).flow[0])(0.0) == pytest.approx(-2 / 3)
    # The few have 3 / (3 + cars) of the first road's (23 + cars) / 3.
    slope = jacobian(lambda cars: state(0.0, cars).class_flow["few"][0])(27.0)
    assert slope == pytest.approx(-20 / 30**2)


def test_the_braess_example_shows_the_paradox():
    results = braess.main(small=True)
    np.testing.assert_allclose([results["before"], results["after"]], [66, 83])
    np.testing.assert_allclose(results["slopes"], [1, -1, -1, -1, 0], atol=1e-8)


def test_the_toll_example_lowers_travel_time():
    results = toll_design.main(small=True)
    first, last, optimum = results["minutes"][0], results["minutes"][-1], results["optimum"]
    assert optimum < last < first - 0.3 * (first - optimum)
    assert results["tolls"].min() >= 0
