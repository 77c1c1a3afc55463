"""A sample of the published models that `benchmarks.scoreboard` runs in full."""

import numpy as np
import pytest

import nmjax as nm
from tests.support import testsets

pytestmark = pytest.mark.skipif(not testsets.available(), reason=testsets.MISSING)


@pytest.mark.parametrize("name", ["hansmcp", "stdcge"])
def test_an_economy_in_any_units_and_from_rough_starts(name):
    models = testsets.load("economies")
    case = models.CASES[name]
    _, measure, published = case.known
    runs = [(case.starts[0], models.units(case, factor)) for factor in (1e-3, 1, 1e4, 1e9)]
    runs += [(start, testsets.own_units(case)) for start in models.perturbed(case)]
    for start, (rows, columns) in runs:
        x = columns * np.asarray(nm.solve(*testsets.economy(case, start, rows, columns)).x)
        assert models.natural(case, x) <= 1e-6
        np.testing.assert_allclose(measure(x), published, rtol=1e-6)


def test_a_linear_market_takes_few_steps():
    models = testsets.load("economies")
    case = models.market(14, 24)
    solution = nm.solve(*testsets.economy(case, case.starts[0], *testsets.own_units(case)))
    assert models.natural(case, solution.x) <= 1e-8
    assert solution.steps <= 40


def test_rivals_swap_places_at_a_local_equilibrium():
    trajectories = testsets.load("trajectories")
    scene = trajectories.make("swap", players=2, horizon=20, rivalry=True)
    game = scene.game("states")
    for initial in [scene.nominal, *map(scene.sample, range(5))]:
        solution = nm.solve(game, scene.start("states", initial), initial)
        assert scene.is_local_equilibrium(trajectories.controls_of(solution), initial)
