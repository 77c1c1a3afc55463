import csv
import gzip
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from nmjax.traffic import Network, write_flows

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
    with pytest.raises(ValueError, match=r"ends in \.csv or \.tntp"):
        write_flows(tmp_path / "flows.xlsx", roads(1, 2, 3), RESULT)
    with pytest.raises(ValueError, match="TNTP numbers its nodes"):
        write_flows(tmp_path / "flows.tntp", roads(*"abc"), RESULT)
    with pytest.raises(ValueError, match="the network has 2 links"):
        write_flows(tmp_path / "flows.csv", roads(1, 2, 3), SimpleNamespace(flow=[1], cost=[1]))
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, data):
        path.write_text("half")
        raise OSError("No space left on device")

    path = tmp_path / "flows.csv"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        write_flows(path, roads(1, 2, 3), RESULT)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
