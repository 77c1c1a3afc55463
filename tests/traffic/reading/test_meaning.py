"""No column that could change the result is ignored in silence."""

import logging

import numpy as np
import pytest

from nmjax.traffic import (
    Demand,
    Network,
    ReadError,
    assign,
    read_classes,
    read_counts,
    read_demand,
    read_network,
)
from tests.support.road_files import pairs_of, save

GMNS = "link_id,from_node_id,to_node_id"
ROADS = "from,to,capacity,time"
# From 1 to 3 by way of 2 takes 2, and round by 4 it takes 5.
BLOCK = f"{GMNS},capacity,vdf_fftt,vdf_alpha\na,1,2,9,1,0\nb,2,3,9,1,0\nc,2,4,9,2,0\nd,4,3,9,2,0\n"


@pytest.fixture
def network_in(tmp_path):
    return lambda text, **options: read_network(save(tmp_path, text), **options)


def ends(network):
    return list(zip(network.from_node.tolist(), network.to_node.tolist(), strict=True))


def cost(network, origin=1, destination=2, trips=1e-9):
    return assign(network, Demand([origin], [destination], trips)).od_cost[0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"{GMNS},directed,lanes,capacity,vdf_fftt\n1,1,2,1,4,500,10", {}),
        ("from,to,Capacity (vphpl),lanes,time\n1,2,500,4,10", {}),
        ("from,to,lane_capacity,NumLanes,time\n1,2,500,4,10", {}),
        (f"{ROADS},lanes\n1,2,500,10,4", {"capacity_per_lane": True}),
        (f"{GMNS},lanes,capacity,vdf_fftt\n1,1,2,4,2000,10", {"capacity_per_lane": False}),
        (f"{GMNS},lanes,capacity,vdf_fftt,vdf_cap\n1,1,2,4,100,10,2000", {}),
        (f"{GMNS},lanes,capacity,VDF_fftt1,VDF_cap1\n1,1,2,4,2000,10,2000", {}),
        (f"{GMNS},lanes,capacity,VDF_fftt1,VDF_cap1,VDF_alpha1\n1,1,2,4,500,10,,", {}),
        (f"{GMNS},lanes,capacity,vdf_fftt,vdf_plf\n1,1,2,4,1000,10,0.5", {}),
        (f"{GMNS},VDF_fftt1,VDF_cap1,VDF_fftt2,VDF_cap2\n1,1,2,1,1,10,2000", {"period": 2}),
        (f"{ROADS},period\n1,2,1,1,AM\n1,2,2000,10,PM", {"period": "pm"}),
        (f"{ROADS},b,alpha\n1,2,2000,10,0.15,.150", {}),
        ("A,B,DISTANCE,CAPACITY,FFT\n1,2,1.5,2000,10", {}),
        ("from,to,capacity,Length (ft),Speed (mph)\n1,2,2000,26400,30", {}),
        ("from,to,capacity,length_m,speed_kmh\n1,2,2000,5000,30", {}),
        (
            "from,to,capacity,length,speed\n1,2,2000,6,10",
            {"length_unit": "km", "speed_unit": "m/s"},
        ),
        (f"{GMNS},capacity,length,free_speed,vdf_fftt\n1,1,2,2000,5,30,", {}),
        (f"{GMNS},capacity,length,free_speed,from_biway\n1,1,2,2000,5000,30,1", {}),
        (
            "from,to,capacity,Length (km),Speed (km/h)\n1,2,,5,",
            {"defaults": {"capacity": 2000, "speed": 30}},
        ),
        (f"link_id,{ROADS}\n7,1,2,2000,10\nTotal,1,2,2000,10", {}),
        (f"{ROADS},period\n1,2,1,1,AM\n1,2,2000,10,\uff30M.", {"period": "pm"}),
    ],
    ids=range(21),
)
def test_one_road_in_many_dialects(network_in, text, options):
    network = network_in(text, **options)
    assert ends(network) == [(1, 2)]
    assert cost(network, trips=2000) == pytest.approx(11.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,capacity (per lane),time\n1,2,1,1", "per lane, but no column gives the lanes"),
        ("from,to,capacity,length,speed\n1,2,1,1,1", "`length_unit` and `speed_unit`"),
        ("from,to,capacity,speed\n1,2,1,1", "no column of lengths or of times"),
        (
            f"{GMNS},VDF_fftt1,VDF_fftt2,capacity\n1,1,2,1,1,1",
            "periods 1, 2. Choose one with `period=1`",
        ),
        (f"{ROADS},dir\n1,2,1,1,2", r"line 2: 'dir' is '2'.*`ignore=\['dir'\]`"),
        (
            "a_node,b_node,direction,capacity_ab,time\n1,2,0,1,1",
            "capacity is empty for this direction",
        ),
        (f"{ROADS},vdf\n1,2,1,1,fd10", "line 2: The delay function 'fd10'.*`delay_function`"),
        (f"{ROADS},vdf\n1,2,1,1,akcelik", "line 2: b is empty"),
        (f"{ROADS},toll,vdf_toll\n1,2,1,1,1,2", "'toll' and 'vdf_toll' could both be toll"),
        (f"{ROADS},toll_truck\n1,2,1,1,3", "'toll_truck' is not used.*`columns`.*`ignore="),
        (f"{ROADS},restricted_turn_nodes\n1,2,1,1,7", "line 2: .*'7', but no link leads there"),
        (f"{GMNS},capacity,length,free_speed\n1,1,2,1,900,30", "900 mi long.*`length_unit='ft'`"),
        (
            f"{GMNS},capacity,length,free_speed,from_biway\n1,1,2,1,0.4,30,1",
            "0.4 m long.*`length_u",
        ),
        (f"{GMNS},capacity,length,free_speed\n1,1,2,1,1,4400", "speed is 4,400.*`speed_unit`"),
        (f"{ROADS},distance,vdf,tau\n1,2,1,1,900,akcelik,1", "needs a length.*`columns`"),
    ],
    ids=range(15),
)
def test_what_cannot_be_honoured_is_refused_with_the_option_that_settles_it(
    network_in, text, message
):
    with pytest.raises(ReadError, match=message):
        network_in(text, toll_factor=1)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (f"{ROADS},lanes\n1,2,1,1,3", "'lanes' is not used", {"capacity_per_lane": False}),
        (f"{ROADS},preload\n1,2,1,1,300", "'preload' is not used", {"ignore": ["Preload"]}),
        (f"{ROADS},cap_PM\n1,2,1,1,300", "'cap_PM' is not used", {"ignore": ["cap_PM"]}),
        (f"{ROADS},No trucks\n1,2,1,1,yes", "'No trucks' is not used", {"ignore": "no trucks"}),
        (f"{ROADS},hgv_allowed\n1,2,1,1,0", "'hgv_allowed' is not", {"ignore": "hgv_allowed"}),
        (f"{ROADS},status\n1,2,1,1,planned", "'status' is not used", {"ignore": "status"}),
        (f"{ROADS},oneway,directed\n1,2,1,1,no,1", "'directed' says other", {"two_way": False}),
        (f"{ROADS},vdf_toll\n1,2,1,1,3", "has tolls.*`toll_factor`", {"toll_factor": 0}),
        (f"{ROADS},allowed_uses\n1,2,1,1,Pkw", "no link names cars", {"ignore": "allowed_uses"}),
        (f"{ROADS},Vorbelastung\n1,2,1,1,300", "'Vorbelastung' is not", {"ignore": "Vorbelastung"}),
        (f"{ROADS},t0\n1,2,1,1,300", "'time' is not used", {"ignore": "time"}),
        (f"{GMNS},capacity,length,free_speed\n1,1,2,,1,30", "capacity is empty.*1999", None),
    ],
    ids=range(12),
)
def test_what_is_doubtful_gets_a_warning(network_in, text, message, options):
    with pytest.warns(UserWarning, match=message):
        network_in(text)
    if options:
        network_in(text, **options)


