"""Folders, databases, workbooks and OMX files, each a small one of our own."""

import json
import shutil
import sqlite3
import struct
import zipfile
from contextlib import closing

import h5py
import numpy as np
import openpyxl
import pytest

from nmjax.traffic import (
    Demand,
    ReadError,
    assign,
    read_classes,
    read_demand,
    read_network,
    read_project,
)
from nmjax.traffic.reading import delimited, errors, matrix, tntp
from tests.support import road_files as files
from tests.support.road_files import pairs_of, save, save_all

# The zones 1 and 2 are the nodes 10 and 20, while the nodes 1 and 2 lie between them.
TOWN = {
    "link": "link_id,from_node_id,to_node_id,directed,lanes,capacity,length,free_speed\n"
    "1 a,10,1,,1,3000,500,30\n1 b,1,2,,3,1000,2500,30\n007,2,20,,2,1500,1500.5,30\n",
    "node": "node_id,zone_id,x_coord,y_coord\n1,,0,0\n2,0,1,0\n10,1,-1,0\n20,2,2,0\n30,3,5,5\n",
    "demand": "o_zone_id,d_zone_id,volume\n1,2,3000\n",
    "config": "dataset_name,long_length,speed,crs\nTown,metre,kph,32619.0\n",
}
TOWN_COST = 9.001 * 1.15
SETTINGS = """\
agents:
  - {type: a, name: auto, vot: 30, pce: 1}
  - {type: t, name: truck, vot: 60, pce: 2}
demand_periods: [{period: AM}, {period: PM}]
demand_files:
  - {file_name: demand.csv, period: AM, agent_type: a}
  - {file_name: demand.csv, period: PM, agent_type: a}
  - {file_name: goods.csv, period: PM, agent_type: t}
"""


def check_town(network, demand):
    result = assign(network, demand)
    assert result.flow.tolist() == [3000] * 3
    assert result.od_cost[0] == pytest.approx(TOWN_COST)
    assert network.link_ids.tolist() == ["1 a", "1 b", "007"]


def save_omx(path, matrices, lookups=None, shape=None):
    with h5py.File(path, "w") as file:
        file.attrs["SHAPE"] = shape or np.shape(next(iter(matrices.values())))
        for group, arrays in ("data", matrices), ("lookup", lookups or {}):
            for name, array in arrays.items():
                file[f"{group}/{name}"] = array
    return path


def test_a_gmns_folder_plain_zipped_and_nested(tmp_path):
    folder = save_all(tmp_path / "town", **TOWN)
    network, demand = read_project(folder)
    assert isinstance(demand, Demand)
    assert (network.zones, network.crs) == ({1: [10], 2: [20], 3: []}, "EPSG:32619")
    check_town(network, demand)
    check_town(*read_project(shutil.make_archive(tmp_path / "flat", "zip", folder)))
    check_town(*read_project(shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "town")))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("_id", " ID").replace("speed", "Speed"),
        lambda text: "Exported on Monday\n\n" + text.replace(",,", ",NaN,"),
    ],
    ids=range(4),
)
def test_other_ways_of_saving_a_folder(tmp_path, saved):
    check_town(*read_project(save_all(tmp_path, **{k: saved(text) for k, text in TOWN.items()})))


def test_a_workbook_with_a_sheet_for_each_table(tmp_path):
    def value(cell):
        return (
            float(cell) if cell.replace(".", "").lstrip("-").isdigit() and cell != "007" else cell
        )

    book = openpyxl.Workbook()
    for name, text in TOWN.items():
        sheet = book.create_sheet(name.title())
        for line in ["A title, with a comma", *text.splitlines()]:
            sheet.append([value(cell) or None for cell in line.split(",")])
    path = tmp_path / "town.xlsx"
    book.save(path)
    check_town(*read_project(path))
    assert pairs_of(read_demand(path)) == pairs_of(read_demand(path / "Demand")) == [(1, 2, 3000)]
    book["Demand"]["C3"] = "=1000*3"
    book.save(path)
    with pytest.raises(ReadError, match="line 3: the formula in C3 has never been worked out"):
        read_demand(path)


