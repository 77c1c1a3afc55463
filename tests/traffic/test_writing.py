import csv
import errno
import gzip
import json
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest

from nmjax.traffic import (
    Demand,
    Network,
    VehicleClass,
    assign,
    read_classes,
    write_demand,
    write_flows,
    write_skims,
    write_turns,
)
from nmjax.traffic.writing.files import write_text
from tests.support.road_files import pairs_of

RESULT = SimpleNamespace(flow=np.array([1 / 3, 50]), cost=np.array([2.5, 1e-20]))


def roads(a, b, c):
    return Network([a, b], [b, c], capacity=[10, 0], free_flow_time=1, b=[0.15, 0])


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ",")])
def test_csv_keeps_ids_and_every_digit(tmp_path, separator, decimal):
    path = tmp_path / "flows.csv"
    write_flows(path, roads('Łódź; "A", B', "two\nlines", "Mill"), RESULT, decimal=decimal)
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file, delimiter=separator)
    assert header == ["from_node", "to_node", "flow", "cost", "volume_capacity_ratio"]
    assert [row[:2] for row in rows] == [['Łódź; "A", B', "two\nlines"], ["two\nlines", "Mill"]]
    numbers = [[float(cell.replace(decimal, ".")) for cell in row[2:]] for row in rows]
    assert numbers == [[1 / 3, 2.5, 1 / 3 / 10], [50, 1e-20, 0]]
    assert rows[0][3] == f"2{decimal}5"
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")


def test_names_never_become_formulas(tmp_path):
    write_flows(tmp_path / "flows.csv", roads("=1+1", "@home", " -2"), RESULT)
    table = pd.read_csv(tmp_path / "flows.csv")
    assert [*table.from_node, table.to_node[1]] == ["'=1+1", "'@home", "' -2"]


def test_tntp_flows_plain_and_compressed(tmp_path):
    expected = f"From\tTo\tVolume\tCost\n-1\t{2**60}\t{1 / 3}\t2.5\n{2**60}\t3\t50.0\t1e-20\n"
    for name in ("flows.tntp", "flows.TNTP.gz"):
        write_flows(tmp_path / name, roads(-1, 2**60, 3), RESULT)
    assert (tmp_path / "flows.tntp").read_text() == expected
    assert gzip.decompress((tmp_path / "flows.TNTP.gz").read_bytes()).decode() == expected


def test_what_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"ends in \.csv, \.tntp or \.geojson"):
        write_flows(tmp_path / "flows.xlsx", roads(1, 2, 3), RESULT)
    with pytest.raises(ValueError, match="TNTP numbers its nodes"):
        write_flows(tmp_path / "flows.tntp", roads(*"abc"), RESULT)
    with pytest.raises(ValueError, match="the network has 2 links"):
        write_flows(tmp_path / "flows.csv", roads(1, 2, 3), SimpleNamespace(flow=[1], cost=[1]))
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_named_and_leaves_the_old_file(tmp_path):
    def half():
        yield "half"
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "flows.csv"
    path.write_text("old")
    with pytest.raises(OSError, match=r"No space.*/flows\.csv"):
        write_text(path, half())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.fixture(scope="module")
def town():
    network = Network(
        [1, 2], [2, 3], capacity=10, free_flow_time=[1, 2], b=0, length=[10, 20], toll=[0, 3],
        toll_factor=2, link_ids=["007", "=A1"], coordinates={1: (5, 50), 2: (6, 51)},
    )  # fmt: skip
    classes = {"car": Demand([1], [3], 4), "HGV, big": VehicleClass(Demand([2], [3], 1), pce=2)}
    return network, classes, assign(network, classes)


def test_flows_and_turns_go_out_under_their_own_ids(tmp_path, town):
    network, _, result = town
    write_flows(tmp_path / "flows.csv", network, result)
    table = pd.read_csv(tmp_path / "flows.csv", dtype={"link_id": str})
    assert table.iloc[:, 5:].to_dict("list") == {
        "link_id": ["007", "'=A1"],
        "flow_car": [4, 4],
        "flow_HGV, big": [0, 1],
    }
    write_turns(tmp_path / "turns.csv", network, result)
    assert (tmp_path / "turns.csv").read_text().splitlines()[1:] == ['1,2,3,4.0,"007","\'=A1"']


def test_geojson_has_a_feature_for_each_link(tmp_path, town):
    network, _, result = town
    path = tmp_path / "flows.geojson"
    write_flows(path, network, result)
    first, second = json.loads(path.read_text())["features"]
    assert first["geometry"] == {"type": "LineString", "coordinates": [[5, 50], [6, 51]]}
    assert second["geometry"] is None
    assert (second["properties"]["link_id"], second["properties"]["flow"]) == ("=A1", 6)

    projected = network.replace(coordinates=1e5 * np.ones((3, 2)))
    with pytest.warns(UserWarning, match="not longitudes and latitudes"):
        write_flows(path, projected, result)
    write_flows(path, projected.replace(crs=3735), result)
    assert json.loads(path.read_text())["crs"]["properties"]["name"].endswith("EPSG::3735")
    with pytest.raises(ValueError, match="GeoJSON needs coordinates"):
        write_flows(path, network.replace(coordinates=None), result)


def test_skims_as_omx_and_as_csv(tmp_path, town):
    for name in "skims.omx", "skims.csv":
        write_skims(tmp_path / name, town[2])
    table = pd.read_csv(tmp_path / "skims.csv").set_index(["origin", "destination"])
    with h5py.File(tmp_path / "skims.omx") as file:
        assert (file.attrs["OMX_VERSION"], *file.attrs["SHAPE"]) == (b"0.2", 3, 3)
        assert file["lookup/zone"][()].tolist() == [1, 2, 3]
        for name, value in ("cost", 9), ("time", 3), ("distance", 30), ("toll", 3):
            matrix = file[f"data/car_{name}"]
            assert matrix.chunks
            assert (matrix[0, 2], matrix[2, 0]) == (value, np.inf)
            assert matrix[()].ravel().tolist() == table[f"car_{name}"].tolist()


@pytest.mark.parametrize("name", ["trips.omx", "trips.csv", "trips.csv.gz"])
@pytest.mark.parametrize("ids", [(1, 2**60), ("007", "Łódź")])
def test_demand_is_read_back(tmp_path, name, ids):
    classes = {"bus": Demand(ids, ids[::-1], [1 / 3, 2]), "car": Demand(ids[:1], ids[1:], 5)}
    write_demand(tmp_path / name, classes)
    read = read_classes(tmp_path / name)
    assert {n: pairs_of(c.demand) for n, c in read.items()} == {
        n: pairs_of(d) for n, d in classes.items()
    }