def test_lengths_are_held_against_coordinates_in_degrees(network_in):
    rows = "".join(f"{node},{node},{node + 1},1,111,30\n" for node in range(12))
    nodes = {"node": range(13), "x": [0] * 13, "y": np.arange(13) / 1000}
    text = f"{GMNS},capacity,length,free_speed\n{rows}"
    with pytest.warns(UserWarning, match="111 ft long, though its ends are 111 m apart.*'yd'|'m'"):
        network_in(text, nodes=nodes, length_unit="ft")
    network_in(text, nodes=nodes, length_unit="m")


def test_the_akcelik_delay_of_aequilibrae_has_its_values(network_in):
    network = network_in(
        f"{ROADS},length,alpha,tau\n1,2,1000,3,7,0.25,0.8", delay_function="akcelik"
    )
    costs = [cost(network, trips=trips) for trips in (500, 1000, 1500)]
    assert costs == pytest.approx([3.00069972, 3.04949747, 4.75209749])  # From AequilibraE 2.0.


def test_directions(network_in):
    network = network_in(
        "ID,Dir,from,to,AB_Cap,BA_Cap,time\n7,0,1,2,10,20,3\n8,-1,2,3,,40,3\n9,1,3,4,50,,3\n"
    )
    assert ends(network) == [(1, 2), (3, 2), (3, 4), (2, 1)]
    assert (network.capacity.tolist(), network.link_ids.tolist()) == (
        [10, 40, 50, 20],
        [7, 8, 9, 7],
    )
    parallel = "a_node,b_node,direction,capacity,time\n2,1,0,9,5\n1,2,0,9,7\n"
    assert cost(network_in(parallel)) == pytest.approx(5)
    assert network_in(parallel, two_way=False).num_links == 2
    words = f"{ROADS},direction\n1,2,1,1,NB\n2,3,1,1,Inbound\n3,4,1,1,Two-way\n4,5,1,1,reverse\n"
    assert ends(network_in(words)) == [(1, 2), (2, 3), (3, 4), (5, 4), (4, 3)]
    directed = (
        f"{GMNS},directed,dir_flag,capacity,time\n1,1,2,,-1,1,1\n2,2,3,TRUE,0,1,1\n3,3,4,0,1,1,1\n"
    )
    assert ends(network_in(directed)) == [(1, 2), (2, 3), (3, 4), (4, 3)]