def test_a_folder_of_tntp_files(tmp_path):
    save(tmp_path, files.NET_TNTP, "town_net.tntp")
    save(tmp_path, files.TRIPS_TNTP, "town_trips.tntp")
    network, demand = read_project(tmp_path)
    assert (files.links_of(network), pairs_of(demand)) == (files.LINKS, files.PAIRS)


def test_notes_about_the_nodes_in_a_tntp_folder_are_left_alone(tmp_path):
    save(tmp_path, files.NET_TNTP, "town_net.tntp")
    save(tmp_path, "Old ids and new ones\n17 -> 1\n", "Node-Conversion.txt")
    assert read_project(tmp_path)[0].coordinates is None
    save(tmp_path, files.NODES_CSV, "town_node.tntp")
    assert read_project(tmp_path)[0].coordinates.tolist() == files.POINTS


def test_nodes_as_geojson(tmp_path):
    features = [
        {"properties": {"id": node}, "geometry": {"type": "Point", "coordinates": point}}
        for node, point in zip([1, 2, 3, 40], files.POINTS, strict=True)
    ]
    path = save(tmp_path, json.dumps({"features": features}, indent=1), "nodes.geojson")
    assert read_network(files.LINKS, nodes=path).coordinates.tolist() == files.POINTS
    with pytest.raises(ReadError, match="not a GeoJSON collection"):
        read_network(files.LINKS, nodes=save(tmp_path, '{"type": "Topology"}'))


def test_a_workbook_keeps_its_numbers_beside_text_with_decimal_commas(tmp_path):
    book = openpyxl.Workbook()
    for row in ["o", "d", "trips"], [1, 2, 1.234], [2, 1, "2,5"], [1, 3, "1.234"]:
        book.active.append(row)
    book.save(tmp_path / "trips.xlsx")
    assert read_demand(tmp_path / "trips.xlsx", decimal=",").trips.tolist() == [1.234, 2.5, 1234]


def test_whether_namesakes_are_centroids_is_asked(tmp_path):
    link = "from_node_id,to_node_id,capacity,vdf_fftt\n1,3,9,1\n3,4,9,1\n4,2,9,1\n"
    node = "node_id,zone_id\n1,1\n2,2\n3,1\n4,2\n"
    folder = save_all(tmp_path, link=link, node=node, demand="o,d,trips\n1,2,1\n")
    with pytest.raises(ReadError, match=r"2 of 2 zones.*`centroids=True`.*`centroids=False`"):
        read_project(folder)
    assert assign(*read_project(folder, centroids=True)).flow.tolist() == [1, 1, 1]
    assert assign(*read_project(folder, centroids=False)).flow.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("settings.yml", "demand_periods: [{period: AM, time_period: 0700-0930}]"),
        ("settings.csv", "demand_period_starting_hours,demand_period_ending_hours\n7,9.5\n"),
    ],
)
def test_hourly_capacities_in_a_longer_period_are_asked_about(tmp_path, name, text):
    folder = save_all(tmp_path, link="from_node_id,to_node_id,capacity,vdf_fftt\n1,2,100,1\n")
    save(folder, text, name)
    with pytest.raises(ReadError, match=r"lasts 2.5 hours.*`period_hours=2.5`"):
        read_project(folder)
    assert read_project(folder, period_hours=2.5)[0].capacity[0] == 250


