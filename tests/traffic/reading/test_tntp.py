import numpy as np
import pytest

from nmjax.traffic import Demand, ReadError, assign, read_demand, read_network
from tests.support import road_files as files
from tests.support.road_files import NET_TNTP, TRIPS_TNTP, links_of, pairs_of, published_file, save

HEADER = NET_TNTP.splitlines()[6]


@pytest.mark.parametrize(
    "text",
    [
        NET_TNTP.replace("\t;", ""),
        NET_TNTP.replace("\t;", ";"),
        NET_TNTP.replace(HEADER, ""),
        NET_TNTP.replace(HEADER, "~ Init node Term node Capacity Length Free Flow Time (min) B"),
        NET_TNTP.replace("\t3\t", "\t3.00000\t").replace("\t1800", "\t1.8e+003"),
        NET_TNTP.replace("\t;", "\t; ~ a remark, with 1 number"),
        NET_TNTP.replace("\t", " \t \t"),
        NET_TNTP.replace("\t50\t", "\t\t"),
        NET_TNTP.replace("<END OF METADATA>", '<SCENARIO> "Build"'),
        NET_TNTP.replace("toll\tlink_type", "critical_speed\tlanes").replace("50\t0", "50\t19"),
        NET_TNTP[NET_TNTP.index("~") :],
    ],
    ids=range(11),
)
def test_oddities_of_network_files(tmp_path, text):
    assert links_of(read_network(save(tmp_path, text))) == files.LINKS


def test_a_header_in_another_order_is_followed(tmp_path):
    text = NET_TNTP.replace("capacity\tlength", "length\tcapacity").replace("900\t0", "900\t8")
    assert read_network(save(tmp_path, text)).length.tolist() == files.LINKS["capacity"]


def test_factors_come_from_the_caller_or_else_the_header(tmp_path):
    tolled = NET_TNTP.replace("50\t0", "50\t25")
    path = save(tmp_path, f"<TOLL FACTOR> 0.02\n<DISTANCE FACTOR> 0.04\n{tolled}")
    network = read_network(path)
    assert (network.toll_factor, network.distance_factor, network.toll[0]) == (0.02, 0.04, 25)
    network = read_network(path, 0, 1)
    assert (network.toll_factor, network.distance_factor) == (0, 1)
    with pytest.warns(UserWarning, match="has tolls.*`toll_factor`"):
        assert read_network(save(tmp_path, tolled)).toll_factor == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NET_TNTP.replace("\t6.5", "\t-inf"), "line 8: .*free_flow_time.*inf"),
        (NET_TNTP.replace("\t7.25", "\t"), "line 11: free_flow_time is empty"),
        (NET_TNTP.replace("\t7.25", ""), "line 11: .* has 9 values instead of 10"),
        (NET_TNTP.replace("\t2400", "\t0"), "line 11: the link from 3 to 2 has capacity 0"),
        (NET_TNTP.replace("\t40\t2", "\t40.5\t2"), "line 10: the node id '40.5'"),
        (NET_TNTP[: NET_TNTP.index("\t3\t2\t")], "line 4: .* is 4, but the file has 3.*cut short"),
        (NET_TNTP[:-20], "line 11: .*cut short"),
        (NET_TNTP.replace("NODES> 4", "NODES> 4000000000000"), "line 2: .*limit is 10,000,000"),
        (NET_TNTP.replace("LINKS> 4", "LINKS> 1e99"), "line 4: .*limit is 10,000,000"),
        (NET_TNTP.replace("LINKS> 4", "LINKS> -4"), "line 4: .*not a whole number from 0 up"),
        (NET_TNTP + "<FIRST THRU NODE> 1\n", "line 12: .*another value on line 3"),
        (TRIPS_TNTP, "is a trips file, not a network file"),
    ],
    ids=range(12),
)
def test_broken_network_files(tmp_path, text, message):
    with pytest.raises(ReadError, match=f"input.csv,? {message}"):
        read_network(save(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        TRIPS_TNTP.replace(" : ", ":").replace(";    ", ";"),
        TRIPS_TNTP.replace("Origin 3", "Origin 2\n\n~ Origin 9\n Origin\t3.0"),
        TRIPS_TNTP.replace("1820.5", "1.82e+003"),
        TRIPS_TNTP.replace("320.5;\n", "320.5"),
        TRIPS_TNTP[TRIPS_TNTP.index("Origin") :],
    ],
    ids=range(5),
)
def test_oddities_of_trips_files(tmp_path, text):
    assert pairs_of(read_demand(save(tmp_path, text))) == files.PAIRS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIPS_TNTP.replace("2 : 1500", "2 1500"), "line 6: .*not `Origin N` followed by"),
        (TRIPS_TNTP.replace("320.5", "many"), "line 9: trips is 'many'"),
        (TRIPS_TNTP.replace("320.5", "-320.5"), "line 9: the pair from 3 to 2 has trips -320.5"),
        (TRIPS_TNTP.replace("Origin 1", ""), "line 6: .*before the first line `Origin N`"),
        (TRIPS_TNTP.replace("ZONES> 2", "ZONES> 2000000000"), "line 1: .*limit"),
        (TRIPS_TNTP[: TRIPS_TNTP.index("Origin 3")], "line 2: .*add up to 1500.*cut short"),
        (NET_TNTP, "is a network file, not a trips file"),
    ],
    ids=range(7),
)
def test_broken_trips_files(tmp_path, text, message):
    with pytest.raises(ReadError, match=f"input.csv,? {message}"):
        read_demand(save(tmp_path, text))


