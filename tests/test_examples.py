"""The examples that no other test runs."""

import numpy as np

from examples import electricity_market, portfolio, train_network, two_processes


def test_two_processes_each_solve_their_share():
    shares = two_processes.main(small=True)["shares"]
    assert [(share["process"], share["games"]) for share in shares] == [(0, 16), (1, 16)]
    assert all(share["error"] < 1e-3 for share in shares)


def test_more_risk_aversion_gives_less_risk_and_less_return():
    results = portfolio.main(small=True)
    order = np.argsort(results["aversions"])
    assert results["success"]
    assert np.all(np.diff(results["risk"][order]) < 0)
    assert np.all(np.diff(results["mean"][order]) < 0)


def test_the_network_learns_without_a_learning_rate():
    results = train_network.main(small=True)
    assert results["loss"] < results["batch losses"][0] / 2


def test_the_worth_of_line_capacity_matches_central_differences():
    results = electricity_market.main(small=True)
    change = 1e-4 * np.random.default_rng(0).normal(size=results["slopes"].size)
    above, below = (results["evaluate"](results["capacity"] + s * change)[0][0] for s in (1, -1))
    np.testing.assert_allclose(results["slopes"] @ change, (above - below) / 2, rtol=1e-4)