def test_where_a_class_that_no_link_names_may_go_is_asked(tmp_path):
    link = "from,to,capacity,time,b,allowed_uses\n1,2,9,1,0,auto\n1,2,9,2,0,bus\n"
    folder = save_all(tmp_path, link=link, demand="o,d,class,trips\n1,2,car,1\n1,2,coach,5\n")
    with pytest.raises(ReadError, match=r"not the class 'coach'.*`uses=\{'coach': 'car'\}`"):
        read_project(folder)
    assert assign(*read_project(folder, uses={"coach": "bus"})).flow.tolist() == [1, 5]


def test_no_route_passes_through_a_centroid_unless_all_nodes_are(tmp_path):
    tables = {
        "link": "from_node_id,to_node_id,capacity,vdf_fftt\n1,3,9,1\n3,2,9,1\n1,4,9,5\n4,2,9,5\n",
        "node": "node_id,zone_id\n1,1\n2,2\n3,3\n4,\n",
        "demand": "o_zone_id,d_zone_id,volume\n1,2,1\n",
    }
    folder = save_all(tmp_path, **tables)
    assert assign(*read_project(folder)).flow.tolist() == [0, 0, 1, 1]
    assert assign(*read_project(folder, closed_zones=False)).flow.tolist() == [1, 1, 0, 0]
    save_all(folder, node=tables["node"].replace("4,\n", "4,4\n"))
    assert assign(*read_project(folder)).flow.tolist() == [1, 1, 0, 0]
    save_all(folder, node="node_id,zone_id\n1,7\n2,8\n3,8\n4,7\n", demand="o,d,trips\n7,8,1\n")
    assert assign(*read_project(folder)).flow.tolist() == [1, 0, 0, 0]


def test_path4gmns_settings_give_classes_and_periods(tmp_path):
    folder = save_all(
        tmp_path,
        link="from_node_id,to_node_id,VDF_cap1,VDF_cap2,VDF_fftt1,VDF_fftt2,toll\n1,2,1,50,1,10,3\n",
        demand="o_zone_id,d_zone_id,volume\n1,2,30\n",
        goods="o_zone_id,d_zone_id,volume\n1,2,10\n",
    )
    save(folder, SETTINGS, "settings.yml")
    with pytest.raises(ReadError, match=r"periods 'AM', 'PM'. Choose one with `period`"):
        read_project(folder)
    result = assign(*read_project(folder, period="PM"))
    assert list(result.class_flow) == ["auto", "truck"]
    assert result.od_cost.tolist() == pytest.approx([11.5 + 6, 11.5 + 3])
    network, demand = read_project(folder, period="AM")
    assert (network.toll_factor, network.capacity[0], demand.num_pairs) == (2, 1, 1)
    save(folder, SETTINGS.replace("PM, agent_type: t", "pm, agent_type: t"), "settings.yml")
    assert list(read_project(folder, period="PM")[1]) == ["auto", "truck"]
    save(folder, SETTINGS.replace("PM, agent_type: t", "MP, agent_type: t"), "settings.yml")
    with pytest.raises(ReadError, match="demand for the period 'MP'"):
        read_project(folder, period="PM")


def test_groups_of_uses_and_tables_that_are_not_read(tmp_path):
    folder = save_all(
        tmp_path,
        link="from_node_id,to_node_id,capacity,vdf_fftt,allowed_uses\n1,2,1,1,motor\n1,2,1,1,bus\n",
        use_group='use_group,uses\nmotor,"light, bus"\nlight,"sov, hov2"\n',
        link_tod="link_id,time_day\n",
    )
    with pytest.warns(UserWarning, match=r"link_tod\.csv is not read"):
        read_project(folder)
    network, demand = read_project(folder, ignore=["link_tod.csv"])
    assert demand is None
    assert [network.open_to(use).tolist() for use in ("car", "bus")] == [
        [True, False],
        [True, True],
    ]


