import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmjax.traffic import (
    Demand,
    Network,
    assign,
    compare,
    equilibrium,
    equilibrium_flow,
    generate_city,
    plot_difference,
    read_network,
)
from tests.support.traffic import class_costs, least_costs, planned_tangle, two_roads

ROADS, DEMAND = two_roads()
TOWN = Network(
    ["Mill", "Quay", "Mill", "Park"],
    ["Quay", "Yard", "Park", "Yard"],
    capacity=1,
    free_flow_time=[1, 1, 5, 5],
    b=0,
    no_through=["Quay"],
    zones={"west": "Mill", "east": "Yard", "dock": "Quay"},
    link_ids=[7, 8, 9, 10],
    coordinates={"Mill": (0, 0), "Quay": (1, 1), "Park": (1, -1), "Yard": (2, 0)},
).with_turns("Mill", "Park", "Yard", 2)
TRIP = Demand(["west"], ["east"], 1)


def test_a_new_road_keeps_closed_zones_turns_ids_and_coordinates():
    values = {"capacity": 1, "free_flow_time": 3, "b": 0, "coordinates": {"Ford": (1, 0)}}
    built = TOWN.with_links(["MILL", "Ford"], ["Ford", "Yard"], **values)
    assert [assign(each, TRIP).od_cost[0] for each in (TOWN, built)] == [12, 6]
    assert (built.no_through.tolist(), built.zones) == (["Quay"], TOWN.zones)
    assert built.turns.tolist() == [["Mill", "Park", "Yard"]]
    assert built.link_ids.tolist() == [7, 8, 9, 10, 11, 12]
    assert built.coordinates[built.node_index(["Ford", "Yard"])].tolist() == [[1, 0], [2, 0]]


def test_a_parallel_link_takes_the_turns_of_its_neighbour():
    wider = TOWN.with_links("Park", "Yard", capacity=1, free_flow_time=4, b=0)
    assert assign(wider, TRIP).od_cost[0] == 11


def test_a_zone_that_loses_its_links_for_a_while_stays_closed():
    cut = TOWN.without_links([0, 1])
    assert assign(cut.replace(crs=4326), TRIP).od_cost[0] == 12
    again = cut.with_links(["Mill", "Quay"], ["Quay", "Yard"], capacity=1, free_flow_time=1, b=0)
    assert assign(again, Demand(["west"] * 2, ["east", "dock"], 1)).od_cost.tolist() == [12, 1]
    assert TOWN.without_links(2).turn_penalty is None


def test_a_new_link_does_not_change_where_trucks_may_go():
    roads = ROADS.replace(allowed_uses=["auto", "walk"])
    built = roads.with_links(1, 2, capacity=1, free_flow_time=1)
    assert built.open_to("truck").tolist() == [*roads.open_to("truck"), True]


@given(st.integers(0, 10**6), st.booleans())
def test_removing_links_is_closing_them_and_adding_others_gives_the_least_costs(seed, zoned):
    network, classes = planned_tangle(seed, zoned=zoned)
    rng, car = np.random.default_rng(seed), classes["car"].replace(allowed=None)
    gone = rng.random(60) < 0.3
    fewer = network.without_links(np.flatnonzero(gone))
    closed = network.replace(free_flow_time=np.where(gone, np.inf, network.free_flow_time))
    first, second = (assign(each, car, 1e-12, skip_unroutable=True) for each in (fewer, closed))
    np.testing.assert_allclose(first.od_cost, second.od_cost, rtol=1e-5)
    assert first.objective == pytest.approx(second.objective, rel=1e-10)
    assert not second.flow[gone].any()

    ends = rng.choice([*network.node_ids, -99, 30], (2, 8))
    more = fewer.with_links(*ends, capacity=3, free_flow_time=rng.uniform(0, 2, 8))
    result = assign(more, car, skip_unroutable=True)
    cost = class_costs(more, car.replace(allowed=np.ones(more.num_links)), result.flow)
    np.testing.assert_allclose(result.skim(), least_costs(more, result.zones, cost), atol=1e-12)
    assert (more.zones, more.no_through.tolist()) == (network.zones, network.no_through.tolist())


def test_a_new_road_has_derivatives():
    def flow(time):
        built = ROADS.without_links(1).with_links(1, 2, capacity=1, free_flow_time=time, b=0)
        return equilibrium_flow(built, DEMAND)[0]

    assert jax.value_and_grad(flow)(25.0) == pytest.approx((15, 1))


def test_an_infinite_time_closes_a_road_also_when_traced():
    def state(time):
        found = equilibrium(ROADS.replace(free_flow_time=time), DEMAND)
        return found.od_cost[0], found.flow

    (cost, flow), slope = jax.value_and_grad(state, has_aux=True)(np.array([10, np.inf]))
    assert (cost, flow.tolist(), slope.tolist()) == (40, [30, 0], [4, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: ROADS.without_links([2]), "`indices` must be positions from 0 to 1"),
        (lambda: ROADS.without_links([True, False]), "must be positions"),
        (lambda: ROADS.without_links([0, 1]), "at least one link"),
        (lambda: ROADS.with_links(1, 3, capacity=0, free_flow_time=1), "1 to 3 has capacity 0"),
        (lambda: ROADS.with_links(1, 3, capacity=1, free_flow_time=1, link_ids=[5]), "no ids"),
    ],
)
def test_bad_changes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        change()


def test_a_frame_is_read_back():
    network = planned_tangle(0)[0].replace(link_ids=range(60), allowed_uses=["bus", ""] * 30)
    frame = network.to_frame()
    assert frame.capacity.tolist() == network.capacity.tolist()
    assert (
        read_network(frame.query("capacity > 0"), 0.2)
        .to_frame()
        .equals(frame.query("capacity > 0").reset_index(drop=True))
    )


def test_a_comparison_matches_links_across_networks():
    after = ROADS.without_links(0).with_links([1, 3], [3, 2], capacity=1, free_flow_time=15, b=0)
    table = compare(assign(ROADS, DEMAND, 1e-13), assign(after, DEMAND, 1e-13))
    assert table.status.tolist() == ["removed", "kept", "added", "added"]
    assert table.to_node.tolist() == [2, 2, 3, 2]
    np.testing.assert_allclose(table.flow_change, [-50 / 3, 20 - 40 / 3, 10, 10])
    np.testing.assert_allclose(table.cost_change, [np.nan, 10 / 3, np.nan, np.nan])
    with pytest.raises(TypeError, match="two results of `assign`, not Network"):
        compare(ROADS, after)


def test_a_map_shows_the_change_on_every_link(tmp_path):
    network, demand = generate_city(8)
    before = assign(network, demand)
    after = assign(network.without_links(before.flow[:100].argmax()), demand)
    [lines] = plot_difference(before, after, tmp_path / "change.png").collections
    assert sorted(lines.get_array()) == sorted(compare(before, after).flow_change)
    assert (tmp_path / "change.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="needs coordinates"):
        plot_difference(*[assign(ROADS, DEMAND)] * 2)
