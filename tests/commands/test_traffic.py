import argparse
import json
import math
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pandas as pd
import pytest

import nmjax.traffic
from nmjax.cli import main
from nmjax.commands.traffic import add_assign_arguments, run_assign, run_demo
from tests.support.road_files import save_all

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
    Path("two.csv").write_text("from,to,cars,lorries\nMill,Quay,150,20\n")
    save_all(
        Path("town"),
        link="link_id,from_node_id,to_node_id,lanes,capacity,length,free_speed,vdf_alpha\n"
        "a,1,2,2,900,1,60,0\nb,2,3,1,900,2,60,0\nc,1,3,1,900,4,60,0\n",
        node="node_id,zone_id,x_coord,y_coord\n1,7,0,0\n2,,1,0\n3,8,1,1\n",
        demand="o_zone_id,d_zone_id,volume\n7,8,100\n",
    )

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


def test_a_project_is_explained_and_gives_every_kind_of_file(assign):
    code, out, err = assign(
        "town --out flows.csv --out flows.geojson --skims skims.omx --turn-flows turns.csv"
    )
    assert (code, err) == (0, "")
    for meaning in "'capacity' is per lane", "lengths in mi and speeds in mph", "2 zones":
        assert meaning in out
    assert pd.read_csv("flows.csv").set_index("link_id").flow.to_dict() == {
        "a": 100,
        "b": 100,
        "c": 0,
    }
    assert len(json.loads(Path("flows.geojson").read_text())["features"]) == 3
    assert pd.read_csv("turns.csv").to_numpy().tolist() == [[1, 2, 3, 100, "a", "b"]]
    with h5py.File("skims.omx") as file:
        assert (file["lookup/zone"][()].tolist(), file["data/time"][0, 1]) == ([7, 8], 3)

    Path("bans.csv").write_text("from,via,to,penalty\n1,2,3,ban\n")
    assert assign("town --turns bans.csv --ban-u-turns --out flows.csv --quiet") == (0, "", "")
    assert flows() == [0, 0, 100]


@pytest.mark.parametrize("files", ["two.csv --classes", "cars=cars.csv lorries.csv"])
def test_classes_come_from_columns_or_from_files(assign, files):
    Path("cars.csv").write_text("from,to,trips\nMill,Quay,150\n")
    Path("lorries.csv").write_text("from,to,trips\nMill,Quay,20\n")
    code, out, _ = assign(f"roads.csv {files} --class lorries:pce=2.5 --gap 1e-12 --out flows.csv")
    assert code == 0
    assert "class 'lorries': pce 2.5" in out
    first = pd.read_csv("flows.csv").iloc[0]
    assert [first.flow, first.flow_cars, first.flow_lorries] == pytest.approx([100, 75, 10])


def test_select_link_gives_its_flows_and_its_pairs(assign):
    code, out, _ = assign(
        "roads.csv two.csv --classes --class lorries:pce=2.5 --gap 1e-12 --select-link mill,Café "
        "--out flows.csv --select-out users.csv"
    )
    assert (code, "85 trips of 2 pairs use the selected links" in out) == (0, True)
    assert pd.read_csv("flows.csv").select_link_flow.tolist() == pytest.approx([0, 100, 100])
    assert pd.read_csv("users.csv").trips.tolist() == pytest.approx([75, 10])
    assert "100 trips of 1 pairs" in assign("town --select-link b --select-link c")[1]
    assert "no link is 'Quay,Mill'" in assign("roads.csv trips.csv --select-link Quay,Mill")[2]


def test_a_scenario_with_elastic_demand_is_compared_with_its_base(assign):
    Path("cut.csv").write_text(ROADS[: ROADS.index("Mill;Café")])
    code, out, err = assign(
        "cut.csv trips.csv --base roads.csv --elasticity -1 --gap 1e-12 --nodes nodes.csv "
        "--compare change.csv --compare change.svg --demand-out made.csv"
    )
    made = 42500**0.5 - 50  # It solves q (10 + q / 10) = 200 * 20.
    assert (code, err, f"Trips made: {made:.8g}" in out) == (0, "", True)
    assert pd.read_csv("made.csv").trips[0] == pytest.approx(made)
    assert pd.read_csv("change.csv").flow_change.tolist() == pytest.approx([made - 100, -100, -100])
    assert "<svg" in Path("change.svg").read_text(encoding="utf-8")
    assign("cut.csv trips.csv --class car:elasticity=-1 --base-cost 20 --gap 1e-12 --out flows.csv")
    assert flows() == pytest.approx([made])


