import io

import numpy as np
import pandas as pd
import pytest

from nmjax.traffic import ReadError, read_demand, read_network
from tests.support import road_files as files
from tests.support.road_files import NET_CSV, links_of, pairs_of, save

HEADER, ROWS = NET_CSV.split("\n", 1)
TRIPS = "origin,destination,trips\n"
ROADS = "from,to,capacity,time"


@pytest.fixture
def demand_in(tmp_path):
    return lambda text, **options: pairs_of(read_demand(save(tmp_path, text), **options))


@pytest.fixture
def network_in(tmp_path):
    return lambda text, **options: read_network(save(tmp_path, text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "A node,B node,Capacity (veh/h),Length [km],Free-flow time (min),Alpha,Beta\n" + ROWS,
        "from_node_id,to_node_id,cap,distance_km,time_min,bpr_alpha,bpr_beta\n" + ROWS,
        '"Source","Target","Capacity\n(veh/h)",miles,t0,B,Power\n' + ROWS,
        f"{HEADER},way_id,Remarks\n" + ROWS.replace("\n", ',99,"new, wide\nroad"\n'),
        f"{HEADER}\n-,-,veh/h,km,min,-,-\n{ROWS}",
        f"{NET_CSV}Total,,17100.5,6.125,,,\n\nSource: survey of 2031\n",
        NET_CSV.replace("\n40,", f"\n{HEADER}\n#9,9,1,1,1,1,1\n40,"),
        NET_CSV.replace("\n3,", "\n3.00000,").replace("12000.5", '"12,000.50"'),
        "".join(f",,{line}\n" for line in NET_CSV.splitlines()),
        "sep=,\n" + NET_CSV.replace("900,0,", "900,,"),
    ],
    ids=range(10),
)
def test_tables_as_people_lay_them_out(network_in, text):
    assert links_of(network_in(text)) == files.LINKS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NET_CSV.replace("capacity", "Kap"), "line 1: there is no column 'capacity'.*'Kap'"),
        (NET_CSV.replace("length", "alpha"), "line 1: the columns 'alpha' and 'b' could both be b"),
        (ROWS, "line 1: .*no row names the columns"),
        (files.TRIPS_CSV, "line 1: this is a demand table, not a network table"),
        (NET_CSV.replace("6.5", "6,5"), "line 2: .*more cells than the header's 7"),
        (NET_CSV[:-10], "line 5: .*5 of the header's 7 cells"),
        (NET_CSV + "\n3 1 100 1 1 1 1\n", "line 7: .*1 of the header's 7 cells"),
        (NET_CSV.replace("900", "#DIV/0!"), "line 4: capacity is '#DIV/0!'"),
        (NET_CSV.replace("\n40,", "\n#REF!,"), "line 4: a node id is missing"),
        (NET_CSV.replace("\n40,", "\nNA,"), "line 4: a node id is missing"),
        (NET_CSV.replace("\n40,", "\n,"), "line 4: a node id is empty"),
        (NET_CSV.replace("\n40,", "\n1.23457E+11,"), "line 4: .*lost its last digits"),
        (NET_CSV.replace("0.5,2.5", ",2.5"), "line 3: b is empty"),
        (f'{HEADER},note\n1,2,1,1,1,1,1,"open\n{ROWS}', "line 2: a quotation mark is left open"),
        (f"{ROADS}\nA,B,1,1\nB,a,1,1\n", "line 2: is 'A' the node 'a' of line 3"),
        (f"link,{ROADS}\n#1,A,B,1,1\n", "line 2: is '#1' a label, or a comment"),
        (f'{ROADS}\nA,B,"1,500",1\n', "line 2: capacity '1,500' could be 1.5 or 1500"),
        (HEADER, "has 0 links"),
    ],
    ids=range(18),
)
def test_broken_and_ambiguous_tables(network_in, text, message):
    with pytest.raises(ReadError, match=f"input.csv,? {message}"):
        network_in(text)


def test_own_column_names(network_in):
    text = "A;B;Kapazität;Zeit\n1;2;900;3\n"
    names = {"from_node": "a", "to_node": "B", "capacity": "Kapazität", "free_flow_time": "Zeit"}
    network = network_in(text, columns=names)
    assert (network.capacity[0], network.free_flow_time[0], network.b[0]) == (900, 3, 0.15)
    with pytest.raises(ValueError, match="'Zeit' is not one of the fields"):
        network_in(text, columns={"Zeit": "free_flow_time"})
    with pytest.raises(ReadError, match="no column 'Maut'"):
        network_in(text, columns=names | {"toll": "Maut"})


