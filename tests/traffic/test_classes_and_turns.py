"""Vehicle classes, turns, zones, delay functions and skims: alone, and all at once."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

from nmjax.traffic import Demand, Network, VehicleClass, assign, generate_city, link_cost
from tests.support.traffic import (
    class_costs,
    least_costs,
    penalty_of,
    planned_tangle,
    times,
    two_roads,
)

ROADS, _ = two_roads()


def trips(count, origin=1, destination=2):
    return Demand([origin], [destination], count)


def junction(**options):
    """From 1 to 3 by way of 2, directly or round the block by 4."""
    ends = [1, 2, 2, 4], [2, 3, 4, 3]
    return Network(
        *ends, capacity=10, free_flow_time=[1, 10, 6, 6], b=[0, 1, 0, 0], power=1, **options
    )


@given(st.integers(0, 10**6), st.booleans())
def test_everything_at_once_is_an_equilibrium_that_its_paths_and_skims_agree_with(seed, zoned):
    network, classes = planned_tangle(seed, zoned=zoned)
    result = assign(network, classes, 1e-12, skip_unroutable=True)
    paths, penalty, zones = result.paths(), penalty_of(network), result.zones
    np.testing.assert_allclose(result.time, times(network, result.flow), rtol=1e-12, atol=1e-14)
    spent, least_spent, first, turning = 0.0, 0.0, 0, Counter()
    for name, vehicles in classes.items():
        demand, cost = vehicles.demand, class_costs(network, vehicles, result.flow)
        least = least_costs(network, zones, cost)
        np.testing.assert_allclose(result.skim(vehicle_class=name), least, rtol=1e-12, atol=1e-14)
        parts = [result.skim(each, vehicle_class=name) for each in ("time", "toll", "distance")]
        whole = parts[0] + vehicles.toll_factor * parts[1] + vehicles.distance_factor * parts[2]
        # The gap is a share of the total cost, which one dear pair may make large.
        np.testing.assert_allclose(whole, least, rtol=1e-9, atol=1e-9 + 1e-12 * result.total_cost)
        own = least[
            np.searchsorted(zones, demand.origins), np.searchsorted(zones, demand.destinations)
        ]
        np.testing.assert_allclose(result.class_od_cost[name], own, rtol=1e-12, atol=1e-14)
        routed = np.where(np.isfinite(own), demand.trips, 0)
        least_spent += vehicles.pce * routed @ np.nan_to_num(own, posinf=0)

        loaded, carried = np.zeros(network.num_links), np.zeros(demand.num_pairs)
        for path in np.flatnonzero((paths.pair >= first) & (paths.pair < first + demand.num_pairs)):
            links, flow, pair = (
                paths.links_of(path).tolist(),
                paths.flow[path],
                paths.pair[path] - first,
            )
            ends = demand.origins.item(pair), demand.destinations.item(pair)
            starts, stops = ((network.zones or {}).get(end, [end]) for end in ends)
            assert ends[0] == ends[1] or network.from_node[links[0]] in starts
            assert ends[0] == ends[1] or network.to_node[links[-1]] in stops
            assert np.array_equal(network.head[links[:-1]], network.tail[links[1:]])
            price = cost[links].sum() + sum(penalty(*turn) for turn in pairwise(links))
            assert paths.cost[path] == pytest.approx(price)
            spent += vehicles.pce * flow * price
            loaded[links] += flow
            carried[pair] += flow
            turning.update(dict.fromkeys(pairwise(links), vehicles.pce * flow))
        np.testing.assert_allclose(carried, routed, rtol=1e-12)
        np.testing.assert_allclose(result.class_flow[name], loaded, rtol=1e-12, atol=1e-13)
        first += demand.num_pairs
    assert spent - least_spent <= 1.001e-12 * spent
    assert result.total_cost == pytest.approx(spent)
    units = sum(vehicles.pce * result.class_flow[name] for name, vehicles in classes.items())
    np.testing.assert_allclose(result.flow, units)
    in_link, out_link, flow = (part.tolist() for part in result.turns())
    assert dict(zip(zip(in_link, out_link, strict=True), flow, strict=True)) == pytest.approx(
        turning
    )
    nodes = np.column_stack(
        [network.from_node[in_link], network.to_node[in_link], network.to_node[out_link]]
    )
    listed = (network.turns[:, None] == nodes).all(axis=2) @ flow
    np.testing.assert_allclose(result.turn_flow, listed)


def test_classes_and_turns_do_not_depend_on_the_threads():
    network, demand = generate_city(18)
    classes = {"car": demand, "lorry": VehicleClass(demand, pce=0.2, distance_factor=1)}
    one, two = (assign(network.without_u_turns(), classes, threads=count) for count in (1, 2))
    assert np.array_equal(one.class_flow["lorry"], two.class_flow["lorry"])
    assert np.array_equal(*(each.skim("time", vehicle_class="car") for each in (one, two)))


class TestClasses:
    def test_classes_that_weigh_alike_share_the_roads_in_proportion(self):
        result = assign(ROADS, {"car": trips(20), "lorry": VehicleClass(trips(4), pce=2.5)}, 1e-14)
        np.testing.assert_allclose(result.flow, [50 / 3, 40 / 3])
        np.testing.assert_allclose(result.class_flow["lorry"], [20 / 9, 16 / 9])
        np.testing.assert_allclose(result.select_link(0).trips, [100 / 9, 20 / 9])

    def test_a_toll_sorts_the_classes(self):
        # The hurried pay 10 + v + 3 or 20 + (30 - v) / 2; the thrifty would pay 12 in place of 3.
        classes = {
            "hurried": VehicleClass(trips(20), toll_factor=1),
            "thrifty": VehicleClass(trips(5), pce=2, toll_factor=4),
        }
        result = assign(ROADS.replace(toll=[3, 0], toll_factor=0), classes, 1e-14)
        np.testing.assert_allclose(result.class_flow["hurried"], [44 / 3, 16 / 3])
        np.testing.assert_allclose(result.class_flow["thrifty"], [0, 5])
        v, w = 44 / 3, 46 / 3
        assert result.objective == pytest.approx(13 * v + v**2 / 2 + 20 * w + w**2 / 4)
        assert result.skim("toll", vehicle_class="thrifty").tolist() == [[0, 0], [np.inf, 0]]

    def test_allowed_uses_are_found_by_the_name_of_the_class(self):
        roads = Network(
            [1] * 4, [2] * 4, capacity=1, free_flow_time=[1, 2, 3, 4], b=0,
            allowed_uses=["walk", "Bus", "auto; bus", ""],
        )  # fmt: skip
        classes = {name: trips(1) for name in ("buses", "cars", "van", "walk")}
        classes["coach"] = VehicleClass(trips(1), use="bus")
        classes["wide"] = VehicleClass(trips(1), allowed=[True, True, False, True])
        flows = assign(roads, classes).class_flow
        assert [flows[name].argmax() for name in classes] == [1, 2, 2, 0, 1, 3]

    def test_a_warm_start_leaves_a_road_that_has_closed(self):
        earlier = assign(ROADS, trips(30))
        lorries = VehicleClass(trips(30), allowed=[False, True])
        assert assign(ROADS, {"lorry": lorries}, warm_start=earlier).flow.tolist() == [0, 30]
        closed = ROADS.replace(allowed_uses=["", "none"])
        assert assign(closed, trips(30), warm_start=earlier).flow.tolist() == [30, 0]

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"pce": 0}, "`pce` is 0"),
            ({"toll_factor": -1}, "`toll_factor` is -1"),
            ({"toll_factor": 20}, "class 'lorry', the link from 1 to 2 has free-flow cost -10"),
            ({"allowed": [0, 5]}, "one bool for each link"),
            ({"allowed": [True]}, "class 'lorry' has 1 values, but the network has 2"),
            ({"allowed": [False, False]}, "no route, first those of the class 'lorry'.*closed"),
        ],
    )
    def test_bad_classes_are_named(self, options, message):
        subsidised = ROADS.replace(toll=-1, toll_factor=0)
        with pytest.raises(ValueError, match=message):
            assign(subsidised, {"car": trips(1), "lorry": VehicleClass(trips(1), **options)})

    def test_a_skim_must_know_whose_it_is(self):
        with pytest.raises(ValueError, match="`vehicle_class` must be one of 'car', 'bus'"):
            assign(ROADS, {"car": trips(1), "bus": trips(1)}).skim()


class TestTurns:
    @pytest.mark.parametrize(("penalty", "direct"), [(0, 2), (0.5, 1.5), (np.inf, 0)])
    def test_a_penalty_moves_flow_and_a_ban_all_of_it(self, penalty, direct):
        network = junction().with_turns([1], [2], [3], penalty)
        result = assign(network, trips(5, 1, 3), 1e-14)
        np.testing.assert_allclose(result.flow, [5, direct, 5 - direct, 5 - direct])
        np.testing.assert_allclose(result.turn_flow, [direct])
        assert result.total_cost == pytest.approx(5 * 13)

    def test_trips_that_start_or_end_at_the_junction_make_no_turn(self):
        network = junction().with_turns([1, 1], [2, 2], [3, 4], np.inf)
        assert assign(network, Demand([1, 2], [2, 3], 1)).od_cost.tolist() == [1, 11]

    def test_a_u_turn_gets_round_a_ban_unless_it_is_banned_too(self):
        network = Network(
            [1, 2, 2, 4, 1], [2, 3, 4, 2, 3], capacity=1, free_flow_time=[1] * 4 + [9], b=0
        )
        network = network.with_turns(1, 2, 3, np.inf)
        assert assign(network, trips(1, 1, 3)).flow.tolist() == [1, 1, 1, 1, 0]
        assert assign(network.without_u_turns(), trips(1, 1, 3)).flow.tolist() == [0, 0, 0, 0, 1]

    def test_a_turn_may_be_for_some_vehicles_only(self):
        network = junction().with_turns(1, 2, 3, 0, allowed_uses="bus")
        result = assign(network, {"car": trips(1, 1, 3), "bus": trips(1, 1, 3)})
        assert (result.class_flow["car"][1], result.class_flow["bus"][1]) == (0, 1)

    def test_later_turns_take_over_and_survive_other_changes(self):
        network = junction().with_turns(1, 2, 3, np.inf).with_turns(1, 2, 3, 0.5)
        network = network.replace(no_through=[1], capacity=10)
        np.testing.assert_allclose(assign(network, trips(5, 1, 3), 1e-14).turn_flow, [0, 1.5])
        with pytest.raises(ValueError, match="`with_links`"):
            network.replace(to_node=[2, 4, 3, 3])

    @pytest.mark.parametrize(
        ("turns", "message"),
        [
            (([1], [2], [1], 1), "from 1 via 2 to 1 needs a link from 2 to 1"),
            (([1, 1], [2, 2], [3, 3], 1), "index 1, .* is listed twice"),
            (([1], [2], [3], -1), "has penalty -1"),
            (([1], [2], [3], np.nan), "has penalty nan"),
            (([1], [2], [9], 1), "no node 9"),
            (([1], [2], [3, 4], 1), "equally long"),
        ],
    )
    def test_bad_turns_are_named(self, turns, message):
        with pytest.raises(ValueError, match=message):
            junction().with_turns(*turns)


class TestZones:
    def test_trips_use_the_nodes_of_their_zones_that_suit_them(self):
        network = junction(zones={"west": 1, "east": [3, 4], "sea": []})
        result = assign(network, trips(5, "west", "east"))
        assert result.flow.tolist() == [5, 0, 5, 0]
        assert result.zones.tolist() == ["east", "sea", "west"]
        assert result.skim()[2].tolist() == [7, np.inf, 0]
        assert result.skim([1, 20, 300, 4000])[2, 0] == 301

    def test_ids_are_never_taken_partly_as_zones_and_partly_as_nodes(self):
        network = junction(zones={2: 1, 1: 3})
        assert assign(network, trips(1, 2, 1)).flow[0] == 1
        with pytest.raises(ValueError, match="no zone 4"):
            assign(network, trips(1, 2, 4))
        with pytest.raises(ValueError, match="more than one zone: 3"):
            junction(zones={1: [1, 3], 2: [3]})

    def test_a_zone_that_no_link_touches_can_be_skipped(self):
        demand = Demand([1, 1, 8, 8], [2, 9, 2, 9], [30, 1, 2, 4])
        with pytest.raises(ValueError, match=r"no node 8.*`skip_unroutable=True`"):
            assign(ROADS, demand)
        result = assign(ROADS, demand, skip_unroutable=True)
        assert (result.flow.sum(), result.skipped.trips.tolist()) == (30, [1, 2, 4])
        with pytest.raises(ValueError, match="no node 8"):
            assign(ROADS, trips(1, 8, 9), skip_unroutable=True)


class TestDelays:
    MIXED = Network(
        [1] * 3, [2] * 3, capacity=[900, 600, 700], free_flow_time=[4, 5, 3], b=[4, 15, 0.15],
        power=[7 / 6, 0.8, 4], delay_function=["conical", "Akçelik", "bpr"],
    )  # fmt: skip

    def test_conical_delay_has_the_values_that_aequilibrae_tests(self):
        road = Network(
            [1], [2], capacity=1, free_flow_time=1, b=9, power=1.06, delay_function="conical"
        )
        for flow, time in (0.2, 1.017609498), (0.8, 1.228923167), (1, 2), (2, 19.00220725):
            assert assign(road, trips(flow)).cost[0] == pytest.approx(time, rel=1e-8)
            assert link_cost(road, np.array([flow]))[0] == pytest.approx(time, rel=1e-8)

    @pytest.mark.parametrize("count", [1800, 2600, 1e5])
    def test_mixed_delays_are_equal_and_their_integral_is_the_objective(self, count):
        result = assign(self.MIXED, trips(count), 1e-14)
        np.testing.assert_allclose(times(self.MIXED, result.flow), result.od_cost[0], rtol=1e-10)
        area = quad(
            lambda share: times(self.MIXED, share * result.flow) @ result.flow, 0, 1, limit=500
        )
        assert result.objective == pytest.approx(area[0], rel=1e-7)

    def test_the_system_optimum_is_that_of_a_scalar_search(self):
        roads = Network(
            [1] * 2, [2] * 2, capacity=[900, 600], free_flow_time=[4, 5], b=[4, 15],
            power=[7 / 6, 0.8], delay_function=["conical", "akcelik"],
        )  # fmt: skip

        def total(first):
            flow = np.array([first, 1400 - first])
            return flow @ times(roads, flow)

        best = minimize_scalar(total, bounds=(0, 1400), options={"xatol": 1e-9})
        result = assign(roads, trips(1400), 1e-14, system_optimum=True)
        assert result.flow[0] == pytest.approx(best.x, rel=1e-6)
        assert (result.objective, result.total_cost) == pytest.approx((best.fun,) * 2, rel=1e-12)

    def test_the_parameters_of_another_function_are_not_taken_in_silence(self):
        with pytest.raises(ValueError, match=r"has b 0\.15.*must exceed 1"):
            ROADS.replace(delay_function="conical", b=0.15)
        with pytest.warns(UserWarning, match=r"0\.47 times its free-flow time.*power 1\.5"):
            ROADS.replace(delay_function="conical", b=2, power=4)
        with pytest.raises(ValueError, match=r"has power 0.*Akcelik"):
            ROADS.replace(delay_function="akcelik", power=0)
        with pytest.raises(ValueError, match="'inrets' is not one of"):
            ROADS.replace(delay_function="inrets")