def test_movements_know_the_groups_too(tmp_path):
    folder = save_all(
        tmp_path,
        link="link_id,from_node_id,to_node_id,capacity,vdf_fftt\na,1,2,9,1\nb,2,3,9,1\n",
        use_group='use_group,uses\nmotor,"auto, bus"\n',
        turn_penalties="node_id,ib_link_id,ob_link_id,penalty,allowed_uses\n2,a,b,30,motor\n",
        demand="o,d,trips\n1,3,1e-9\n",
    )
    assert assign(*read_project(folder)).od_cost[0] == pytest.approx(2.5)


def test_classes_from_mode_types_or_use_definitions(tmp_path):
    folder = save_all(
        tmp_path,
        link="from_node_id,to_node_id,capacity,vdf_fftt,vdf_toll\n1,2,50,10,3\n",
        demand="o_zone_id,d_zone_id,volume\n1,2,30\n",
        demand_trk="o_zone_id,d_zone_id,volume\n1,2,10\n",
    )
    with pytest.warns(UserWarning, match=r"demand_trk\.csv is not read"):
        read_project(folder, toll_factor=0)
    modes = "mode_type,name,vot,pce,demand_file\nsov,SOV,30,1,demand.csv\ntrk,T,60,2,demand_trk.csv"
    result = assign(*read_project(save_all(folder, mode_type=modes)))
    assert result.od_cost.tolist() == pytest.approx([11.5 + 6, 11.5 + 3])
    (folder / "demand_trk.csv").unlink()
    with pytest.raises(ReadError, match=r"line 3: the project has no file 'demand_trk\.csv'"):
        read_project(folder)
    save_all(
        folder,
        use_definition="use,persons_per_vehicle,pce\nauto,1,1\ntruck,1,2\n",
        demand="o,d,cars,trucks\n1,2,30,10\n",
    )
    result = assign(*read_project(folder, toll_factor=0, ignore=["mode_type.csv"]))
    assert result.flow.tolist() == [50]


@pytest.fixture
def aequilibrae(tmp_path):
    def point(x, y):
        return struct.pack("<BBi4dBIddB", 0, 1, 4326, x, y, x, y, 0x7C, 1, x, y, 0xFE)

    tables = {
        "links (link_id, a_node, b_node, direction, distance, modes, speed_ab, speed_ba, "
        "travel_time_ab, capacity_ab, capacity_ba, lanes_ab, alpha)": [
            (1, 3, 1, 0, 1000, "cT", 20, 60, None, 10, 10, 2, 0),
            (2, 2, 3, -1, 1000, "cT", None, 30, None, None, 10, None, 0),
            (3, 1, 2, 1, 9000, "cT", 60, None, None, 10, None, 3, 0),
            (4, 1, 2, 0, 10, "w", None, None, None, None, None, None, None),
        ],
        "nodes (node_id, is_centroid, geometry)": [(n, n < 3, point(n, 50.5)) for n in (1, 2, 3)],
        "modes (mode_name, mode_id, pce, vot)": [
            ("car", "c", 0, 0),
            ("trucks", "T", 2.5, None),
            ("walk", "w", None, 0),
        ],
        "turn_restrictions (from_node, via_node, to_node, penalty, modes)": [(1, 3, 2, None, "T")],
    }
    folder = tmp_path / "project"
    (folder / "matrices").mkdir(parents=True)
    with closing(sqlite3.connect(folder / "project_database.sqlite")) as database, database:
        for table, rows in tables.items():
            database.execute(f"CREATE TABLE {table}")
            database.executemany(
                f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows
            )
    trips = {"car": [[0, 0], [4, 0]], "truck": [[0, 0], [2, 0]]}
    save_omx(folder / "matrices" / "peak.omx", trips, {"taz": [2, 1]})
    save_omx(folder / "matrices" / "skims.omx", {"time": np.ones((2, 2))})
    return folder


