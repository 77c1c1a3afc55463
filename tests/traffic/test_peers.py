"""Other programs' sample files give those programs' answers."""

import h5py
import numpy as np
import pandas as pd
import pytest

from nmjax.traffic import ReadError, assign, read_classes, read_demand, read_network, read_project
from tests.support.road_files import planners_file
from tests.support.traffic import check_equilibrium, published, times


def sioux_falls(**options):
    return read_network(planners_file("aequilibrae/sioux_falls_links.csv"), 0, **options)


def test_two_corridors():
    flow = assign(*read_project(planners_file("path4gmns/Two_Corridor")), 1e-12).flow
    np.testing.assert_allclose(flow[[0, 2]], [5447.85, 1552.15], atol=0.005)


def test_anaheim_has_its_reference_volumes():
    folder = planners_file("gmns_plus/Anaheim")
    flow = assign(*read_project(folder), 1e-12).flow
    np.testing.assert_allclose(
        flow, pd.read_csv(folder / "link.csv").ref_volume, rtol=0, atol=0.006
    )


def test_lima_is_assigned_and_its_feet_are_noticed():
    with pytest.raises(ReadError, match="`centroids=True`"):
        read_project(planners_file("gmns/Lima"))
    with pytest.warns(UserWarning, match="`length_unit='ft'`"):
        read_project(planners_file("gmns/Lima"), centroids=True)
    network, demand = read_project(planners_file("gmns/Lima"), length_unit="ft", centroids=True)
    assert (network.num_links, demand.trips.sum()) == (6095, 32041)
    assert network.free_flow_time[0] == pytest.approx(277 / 5280 / 25 * 60)
    check_equilibrium(network, demand, assign(network, demand, 1e-10), 1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "roads"), [("Arlington_Signals", 10), ("Freeway_Interchange", 12)]
)
def test_examples_with_movements_are_read(name, roads):
    network, _ = read_project(planners_file(f"gmns/{name}"))
    assert network.open_to("car").sum() == roads
    assert len(network.turns) > 10


def test_the_tags_of_tap_b():
    half = read_demand(planners_file("tap-b/SiouxFalls_trips2.txt"))
    assert assign(published("SiouxFalls")[0], half, 1e-12).objective == pytest.approx(
        1673021.5132, abs=1e-3
    )
    far = read_demand(planners_file("tap-b/Anaheim2_trips2.tntp"))
    assert assign(published("Anaheim")[0], far, 1e-12).objective == pytest.approx(
        756299360.98, abs=0.01
    )
    braess = read_network(planners_file("tap-b/Braess_net.txt"))
    trips = read_demand(planners_file("tap-b/Braess_trips.txt"))
    assert assign(braess, trips, 1e-12).objective == pytest.approx(386)


def test_two_classes_of_tap_b():
    network, own = published("Anaheim")
    classes = {"own": own, "far": read_demand(planners_file("tap-b/Anaheim2_trips2.tntp"))}
    result = assign(network, classes, 1e-13)
    # TAP-B stopped at a gap of 2e-8.
    assert 0 <= 757602711.67 + 0.005 - result.objective <= 2e-8 * result.total_cost
    lines = planners_file("peer_answers/tapb_anaheim_two_classes.txt").read_text().splitlines()
    theirs = np.array([line.split()[1:] for line in lines[1 : 1 + network.num_links]], float)
    np.testing.assert_allclose(result.class_flow["far"], theirs[:, 3], atol=1)
    # Delays are monotone, so this distance from the equilibrium is at most the excess cost.
    distance = (times(network, theirs[:, 0]) - result.time) @ (theirs[:, 0] - result.flow)
    assert distance <= 2e-8 * result.total_cost


@pytest.mark.parametrize(("name", "total"), [("three_classes", 26623083), ("conical", 17807485)])
def test_the_answers_of_aequilibrae(name, total):
    if name == "conical":
        network = sioux_falls(delay_function="conical", b=4)
        demand = read_demand(planners_file("aequilibrae/demand.omx"))
    else:
        network, pce = sioux_falls(), {"motorcycle": 0.2, "trucks": 2.5}
        demand = read_classes(planners_file("aequilibrae/demand_mc.omx"), pce=pce)
    result = assign(network, demand, 1e-12)
    # AequilibraE stopped at a gap of 9e-7.
    assert result.total_cost == pytest.approx(total, rel=5e-5)
    theirs = pd.read_csv(planners_file(f"peer_answers/aequilibrae_{name}.csv"))
    np.testing.assert_allclose(result.flow, theirs.pce_flow, rtol=1e-3)


def test_the_time_skim_is_near_the_loosely_converged_one_of_aequilibrae():
    result = assign(sioux_falls(), read_demand(planners_file("aequilibrae/demand.omx")), 1e-10)
    with h5py.File(planners_file("aequilibrae/skims.omx")) as file:
        assert result.skim("time").sum() == pytest.approx(
            file["data/time_final"][()].sum(), rel=3e-3
        )