@pytest.mark.parametrize(
    ("column", "footpath", "road"),
    [
        ("allowed_uses", '"WALK, BIKE"', "ALL"),
        ("allowed_uses", "walk", "bike;auto"),
        ("modes", "wb", "tc"),
    ],
)
def test_cars_keep_off_footpaths(network_in, column, footpath, road):
    network = network_in(
        f"{ROADS},{column}\n1,2,9,5,{footpath}\n1,2,9,9,{road}\n1,2,,,{footpath}\n"
    )
    assert cost(network) == pytest.approx(9)
    assert network.open_to("walk")[0]


@pytest.mark.parametrize(
    ("lists", "use", "expected"),
    [
        (["auto", ""], "trucks", [False, True]),
        (["auto", "all"], "business", [True, True]),
        (["auto", "walk"], "trucks", [True, False]),
        (["auto", "hov2", "sov"], "hov2", [True, True, False]),
    ],
)
def test_who_goes_where_cars_do(network_in, lists, use, expected):
    rows = "".join(f"1,2,9,5,{uses}\n" for uses in lists)
    assert network_in(f"{ROADS},allowed_uses\n{rows}").open_to(use).tolist() == expected


def test_times_in_seconds_stay_so(network_in):
    links = "from,to,capacity,Time (s),Length (km),Speed (km/h)\n1,2,9,30,,\n2,3,9,,1,60\n"
    for header, penalty in ("Delay (s)", 15), ("penalty_min", 0.25), ("penalty", 15):
        turns = {"from": [1], "via": [2], "to": [3], header: [penalty]}
        assert cost(network_in(links, turns=turns), 1, 3) == pytest.approx(105)