def test_trips_beyond_the_declared_total_are_kept_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2: .*add up to 1830.5"):
        assert read_demand(save(tmp_path, TRIPS_TNTP + "1 : 10;")).num_pairs == 3


@pytest.mark.parametrize(
    ("text", "read", "values", "expected"),
    [
        (NET_TNTP, read_network, links_of, files.LINKS),
        (TRIPS_TNTP, read_demand, pairs_of, files.PAIRS),
    ],
    ids=["network", "trips"],
)
def test_a_file_cut_anywhere_is_refused_or_has_lost_nothing(tmp_path, text, read, values, expected):
    for end in range(len(text)):
        try:
            result = read(save(tmp_path, text[:end]))
        except ReadError:
            continue
        assert values(result) == expected, text[:end]


@pytest.mark.parametrize(
    "text",
    [
        "1 0 0\n2 2.5 0\n3 1 -0.5\n40 2 1\n",
        "Node \tX \tY \t;\n1 \t0 \t \t0 \t;\n2\t2.5\t0\t;\n3\t1\t-0.5\t;\n40\t2\t1\t;\n",
        "Node Y X ;\n1 0 0 ;\n2 0 2.5 ;\n3 -0.5 1 ;\n40 1 2 ;\n",
    ],
    ids=range(3),
)
def test_node_files(tmp_path, text):
    network = read_network(save(tmp_path, NET_TNTP), nodes=save(tmp_path, text, "nodes.tntp"))
    assert network.coordinates.tolist() == files.POINTS


@pytest.mark.parametrize(
    ("stem", "closed"),
    [
        ("Braess-Example/Braess", 0),
        ("SiouxFalls/SiouxFalls", 0),
        ("Anaheim/Anaheim", 38),
        ("Winnipeg/Winnipeg", 147),
        ("Barcelona/Barcelona", 110),
        ("Terrassa-Asymmetric/Terrassa-Asym", 55),
        ("Berlin-Center/berlin-center", 865),
        ("Sydney/Sydney", 3264),
    ],
)
def test_published_networks_agree_with_numpy(stem, closed):
    path = published_file(f"{stem}_net.tntp")
    network = read_network(path)
    expected = np.loadtxt(path, comments=("~", "<"), usecols=range(7)).T
    np.testing.assert_array_equal(list(links_of(network).values()), [*expected, 0 * expected[0]])
    assert np.count_nonzero(~network.through) == closed


@pytest.mark.parametrize(
    ("stem", "total"),
    [
        ("Chicago-Sketch/ChicagoSketch", 1260907.44),
        ("Terrassa-Asymmetric/Terrassa-Asym", 2.52257e7),
        ("Munich/munich", 2264377.3),
    ],
)
def test_published_trips_add_up(stem, total):
    demand = read_demand(published_file(f"{stem}_trips.tntp"))
    assert demand.trips.sum() == pytest.approx(total, rel=3e-6)


def test_an_infinite_time_closes_a_link(tmp_path):
    network = read_network(save(tmp_path, NET_TNTP.replace("\t7.25", "\tinf")))
    assert network.open_to("car").tolist() == [True, True, True, False]


def test_munich_is_read_with_its_closed_links():
    with pytest.warns(UserWarning, match="a capacity of 0 closes the link"):
        network = read_network(published_file("Munich/munich_net.tntp"))
    assert np.count_nonzero(~network.open_to("car")) == 97 + 19


def test_a_multiplier_scales_the_trips_and_factors_stay_with_them(tmp_path):
    tags = "<DEMAND MULTIPLIER> 0.5\n<DISTANCE FACTOR> 2.0\n"
    demand = read_demand(save(tmp_path, tags + TRIPS_TNTP))
    assert pairs_of(demand) == [(1, 2, 750), (3, 2, 160.25)]
    assert (demand.toll_factor, demand.distance_factor) == (None, 2)
    network = read_network(save(tmp_path, NET_TNTP))
    expected = assign(network.replace(distance_factor=2), Demand([1, 3], [2, 2], demand.trips))
    assert assign(network, demand).objective == expected.objective


def test_headers_that_run_together_give_way_to_the_standard_order(tmp_path):
    text = NET_TNTP.replace(HEADER, "~ i j u L t0 a b um to ty" + HEADER[1:].replace("_", " "))
    assert links_of(read_network(save(tmp_path, text))) == files.LINKS


def test_a_capacity_that_the_original_header_calls_per_lane_gets_a_warning(tmp_path):
    path = save(tmp_path, f"<ORIGINAL HEADER>~\tfrom\tto\tcapacity (per lane)\n{NET_TNTP}")
    with pytest.warns(UserWarning, match="per lane.*`capacity_per_lane=False`"):
        read_network(path)
    assert links_of(read_network(path, capacity_per_lane=False)) == files.LINKS
