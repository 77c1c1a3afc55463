import _thread
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nmjax.core.solution import SolveWarning, Status
from nmjax.rules import Controlled, MaxOfRecent, Monotone
from nmjax.traffic import Demand, Network, assign, generate_city
from nmjax.traffic.engine.blocks import Block
from tests.support.traffic import check_equilibrium, costs, shortest_costs, tangle, two_roads


@pytest.fixture(scope="module")
def city():
    return generate_city(21)


def test_two_roads_match_the_closed_form():
    result = assign(*two_roads(), gap=1e-14)
    np.testing.assert_allclose(result.flow, [50 / 3, 40 / 3])
    np.testing.assert_allclose(result.cost, 80 / 3)
    assert result.objective == pytest.approx(1850 / 3)
    assert result.total_cost == pytest.approx(800)


@pytest.mark.parametrize("power", [0.3, 1, 4, 16.83])
def test_pigou_s_system_optimum(power):
    # Costs 2 and 1 + v^p. Selfishly all take the second road; at best, (p + 1)^(-1/p) do.
    roads = Network([1, 1], [2, 2], capacity=1, free_flow_time=[2, 1], b=[0, 1], power=power)
    result = assign(roads, Demand([1], [2], 1), gap=1e-14, system_optimum=True)
    share = (power + 1) ** (-1 / power)
    total = 2 * (1 - share) + share * (1 + share**power)
    np.testing.assert_allclose(result.flow, [1 - share, share])
    np.testing.assert_allclose(result.cost, [2, 1 + share**power])
    np.testing.assert_allclose([result.objective, result.total_cost, *result.od_cost], total)


def test_tolls_and_lengths_count_through_their_factors():
    roads, demand = two_roads()
    roads = roads.replace(toll=[8, 0], length=[1, 2], toll_factor=0.5, distance_factor=1)
    np.testing.assert_allclose(assign(roads, demand, gap=1e-14).flow, [44 / 3, 46 / 3])


def test_no_route_passes_through_a_zone():
    roads = Network([1, 2, 1], [2, 3, 3], capacity=1, free_flow_time=[1, 1, 9], b=0, no_through=[2])
    assert assign(roads, Demand([1, 1, 2], [3, 2, 3], [5, 1, 2])).flow.tolist() == [1, 2, 5]


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 150), st.integers(1, 80))
def test_any_graph_reaches_equilibrium(seed, nodes, links, pairs):
    network, demand = tangle(seed, nodes, links, pairs)
    result = assign(network, demand, gap=1e-10, skip_unroutable=True)
    check_equilibrium(network, demand, result, 1e-10)
    lost = np.isinf(shortest_costs(network, demand, result.cost)) & (demand.trips > 0)
    assert result.skipped.trips.tolist() == demand.trips[lost].tolist()


@pytest.mark.parametrize("search", ["armijo", "quadratic"])
@pytest.mark.parametrize("rule", [Monotone(), MaxOfRecent(10), Controlled(2), Controlled(0.5)])
def test_every_rule_and_search_converges(rule, search):
    network, demand = generate_city(9)
    result = assign(network, demand, gap=1e-7, rule=rule, search=search)
    check_equilibrium(network, demand, result, 1e-7)


def test_nida_needs_fewer_trials_than_ida(city):
    ida, nida = (
        assign(*city, gap=1e-5, rule=rule, search="quadratic").history
        for rule in (Monotone(), MaxOfRecent(10))
    )
    assert np.all(np.diff(ida.objective) < 0)
    assert nida.steps[-1] < ida.steps[-1]
    assert 2 * nida.evaluations[-1] < ida.evaluations[-1]


@pytest.mark.parametrize(("time", "flow"), [(1e-6, 1e6), (1e6, 1e-6)])
def test_units_do_not_matter(city, time, flow):
    network, demand = city
    scaled = network.replace(
        free_flow_time=network.free_flow_time * time, capacity=network.capacity * flow
    )
    result = assign(scaled, demand.replace(trips=demand.trips * flow), gap=1e-12)
    np.testing.assert_allclose(result.cost / time, assign(*city, gap=1e-12).cost, rtol=1e-6)


def test_empty_demand_solves():
    result = assign(two_roads()[0], Demand([], [], []))
    assert result.success
    assert result.flow.tolist() == [0, 0]
    assert result.paths().flow.size == result.od_cost.size == 0


def test_float32_leaves_are_solved_in_float64():
    network, demand = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, "float32"), two_roads())
    with jax.enable_x64(False):
        flow = assign(network, demand, gap=1e-14).flow
    np.testing.assert_allclose(flow, [50 / 3, 40 / 3], rtol=1e-14)


def test_threads_do_not_change_the_result(city):
    alone = assign(*city, gap=1e-9, threads=1)
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda count: assign(*city, 1e-9, threads=count), [2, 3, 8]):
            assert result.flow.tobytes() == alone.flow.tobytes()
            assert result.relative_gap == alone.relative_gap


def test_the_few_origins_that_jam_the_roads_get_second_turns(monkeypatch):
    network, _ = generate_city(18)
    origins = network.node_ids[network.through][:128]
    demand = Demand(origins, origins[::-1], np.where(np.arange(128) < 8, 1500.0, 1.0))
    renew, calls = Block.renew, []
    monkeypatch.setattr(Block, "renew", lambda *args: calls.append(args[0]) or renew(*args))
    result = assign(network, demand, 1e-10, threads=1)
    assert len({calls.count(block) for block in calls}) > 1
    check_equilibrium(network, demand, result, 1e-10)
    assert np.array_equal(assign(network, demand, 1e-10, threads=2).flow, result.flow)