def test_an_aequilibrae_project(tmp_path, aequilibrae):
    archive = shutil.make_archive(tmp_path / "project", "zip", aequilibrae)
    for path in aequilibrae, archive, aequilibrae / "project_database.sqlite":
        network, classes = read_project(path)
        result = assign(network, classes)
        assert result.od_cost.tolist() == pytest.approx([3, 9])  # Trucks may not turn at 3.
        assert result.flow.tolist() == [0, 4, 5, 0, 4, 0]
        assert network.capacity[:3].tolist() == [10, 10, 10]
        assert (network.coordinates[2].tolist(), network.through.tolist()) == (
            [3, 50.5],
            [False, False, True],
        )
    assert pairs_of(read_project(archive, demand="peak", matrix="car")[1]) == [(1, 2, 4)]


def test_the_fixed_costs_of_aequilibrae_are_tolls_and_its_unit_of_time_is_asked(aequilibrae):
    with closing(sqlite3.connect(aequilibrae / "project_database.sqlite")) as database, database:
        database.executescript("""
            ALTER TABLE links ADD fixed_cost_ab; ALTER TABLE links ADD fixed_cost_ba;
            UPDATE links SET fixed_cost_ab = 70, fixed_cost_ba = 20 WHERE link_id = 1;
            UPDATE links SET travel_time_ab = 500 WHERE link_id = 3;
            UPDATE modes SET vot = 0.5;""")
    with pytest.raises(ReadError, match=r"some times come from speeds.*`time_unit`"):
        read_project(aequilibrae)
    result = assign(*read_project(aequilibrae, time_unit="s"))
    assert result.od_cost.tolist() == pytest.approx([180 + 20 / 0.5, 500])


def test_a_mode_is_one_letter_however_its_accent_is_stored(aequilibrae):
    with closing(sqlite3.connect(aequilibrae / "project_database.sqlite")) as database, database:
        database.execute("UPDATE modes SET mode_id = '\u00c9' WHERE mode_id = 'T'")
        for table in "links", "turn_restrictions":
            database.execute(f"UPDATE {table} SET modes = replace(modes, 'T', 'E\u0301')")
    assert assign(*read_project(aequilibrae)).flow.tolist() == [0, 4, 5, 0, 4, 0]


def add_dead_end(project, setting, u_turn):
    """Trucks could turn round in it. The tests' routes are those of AequilibraE 2.0."""
    with closing(sqlite3.connect(project / "project_database.sqlite")) as database, database:
        database.execute("INSERT INTO nodes VALUES (4, 0, NULL)")
        database.execute("INSERT INTO links VALUES (5,3,4,0,1000,'cT',60,60,NULL,9,9,1,0)")
        if setting:
            database.execute("CREATE TABLE about (infoname, infovalue)")
            database.execute("INSERT INTO about VALUES ('allow_uturns', ?)", [setting])
        if u_turn:
            database.execute("INSERT INTO turn_restrictions VALUES (3, 4, 3, ?, ?)", u_turn)


@pytest.mark.parametrize(
    ("setting", "u_turn", "costs"),
    [
        ("1", None, [3, 5]),
        ("0", None, [3, 9]),
        (None, None, [3, 9]),
        ("0", (0.5, "cT"), [3, 5.5]),
        ("0", (None, "c"), [3, 9]),
        ("1", (None, "c"), [3, 5]),
    ],
)
def test_a_u_turn_gets_round_a_ban_only_where_aequilibrae_allows_it(
    aequilibrae, setting, u_turn, costs
):
    add_dead_end(aequilibrae, setting, u_turn)
    assert assign(*read_project(aequilibrae)).od_cost.tolist() == pytest.approx(costs)


def test_a_penalty_opens_a_u_turn_to_its_own_modes_only(aequilibrae):
    add_dead_end(aequilibrae, "0", (0.5, "c"))
    with pytest.warns(UserWarning, match="for some modes only"):
        assert assign(*read_project(aequilibrae)).od_cost.tolist() == pytest.approx([3, 9])


