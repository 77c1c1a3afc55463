import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import nmjax.traffic
from nmjax.commands.traffic import add_assign_arguments, run_assign, run_demo

# Two routes of cost 10 + v / 10 and 15 + v / 20: 200 trips split evenly, at a cost of 20.
ROADS = """\
Roads of the town;;;;;
From;To;Capacity;Time (min);B;Power
Mill;Quay;100;10;1;1
Mill;Café;150;7,5;1;1
Café;Quay;1;7,5;0;1
"""


@pytest.fixture
def assign(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("roads.csv").write_text(ROADS, encoding="utf-8")
    Path("trips.csv").write_text("from,to,trips\nMill,Quay,200\n")
    Path("lost.csv").write_text("from,to,trips\nMill,Quay,200\nQuay,Mill,7\n")
    Path("nodes.csv").write_text("node,x,y\nMill,0,0\nQuay,2,0\nCafé,1,1\n", encoding="utf-8")

    def run(line):
        parser = argparse.ArgumentParser()
        add_assign_arguments(parser)
        return run_assign(parser.parse_args(line.split())), *capsys.readouterr()

    return run


def flows():
    return pd.read_csv("flows.csv").flow.tolist()


def test_a_solve_writes_flows_and_a_map(assign):
    code, out, err = assign(
        "roads.csv trips.csv --gap 1e-12 --out flows.csv --nodes nodes.csv --map map.svg"
    )
    assert (code, err) == (0, "")
    assert flows() == pytest.approx([100, 100, 100])
    assert "Total cost:   4000\n" in out
    assert "<svg" in Path("map.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("trips.csv --system-optimum", [250 / 3, 350 / 3, 350 / 3]),
        ("lost.csv --two-way", [100, 100, 100, 7, 0, 0]),
        ("own.csv --column trips=PM --closed-zones", [200, 0, 1]),
    ],
)
def test_options_reach_the_model(assign, options, expected):
    Path("own.csv").write_text("o,d,PM\nMill,Quay,200\nCafé,Quay,1\n", encoding="utf-8")
    assert assign(f"roads.csv {options} --gap 1e-12 --out flows.csv --quiet") == (0, "", "")
    assert flows() == pytest.approx(expected)


def test_trips_with_no_route_are_an_error_unless_skipped(assign):
    code, _, err = assign("roads.csv lost.csv --out flows.csv")
    assert code == 2
    assert "('Quay', 'Mill')" in err
    assert "--skip-unroutable" in err
    assert not Path("flows.csv").exists()

    code, _, err = assign("roads.csv lost.csv --skipped skipped.csv")
    assert (code, err) == (0, "nmjax: warning: Skipped 7 trips with no route: ('Quay', 'Mill').\n")
    assert Path("skipped.csv").read_text() == 'origin,destination,trips\n"Quay","Mill",7.0\n'


def test_a_missed_gap_exits_with_1_and_keeps_the_flows(assign):
    code, _, err = assign("roads.csv trips.csv --max-rounds 0 --out flows.csv")
    assert code == 1
    assert err.endswith("Raise --max-rounds.\n")
    assert flows() == [200, 0, 0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nowhere.csv trips.csv", "nowhere.csv: No such file"),
        ("trips.csv roads.csv", "right order"),
        ("roads.csv stray.csv", "stray.csv does not fit roads.csv. The network has no node 'Mil'"),
        ("roads.csv trips.csv --gap -1", "--gap must be"),
        ("roads.csv trips.csv --column speed=x", "--column FIELD=NAME"),
        ("roads.csv trips.csv --out trips.csv", "already uses that file"),
        ("roads.csv trips.csv --out no/flows.csv", "not a writable folder"),
        ("roads.csv trips.csv --out flows.csv --out flows.tntp", "TNTP numbers its nodes"),
        ("roads.csv trips.csv --out flows.csv --map map.png", "with --nodes"),
    ],
)
def test_bad_input_exits_with_2_and_changes_no_file(assign, tmp_path, line, message):
    Path("stray.csv").write_text("from,to,trips\nMil,Quay,1\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, _, err = assign(line)
    assert code == 2
    assert err.startswith("nmjax: error: ")
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_interrupt_exits_with_130(assign, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(nmjax.traffic, "assign", interrupt)
    assert assign("roads.csv trips.csv --quiet") == (130, "", "nmjax: error: Interrupted.\n")


def test_a_map_without_matplotlib_names_the_extra(assign, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, _, err = assign("roads.csv trips.csv --nodes nodes.csv --map map.png")
    assert code == 3
    assert "[plot]" in err


def test_the_module_loads_without_the_extra_and_then_names_it():
    script = (
        "import sys; sys.modules['numba'] = None\n"
        "from nmjax.commands.traffic import run_demo\n"
        "assert 'nmjax.traffic' not in sys.modules\n"
        "sys.exit(run_demo())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 3
    assert "pip install" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_demo_solves_a_congested_city_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_demo() == 0
    out = capsys.readouterr().out
    assert "over capacity" in out
    assert "(0 over capacity)" not in out
    assert not list(tmp_path.iterdir())