def test_likely_slips_are_pointed_out(network_in, demand_in):
    with pytest.warns(UserWarning, match="'Powerr' is not used"):
        network_in(NET_CSV.replace("power", "Powerr"))
    with pytest.warns(UserWarning, match="line 4: 'Harbor' is on this row only.*'Harbour'"):
        network_in(f"{ROADS}\nMill,Harbour,1,1\nHarbour,Mill,1,1\nMill,Harbor,1,1\n")
    network_in(f"{ROADS}\nTerminal A,Terminal B,1,1\nTerminal A,Terminal C,1,1\n")
    with pytest.warns(UserWarning, match="line 4: this pair is also on line 2"):
        assert len(demand_in(TRIPS + "A,B,1\nB,A,1\nA,B,2\n")) == 3


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.500", "2,5"], {}, [1500, 2.5]),
        (["1.500", "2.5"], {}, [1.5, 2.5]),
        (["1,500", "0.125"], {}, [1500, 0.125]),
        (["1,500", "1234,567"], {}, [1.5, 1234.567]),
        (["1.500", "1.234.567"], {}, [1500, 1234567]),
        (["1\xa0500,25", "1'500", "€ 2", "1,5E+03"], {}, [1500.25, 1500, 2, 1500]),
        (["1.500", "2.5"], {"decimal": ","}, [1500, 2.5]),
        (["1,500"], {"decimal": ","}, [1.5]),
        (["1.500"], {}, None),
        (["1,500"], {}, None),
        (["1,500", "2.5", "2,5"], {}, None),
    ],
)
def test_the_decimal_mark_is_proven_or_asked_for(demand_in, cells, options, expected):
    text = "o;d;trips\n" + "".join(f"1;{row};{cell}\n" for row, cell in enumerate(cells))
    if expected is None:
        with pytest.raises(ReadError, match=r"line 2: .*could be 1.5 or 1500.*`decimal`"):
            demand_in(text, **options)
    else:
        assert [trips for *_, trips in demand_in(text, **options)] == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["9007199254740993", "-1", "0", "1e+05"], [9007199254740993, -1, 0, 100000]),
        (["007", "12"], ["007", "12"]),
        (["1.1", "1.10", "2E1"], ["1.1", "1.10", "2E1"]),
        (["99999999999999999999", "1"], ["99999999999999999999", "1"]),
        (["OLD TOWN", " Old Town", "Old\xa0Town", "Old Town"], ["Old Town"] * 4),
        (["Caf\xe9", "Cafe\u0301", '"Mill, North"'], ["Caf\xe9", "Caf\xe9", "Mill, North"]),
    ],
)
def test_ids_are_kept(network_in, cells, expected):
    rows = "".join(f"{cell},5,1,1\n" for cell in cells)
    assert network_in(f"{ROADS}\n{rows}").from_node.tolist() == expected


def test_two_way_roads_add_their_links_back_at_the_end(network_in):
    text = f"{ROADS},Two-way?\nA,B,1,1,yes\nB,C,2,1,No\nC,A,3,1,TRUE\n"
    network = network_in(text)
    assert ("".join(network.from_node), "".join(network.to_node)) == ("ABCBA", "BCAAC")
    assert network.capacity.tolist() == [1, 2, 3, 1, 3]
    assert network_in(text.replace("Two-way", "oneway")).capacity.tolist() == [1, 2, 3, 2]
    assert network_in(text, two_way=True).num_links == 6
    assert network_in(text, two_way=False).num_links == 3
    with pytest.raises(ReadError, match=r"line 2: .*its reverse on line 5"):
        network_in(text + "B,A,1,1,yes\n")
    with pytest.raises(ReadError, match="line 3: two_way is 'maybe'"):
        network_in(text.replace("No", "maybe"))


def test_node_tables(tmp_path, network_in):
    def read(text):
        return network_in(f"{ROADS}\nMill,Quay,1,1\n", nodes=save(tmp_path, text, "nodes.csv"))

    network = read("Place;Lat;Lon;Through\nQUAY;43,5;11,25;no\nElsewhere;0;0;\n")
    np.testing.assert_array_equal(network.coordinates, [[np.nan] * 2, [11.25, 43.5]])
    assert network.through.tolist() == [True, False]
    assert read("node,through\nMill,0\n").coordinates is None
    with pytest.warns(UserWarning, match="line 3: The network has no node 'Key'"):
        read("node,through\nMill,yes\nKey,no\n")
    with pytest.raises(ReadError, match="the node 'Mill' comes again"):
        read("node,x,y\nMill,0,0\nMill,1,0\n")
    with pytest.raises(ReadError, match="lists none of the network's nodes"):
        read("node,x,y\n1,0,0\n")
    with pytest.raises(ReadError, match="needs the columns x and y"):
        read("node,x\nMill,0\n")


