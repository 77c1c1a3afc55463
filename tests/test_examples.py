"""The examples that no other test runs."""

import numpy as np

from examples import portfolio, train_network, two_processes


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