@pytest.mark.parametrize("routes", ["", "--congested-routes"])
def test_logit_route_choice(assign, routes):
    assert assign(f"town --logit 2 {routes} --out flows.csv")[0] == 0
    assert flows()[2] == pytest.approx(100 / (1 + math.exp(2)))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--elasticity -1", "--elasticity needs --base or --base-cost"),
        ("--compare change.csv", "--compare needs --base"),
        ("--select-out users.csv", "--select-out needs --select-link"),
        ("--logit 0", "--logit is a dispersion"),
        ("--base lost.csv", "this is a demand table"),
    ],
)
def test_a_flag_without_what_it_needs_is_refused(assign, flags, message):
    code, _, err = assign(f"roads.csv trips.csv {flags}")
    assert (code, message in err) == (2, True)


def test_another_delay_function(assign):
    Path("road.csv").write_text("from,to,capacity,time\nMill,Quay,200,10\n")
    assert assign("road.csv trips.csv --delay-function conical --out flows.csv")[0] == 0
    assert pd.read_csv("flows.csv").cost[0] == pytest.approx(20)  # Twice the time, at capacity.


def test_trips_are_fitted_to_counts(assign):
    Path("counts.csv").write_text("from,to,count\nMill,Quay,120\n")
    code, out, _ = assign(
        "roads.csv trips.csv --counts counts.csv --count-error 1e-3 --demand-out fit.csv"
    )
    assert code == 0
    assert "before: root mean square error 20," in out
    assert pd.read_csv("fit.csv").trips[0] == pytest.approx(260, rel=1e-3)


def test_empty_cells_are_filled_on_request(assign):
    Path("gaps.csv").write_text(ROADS.replace("150;", ";"), encoding="utf-8")
    assert "--default FIELD=VALUE" in assign("gaps.csv trips.csv")[2]
    assert "not 1.0 for 'width'" in assign("gaps.csv trips.csv --default width=1")[2]
    assert assign("gaps.csv trips.csv --default capacity=150 --out flows.csv")[0] == 0
    assert flows() == pytest.approx([100, 100, 100])


def test_files_may_follow_flags(assign):
    assert main(["assign", "roads.csv", "--out", "flows.csv", "trips.csv"]) == 0
    assert flows() == pytest.approx([100, 100, 100], rel=1e-4)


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
        ("roads.csv trips.csv --column tempo=x", "--column FIELD=NAME"),
        ("roads.csv trips.csv --out trips.csv", "already uses that file"),
        ("roads.csv trips.csv --out no/flows.csv", "not a writable folder"),
        ("roads.csv trips.csv --out flows.csv --out flows.tntp", "TNTP numbers its nodes"),
        ("roads.csv trips.csv --out flows.csv --map map.png", "with --nodes"),
        ("roads.csv", "needs a file of trips"),
        ("roads.csv trips.csv --skims skims.xlsx", "ends in .csv or .omx"),
        ("roads.csv trips.csv --out flows.geojson", "with --nodes"),
        (
            "roads.csv two.csv",
            "Choose one with --matrix cars, or take each as a vehicle class with --classes",
        ),
        ("roads.csv trips.csv --class bus:pce=2", "no trips called 'bus'"),
        ("roads.csv trips.csv --prior-error 1", "--prior-error needs --counts"),
        ("town --out town/link.csv", "already uses that file"),
        ("town --demand-out town/demand.csv", "already uses that file"),
    ],
)
def test_bad_input_exits_with_2_and_changes_no_file(assign, tmp_path, line, message):
    Path("stray.csv").write_text("from,to,trips\nMil,Quay,1\n")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    code, _, err = assign(line)
    assert code == 2
    assert err.startswith("nmjax: error: ")
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_an_interrupt_exits_with_130(assign, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(nmjax.traffic, "assign", interrupt)
    assert assign("roads.csv trips.csv --quiet") == (130, "", "nmjax: error: Interrupted.\n")


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Needs Linux's /proc")
@pytest.mark.parametrize("library", ["jaxlib", "llvmlite"])
def test_so_does_one_while_the_command_starts(assign, library):
    Path("flows.csv").write_text("old")
    command = [
        sys.executable,
        "-m",
        "nmjax",
        "assign",
        "roads.csv",
        "trips.csv",
        "--out",
        "flows.csv",
    ]
    # A process inherits an ignored SIGINT, as from a background job, but not a handled one.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, earlier)
        while (
            process.poll() is None and library not in Path(f"/proc/{process.pid}/maps").read_text()
        ):
            time.sleep(0.005)
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == "\nnmjax: error: Interrupted.\n"
    assert (process.returncode, Path("flows.csv").read_text()) == (130, "old")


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


def test_a_column_that_gives_a_class_is_not_reported_as_unused(assign, capsys):
    main(["assign", "roads.csv", "two.csv", "--classes"])
    assert "Not used" not in "".join(capsys.readouterr())
    main(["assign", "roads.csv", "two.csv", "--matrix", "lorries"])
    assert "Not used: 'cars'." in "".join(capsys.readouterr())