@pytest.mark.parametrize(
    "text",
    [
        "from \\ to,Mill,Quay\nMill,-,2\nQuay,3,\n",
        "Peak hour;;;\n;To;;\nFrom;MILL;QUAY;Total\nMill;0;2;2\nQuay;3;0;3\nTotal;3;2;5\n",
        ",,Quay,Mill\n,Mill,2,0\n,Quay,0,3\n",
        "Origin,Mill,Quay,Notes\nMill,0,2,checked\nQuay,3,0,\n",
    ],
)
def test_matrices(demand_in, text):
    assert demand_in(text) == [("Mill", "Quay", 2), ("Quay", "Mill", 3)]


def test_a_matrix_need_not_be_square(demand_in):
    assert demand_in(",7,8\n1,2,0\n") == [(1, 7, 2)]
    assert demand_in(",1,2\n1,x,5\nTotal,0,5\n") == [(1, 2, 5)]
    with pytest.warns(UserWarning, match="line 2: the matrix ends after 1 of its 2 zones"):
        demand_in(",1,2\n1,0,5\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("to \\ from,A,B\nA,0,1\nB,1,0\n", "line 1: .*rows are destinations"),
        (",A,B\nA,0,1\nB,lots,0\n", "line 3, column 'A': trips is 'lots'"),
        (",A,B\nA,0,1\nB,-1,0\n", "line 3, column 'A': the pair from 'B' to 'A'"),
        (",A,B\nA,0,1\nA,1,0\n", "line 3: the matrix has a second row for 'A'"),
        (",A,B\nA,0,1\nB,1\n", "line 3: .*cut short"),
        ("1,2,100\n2,1,50\n", "line 1: .*no row names the columns"),
        ("origin,destination,AM peak\n1,2,3\n", "line 1: there is no column 'trips'"),
        (NET_CSV, "line 1: this is a network table, not a demand table"),
        (NET_CSV.replace("length", "volume"), "line 1: this is a network table"),
        (TRIPS + "A,B,\n", "line 2: trips is empty"),
    ],
    ids=range(10),
)
def test_broken_and_ambiguous_demand(demand_in, text, message):
    with pytest.raises(ReadError, match=f"input.csv, {message}"):
        demand_in(text)


def test_a_table_keeps_its_rows_and_may_have_none(demand_in):
    assert demand_in(TRIPS + "2,1,0\n1,1,5\n") == [(2, 1, 0), (1, 1, 5)]
    assert demand_in(TRIPS) == []


@pytest.mark.parametrize("odd_row", ["", "# remark\n", " , ,\n", TRIPS, '"1",1,1\n'])
def test_long_files_keep_their_rows_and_line_numbers(demand_in, odd_row):
    pairs = [(row, row + 1, row / 4) for row in range(20_000)]
    rows = [",".join(map(str, pair)) + "\n" for pair in pairs]
    text = TRIPS + "".join([*rows[:9000], odd_row, *rows[9000:]])
    assert [pair for pair in demand_in(text) if pair != (1, 1, 1)] == pairs
    with pytest.raises(ReadError, match=f"line {15_002 + bool(odd_row)}: .*trips -1"):
        demand_in(text.replace("15001,3750.0", "15001,-1"))
    with pytest.raises(ReadError, match=f"line {15_002 + bool(odd_row)}: .*2 of the header's 3"):
        demand_in(text.replace("15001,3750.0\n", "15001\n3750.0,"))


def test_data_frames_and_dicts():
    frame, nodes = (pd.read_csv(io.StringIO(text)) for text in (NET_CSV, files.NODES_CSV))
    for table in (frame, frame.astype(str), frame.astype(float), frame.convert_dtypes()):
        assert links_of(read_network(table)) == files.LINKS
    assert links_of(read_network(files.LINKS)) == files.LINKS
    assert read_network(frame, nodes=nodes).coordinates.tolist() == files.POINTS
    assert read_network(frame.assign(two_way=[True, False, False, False])).num_links == 5
    trips = {"From": ["007", 8], "To": ["Mill", "Quay"], "Trips": [1, 2.5]}
    assert pairs_of(read_demand(trips)) == [("007", "Mill", 1), ("8", "Quay", 2.5)]
    with pytest.raises(ReadError, match=r"row 1 \(counting from 0\): a node id is empty"):
        read_demand(pd.DataFrame(trips | {"To": ["Mill", None]}))
    with pytest.raises(ReadError, match=r"row 2 .*capacity is empty"):
        read_network(frame.replace(900, np.nan))
    with pytest.raises(TypeError, match="a path, a data frame or a dict of columns, not list"):
        read_demand([1, 2, 3])