class TestWarmStart:
    def test_the_same_problem_takes_no_round(self, city):
        cold = assign(*city, gap=1e-9)
        assert assign(*city, gap=1e-9, warm_start=cold).rounds == 0

    def test_a_small_change_takes_less_work_and_leaves_the_start_alone(self, city):
        network, demand = city
        start = assign(network, demand, gap=1e-6)
        before = start.paths()
        network = network.replace(capacity=network.capacity * 1.001)
        demand = demand.replace(trips=demand.trips * 0.999)
        warm, cold = (assign(network, demand, 1e-6, warm_start=first) for first in (start, None))
        check_equilibrium(network, demand, warm, 1e-6)
        assert warm.rounds < cold.rounds
        assert all(map(np.array_equal, before, start.paths()))

    @given(st.integers(0, 10**6), st.integers(0, 60))
    def test_pairs_may_come_and_go(self, seed, first):
        network, demand = tangle(seed, 40, 150, 120)
        rows = np.random.default_rng(seed).permutation(120)[:90]
        old = Demand(demand.origins[:first], demand.destinations[:first], demand.trips[:first])
        new = Demand(demand.origins[rows], demand.destinations[rows], demand.trips[:90])
        start = assign(network, old, skip_unroutable=True)
        result = assign(network, new, 1e-10, warm_start=start, skip_unroutable=True)
        check_equilibrium(network, new, result, 1e-10)

    def test_another_network_is_refused(self, city):
        with pytest.raises(ValueError, match="another network"):
            assign(*city, warm_start=assign(*two_roads()))


class TestFailures:
    @pytest.mark.parametrize(
        ("limit", "status"),
        [({"max_rounds": 1}, Status.MAX_STEPS), ({"time_limit": 0}, Status.TIME_LIMIT)],
    )
    def test_a_limit_gives_a_status_and_the_true_gap(self, city, limit, status):
        network, demand = city
        with pytest.warns(SolveWarning, match=next(iter(limit))):
            result = assign(network, demand, gap=1e-12, **limit)
        assert (result.status, result.success) == (status, False)
        cost = costs(network, result.flow)
        gap = 1 - demand.trips @ shortest_costs(network, demand, cost) / (result.flow @ cost)
        assert result.relative_gap == pytest.approx(gap, rel=1e-9)
        assert result.history.relative_gap[-1] == result.relative_gap

    @pytest.mark.filterwarnings("ignore::nmjax.core.solution.SolveWarning")
    def test_a_gap_below_rounding_ends_early(self, city):
        result = assign(*city, gap=0)
        assert result.status in (Status.STALLED, Status.SUCCESS)
        assert result.relative_gap < 1e-14
        assert result.rounds < 300

    def test_overflow_is_not_mistaken_for_a_missing_route(self):
        roads = Network([1], [2], capacity=1e-9, free_flow_time=1, power=100)
        with pytest.warns(SolveWarning, match="overflowed"):
            assert assign(roads, Demand([1], [2], 1e9)).status == Status.NONFINITE

    def test_ctrl_c_stops_the_solve_and_its_threads(self, city, monkeypatch):
        renew, calls = Block.renew, []

        def interrupted(*args):
            calls.append(None)
            if len(calls) == 6:
                _thread.interrupt_main()
            return renew(*args)

        monkeypatch.setattr(Block, "renew", interrupted)
        with pytest.raises(KeyboardInterrupt):
            assign(*city, gap=1e-12, threads=2)
        assert len(calls) < 12
        assert not any("nmjax-traffic" in thread.name for thread in threading.enumerate())


class TestBadInput:
    def test_trips_with_no_route_are_listed_or_skipped(self):
        roads, demand = two_roads()[0], Demand([1, 2], [2, 1], [30, 7])
        with pytest.raises(ValueError, match=r"7 trips have no route.*\(2, 1\)"):
            assign(roads, demand)
        result = assign(roads, demand, skip_unroutable=True)
        assert (result.skipped.origins.tolist(), result.skipped.trips.tolist()) == ([2], [7])
        assert "Skipped 7 trips" in result.message
        assert result.od_cost[1] == np.inf

    def test_a_zone_missing_from_the_network_is_named(self):
        with pytest.raises(ValueError, match="99"):
            assign(two_roads()[0], Demand([1], [99], 1))

    @pytest.mark.parametrize(
        "option",
        [
            {"gap": -1},
            {"gap": np.nan},
            {"search": "wolfe"},
            {"threads": 0},
            {"max_rounds": 2.5},
            {"time_limit": "1"},
            {"warm_start": np.zeros(2)},
            {"rule": "monotone"},
        ],
    )
    def test_a_bad_option_is_named(self, option):
        with pytest.raises((ValueError, TypeError), match=next(iter(option))):
            assign(*two_roads(), **option)

    def test_swapped_arguments(self):
        with pytest.raises(TypeError, match="Network and then a Demand"):
            assign(*two_roads()[::-1])

    def test_values_that_bypassed_the_constructor_are_checked(self):
        roads, demand = two_roads()
        with pytest.raises(ValueError, match="capacity nan"):
            assign(eqx.tree_at(lambda n: n.capacity, roads, np.array([1, np.nan])), demand)

    def test_tracing_points_to_equilibrium_flow(self):
        with pytest.raises(TypeError, match="equilibrium_flow"):
            jax.jit(lambda *problem: assign(*problem).flow)(*two_roads())


def test_the_progress_bar_shows_the_gap_only_on_request(city, capsys):
    assign(*city)
    assert capsys.readouterr().err == ""
    result = assign(*city, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last
    assert f"gap {result.relative_gap:.1e}" in last


def test_a_missing_extra_names_the_install_command():
    script = "import sys; sys.modules['numba'] = None; import nmjax.traffic"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[traffic]"' in done.stderr