def test_broken_projects(tmp_path, aequilibrae):
    database = aequilibrae / "project_database.sqlite"
    database.write_bytes(database.read_bytes()[:5000])
    with pytest.raises(ReadError, match="may be cut short"):
        read_project(aequilibrae)
    with pytest.raises(ReadError, match=r"no link\.csv"):
        read_project(aequilibrae / "matrices")
    save_all(tmp_path / "town", **TOWN | {"config": "long_length,speed\nfurlong,mph\n"})
    with pytest.raises(ReadError, match="several projects"):
        read_project(tmp_path)
    with pytest.raises(ReadError, match="long_length is 'furlong'"):
        read_project(tmp_path / "town")


def test_omx_matrices_and_lookups(tmp_path):
    trips = {"am": np.array([[0, 2], [3, -1]], np.int32), "pm": np.eye(2)}
    lookups = {"taz": [4071, 9], "district": [1, 1]}
    path = save_omx(tmp_path / "trips.omx", trips, lookups)
    with pytest.raises(ReadError, match="several sets of trips: 'am', 'pm'"):
        read_demand(path)
    with pytest.raises(ReadError, match="matrix 'am': the pair from 9 to 9 has trips -1"):
        read_demand(path, matrix="am")
    with h5py.File(path, "a") as file:
        file["data/am"].attrs["NA"] = -1
    assert pairs_of(read_classes(path)["am"].demand) == [(4071, 9, 2), (9, 4071, 3)]

    save_omx(path, {"pm": np.eye(2)}, lookups | {"name": np.array([b"Mill", b"Quay"])})
    with pytest.raises(ReadError, match="Choose with `lookup`"):
        read_demand(path)
    assert read_demand(path, lookup="name").origins.tolist() == ["Mill", "Quay"]
    with pytest.warns(UserWarning, match="no lookup, so its zones are taken to be 1 to 2"):
        assert read_demand(save_omx(path, {"pm": np.eye(2)})).origins.tolist() == [1, 2]
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ReadError, match="may be cut short"):
        read_demand(path)


class TestOversizedInputIsRefusedUnread:
    @pytest.mark.parametrize("declared", [(2, 2), (10**6, 10**6)])
    def test_an_omx_shape(self, tmp_path, declared):
        path = save_omx(tmp_path / "trips.omx", {}, shape=declared)
        with h5py.File(path, "a") as file:
            file.create_dataset("data/all", (10**6, 10**6), float, chunks=(1, 1000))
        with pytest.raises(ReadError, match=r"shape \(1000000, 1000000\)"):
            read_demand(path)

    def test_the_contents_of_a_zip_or_a_workbook(self, tmp_path, monkeypatch, aequilibrae):
        openpyxl.Workbook().save(tmp_path / "book.xlsx")
        archive = shutil.make_archive(tmp_path / "project", "zip", aequilibrae)
        monkeypatch.setattr(errors, "MAX_TEXT_BYTES", 3000)
        monkeypatch.delattr(zipfile.ZipFile, "open")
        for path in tmp_path / "book.xlsx", archive:
            with pytest.raises(ReadError, match="limit of 3,000 bytes"):
                read_project(path)

    @pytest.mark.parametrize(
        ("text", "module", "parser"),
        [
            ("origin,destination,trips\n" + "1,2,3\n" * 2000, delimited, "read_table"),
            ("Origin 1\n" + "2 : 3.5;\n" * 2000, tntp, "read_trips"),
            (
                "," + ",".join(map(str, range(60))) + ("\n1" + ",2.5" * 60) * 60,
                matrix,
                "read_matrix",
            ),
        ],
        ids=["table", "tntp", "matrix"],
    )
    def test_too_many_pairs(self, tmp_path, monkeypatch, text, module, parser):
        monkeypatch.setattr(errors, "MAX_PAIRS", 100)
        monkeypatch.delattr(module, parser)
        with pytest.raises(ReadError, match=r"limit (is|of) 100"):
            read_demand(save(tmp_path, text))