def test_other_tables_point_out_their_unused_columns_too(network_in):
    turn, count = {"from": [1], "via": [2], "to": [3]}, {"link_id": ["a"], "count": [5]}
    with pytest.warns(UserWarning, match="'TAZ' is not used"):
        network_in(BLOCK, nodes={"node": [1, 3], "through": [0, 0], "TAZ": [3, 1]})
    with pytest.warns(UserWarning, match="'allowed' is not used"):
        network_in(BLOCK, turns=turn | {"penalty": [0], "allowed": ["no"]})
    with pytest.warns(UserWarning, match="'upper_bound_flag' is not used"):
        read_counts(count | {"upper_bound_flag": [1]}, network_in(BLOCK))
    pair = {"origin": [1], "destination": [2], "trips": [5]}
    with pytest.warns(UserWarning, match=r"'Lkw' is not used.*`ignore=\['Lkw'\]`"):
        read_demand(pair | {"Lkw": [2]})
    read_demand(pair | {"Year": [2030], "distance_km": [4], "mood": ["good"], "factor": [1]})


def test_tolls_and_delay_functions_are_honoured(network_in):
    tolled = network_in(
        f"{GMNS},capacity,vdf_fftt,toll,vdf_toll\n1,1,2,9,5,,10\n2,1,2,9,9,,0\n", toll_factor=1
    )
    assert cost(tolled) == pytest.approx(9)
    mixed = network_in(f"{ROADS},VDF,alpha,beta\n1,2,9,5,Conical,4,\n1,2,9,5,,0.5,2\n")
    assert (mixed.delay_function.tolist(), mixed.power.tolist()) == (["conical", "bpr"], [7 / 6, 2])
    refitted = network_in(f"{ROADS},alpha,beta\n1,2,9,5,0.15,4\n", delay_function="conical", b=2)
    assert refitted.power.tolist() == [1.5]


@pytest.mark.parametrize(
    ("turns", "options", "expected"),
    [
        ("from_node,via_node,to_node,penalty\n1,2,3,0.5\n", {}, 2.5),
        ("From;Via;To;Delay (s)\n1;2;3;90\n", {}, 3.5),
        ("from,via,to,penalty\n1,2,3,inf\n", {}, 5),
        ("from,via,to,banned\n1,2,3,yes\n1,2,4,no\n", {}, 5),
        ("from,via,to,penalty,allowed_uses\n1,2,3,0,bus\n", {}, 5),
        ("node_id,ib_link_id,ob_link_id,penalty\n2,a,b,60\n2,a,b,30\n2,a,c,\n", {}, 2.5),
        ("node_id,ib_link_id,ob_link_id,allowed_uses\n2,a,b,bike\n2,a,b,bus\n", {}, 5),
        ("node_id,ib_link_id,ob_link_id\n2,a,c\n", {}, 2),
        ("node_id,ib_link_id,ob_link_id\n2,a,c\n", {"ban_unlisted_turns": True}, 5),
        ("node_id,ib_link_id,ob_link_id\n", {}, 2),
    ],
    ids=range(10),
)
def test_turn_tables(tmp_path, network_in, turns, options, expected):
    network = network_in(BLOCK, turns=save(tmp_path, turns, "turns.csv"), **options)
    assert cost(network, 1, 3) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("turns", "message"),
    [
        ("from,via,to,penalty\n1,2,3,-1\n", "line 2: .*For a ban, write inf"),
        ("from,via,to,penalty\n1,2,3,\n", "line 2: penalty is empty"),
        ("from,via,to,penalty\n1,2,3,1\n1,4,3,1\n", "line 3: .*needs a link from 1 to 4"),
        (
            "node_id,ib_link_id,ob_link_id,penalty\n2,a,d,5\n",
            "line 2: no link 'a' leads into a link 'd'",
        ),
    ],
    ids=range(4),
)
def test_broken_turn_tables(tmp_path, network_in, turns, message):
    with pytest.raises(ReadError, match=message):
        network_in(BLOCK, turns=save(tmp_path, turns, "turns.csv"))


