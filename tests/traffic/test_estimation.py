import numpy as np
import pytest
from scipy.optimize import brentq

from examples import fit_counts
from nmjax.core.solution import SolveWarning
from nmjax.traffic import Demand, VehicleClass, assign, estimate_demand
from tests.support.traffic import two_roads

ROADS, PRIOR = two_roads()


def test_counts_on_a_fifth_of_the_links_halve_the_error_on_the_others():
    results = fit_counts.main(small=True)
    assert results["counted"].mean() <= 0.2
    assert results["after"]["other"] < results["before"]["other"] / 2


@pytest.mark.parametrize("count_error", [1e-4, 0.3])
def test_one_pair_meets_the_optimality_condition(count_error):
    # The first road takes (20 + trips) / 3, and log(trips / 30) has the variance 0.5^2.
    def slope(trips):
        return ((20 + trips) / 3 - 25) * trips / 3 / (25 * count_error) ** 2 + np.log(
            trips / 30
        ) * 4

    estimate = estimate_demand(ROADS, PRIOR, {0: 25}, count_error=count_error)
    assert estimate.trips[0] == pytest.approx(brentq(slope, 30, 60), rel=1e-3)


def test_classes_keep_their_form_and_trips_with_no_route_stay():
    lorries = VehicleClass(Demand([1, 2, 1], [2, 1, 1], [4, 7, 0]), pce=2.5)
    prior = {"car": Demand([1], [2], 20), "lorry": lorries}
    estimate = estimate_demand(ROADS, prior, [25, np.nan], count_error=1e-3, skip_unroutable=True)
    assert isinstance(estimate["car"], Demand)
    assert (estimate["lorry"].pce, *estimate["lorry"].demand.trips[1:]) == (2.5, 7, 0)
    assert assign(ROADS, estimate, skip_unroutable=True).flow[0] == pytest.approx(25, rel=1e-3)


def test_running_out_of_steps_warns():
    with pytest.warns(SolveWarning, match="`max_steps`"):
        estimate_demand(ROADS, PRIOR, {0: 25}, max_steps=1)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([25], r"shape \(1,\), but the network has 2 links"),
        ([np.nan] * 2, "no count"),
        ([-1, 3], "from 1 to 2 has the count -1"),
        ({2: 1}, "a link's position, below 2"),
        ({(1, 2): 1}, "parallel links"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(ValueError, match=message):
        estimate_demand(ROADS, PRIOR, counts)
