"""The public networks reach their known optima."""

import numpy as np
import pytest

from nmjax.traffic import assign
from tests.support.traffic import beckmann, check_equilibrium, published, published_path

OPTIMA = {
    "SiouxFalls": 4231335.28710744,
    "Anaheim": None,  # Known through its published flows.
    "Winnipeg": 827911.494629963,
    "Barcelona": 1265654.92203176,
    "Chicago-Sketch": 17313018.7387477,
    "Berlin-Center": 20817213.1986105,
}


def published_flow(name):
    lines = published_path(name, "flow").read_text().replace(":", " ").splitlines()
    rows = [line.split() for line in lines]
    return np.array([float(row[2]) for row in rows if row and row[0].isdigit()])


@pytest.mark.parametrize("name", OPTIMA)
def test_reaches_the_known_optimum(name):
    network, demand = published(name)
    result = assign(network, demand, gap=1e-12)
    check_equilibrium(network, demand, result, 1e-12)
    optimum = OPTIMA[name] or beckmann(network, published_flow(name))
    assert result.objective == pytest.approx(optimum, rel=1e-10)
    assert beckmann(network, result.flow) == pytest.approx(optimum, rel=1e-10)


@pytest.mark.parametrize("name", ["SiouxFalls", "Chicago-Sketch"])
def test_matches_the_published_flows(name):
    network, demand = published(name)
    flow = assign(network, demand, gap=1e-13).flow
    unique = network.b * network.free_flow_time > 0
    np.testing.assert_allclose(flow[unique], published_flow(name)[unique], atol=1e-2)


def test_a_very_congested_network_converges():
    network, demand = published("Terrassa-Asymmetric")
    check_equilibrium(network, demand, assign(network, demand, gap=1e-8), 1e-8)