@pytest.mark.parametrize("column", ["restricted_turn_nodes", "restricted_turn_nodes_p1"])
def test_restricted_turn_nodes_force_the_detour(network_in, column):
    text = BLOCK.replace("vdf_alpha", f"vdf_alpha,{column}").replace(
        "a,1,2,9,1,0", "a,1,2,9,1,0,3;"
    )
    assert cost(network_in(text), 1, 3) == 5


@pytest.mark.parametrize(
    "text",
    [
        "origin,destination,cars,trucks\n1,2,100,40\n",
        "origin,destination,cars,trucks,trip_length\n1,2,100,40,7\n",
        "origin,destination,class,trips\n1,2,cars,100\n1,2,trucks,40\n",
    ],
    ids=range(3),
)
def test_a_second_set_of_trips_is_a_class_or_an_error(tmp_path, text):
    path = save(tmp_path, text)
    with pytest.raises(
        ReadError, match=r"'cars', 'trucks'. Choose one with `matrix='cars'`.*`read_classes`"
    ):
        read_demand(path)
    assert pairs_of(read_demand(path, matrix="Trucks")) == [(1, 2, 40)]
    classes = read_classes(path, pce={"trucks": 2})
    assert [(each.pce, *each.demand.trips) for each in classes.values()] == [(1, 100), (2, 40)]


def test_a_class_is_one_however_it_is_typed():
    table = {"o": [1, 2, 3], "d": [4] * 3, "class": ["Van", "van.", "bus"], "trips": [1] * 3}
    assert {n: c.demand.num_pairs for n, c in read_classes(table).items()} == {"Van": 2, "bus": 1}


def test_periods_of_demand_do_not_add_up_in_silence(tmp_path):
    path = save(tmp_path, "o_zone_id,d_zone_id,period,volume\n1,2,AM,100\n1,2,PM,40\n2,1,PM,\n")
    with pytest.raises(ReadError, match=r"periods 'AM', 'PM'. Choose one with `period`"):
        read_demand(path)
    assert pairs_of(read_demand(path, period="PM")) == [(1, 2, 40), (2, 1, 0)]


def test_counts_name_links_by_nodes_or_ids():
    network = Network([1, 2, 1], [2, 1, 2], capacity=1, free_flow_time=1, link_ids=[7, 7, 8])
    both = {"from": [1, 2], "to": [2, 1], "link_id": [8, 7], "count": [5, 6]}
    np.testing.assert_array_equal(read_counts(both, network), [np.nan, 6, 5])
    np.testing.assert_array_equal(read_counts({"link_id": [8], "count": [5]}, network)[2], 5)
    with pytest.raises(ReadError, match=r"row 0 .*has 2 such links"):
        read_counts({"link_id": [7], "count": [5]}, network)
    with pytest.raises(ReadError, match="has no such links"):
        read_counts({"from": [3], "to": [1], "count": [5]}, network)


def test_the_meaning_is_logged(network_in, caplog):
    with caplog.at_level(logging.INFO, "nmjax.traffic"):
        network_in("A node,B node,cap,time,speed,street\n1,2,1,1,50,High\n")
    assert (
        "capacity is 'cap', free_flow_time is 'time'. Not used: 'speed', 'street'." in caplog.text
    )
