"""The examples on games do what they claim, at their small size."""

from pathlib import Path

import numpy as np
import pytest

from examples import (
    crossing_vehicles,
    learn_costs,
    learn_drivers,
    logit_merger,
    race,
    ramp_merge,
    river_tax,
    sticky_prices,
    strategic_bidder,
    swing_up,
    vehicle_charging,
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(example):
        results = example.main(small=True)
        example.plot(results)
        assert next(tmp_path.glob(f"{Path(example.__file__).stem}.*")).stat().st_size
        return results

    return run


def test_learning_recovers_the_true_costs(run):
    results = run(learn_costs)
    assert 0 < results["congested_days"] < 32
    np.testing.assert_allclose(results["curvature"], learn_costs.TRUE_CURVATURE, rtol=0.03)
    np.testing.assert_allclose(results["unit_costs"], results["true_unit_costs"], atol=0.06)


def test_the_designed_tax_is_the_closed_form(run):
    results, target = run(river_tax), river_tax.TARGET
    # With no limit binding, the tax must equal each firm's marginal profit at the target.
    revenue = 3 - 0.01 * target.sum() - 0.01 * target
    tax = revenue - river_tax.UNIT_COST - 2 * river_tax.CURVATURE * target
    np.testing.assert_allclose(results["outputs"][0], [21.144796, 16.027853, 2.725963], atol=1e-5)
    np.testing.assert_allclose(results["outputs"][-1], target, atol=1e-2)
    np.testing.assert_allclose(results["taxes"][-1], tax, atol=1e-3)


def test_vehicles_are_charged_within_the_grid_limit(run):
    results, limit = run(vehicle_charging), vehicle_charging.GRID_LIMIT
    schedules, load, charge = results["schedules"], results["load"], results["congestion_charge"]
    vehicles, power = vehicle_charging.fleet(len(schedules))
    np.testing.assert_allclose(schedules.sum(1), vehicles.need, atol=1e-7)
    assert np.all((schedules >= 0) & (schedules <= power))
    assert load.max() == pytest.approx(limit, abs=1e-7)
    assert results["load_without_limit"].max() > limit + 0.1
    assert np.all(charge[load < limit - 1e-3] < 1e-8)

    # Nobody gains by moving energy from an hour in use to an hour with power to spare.
    price = vehicle_charging.TARIFF + vehicle_charging.PRICE_SLOPE * (load + schedules / len(power))
    marginal = price + charge + 2 * vehicles.wear[:, None] * schedules
    dearest_used = marginal.max(1, where=schedules > 1e-4, initial=0)
    cheapest_free = marginal.min(1, where=schedules < power - 1e-4, initial=np.inf)
    assert np.all(dearest_used <= cheapest_free + 1e-7)


def test_vehicles_cross_at_the_safe_distance(run):
    results = run(crossing_vehicles)
    assert results["solved"].all()
    assert results["distance"].min() == pytest.approx(crossing_vehicles.SAFE_DISTANCE, abs=1e-6)
    for motion in results["motions"].values():
        assert motion.position[-1].max() > 10
        assert abs(motion.position[-1]).min() < 0.2


def test_sticky_prices_settle_at_the_closed_form_and_lower_with_feedback(run):
    results = run(sticky_prices)
    # A firm holds back by what one more unit would take from the value of its later sales.
    speed, discount = sticky_prices.SPEED, sticky_prices.DISCOUNT
    restraint = 1 + speed * discount / (1 - discount * (1 - speed))
    output = (sticky_prices.DEMAND - sticky_prices.COST) / (2 + restraint)
    assert results["Open loop"].x[0, 20] == pytest.approx(output, rel=2e-3)
    assert results["Feedback"].states[20] < results["Open loop"].states[20] - 0.05


def test_the_car_on_the_ramp_merges_at_a_safe_distance(run):
    results = run(ramp_merge)
    assert results["solved"].all()
    assert results["overlap"].max() == pytest.approx(0, abs=1e-6)
    assert all(abs(plan.y[-1, 0]) <= ramp_merge.LEEWAY for plan in results["plans"])


def test_the_pole_comes_to_rest_upright(run):
    results = run(swing_up)
    np.testing.assert_allclose(results["states"][-1], swing_up.UPRIGHT, atol=1e-8)
    assert 0.5 < results["duration"] < 4 and np.abs(results["force"]).max() <= swing_up.FORCE


def test_the_faster_car_passes_within_the_limits(run):
    results = run(race)
    slow, fast = results["cars"]
    assert results["solved"].all()
    assert fast.along[0] < slow.along[0] < slow.along[-1] < fast.along[-1]
    assert np.abs(np.diff(results["controls"][..., 0])).max() == pytest.approx(race.STEERING_RATE)


def test_learning_recovers_the_drivers_goals_and_weights(run):
    results = run(learn_drivers)
    np.testing.assert_allclose(results["weights"], learn_drivers.TRUE_WEIGHTS, rtol=0.1)
    np.testing.assert_allclose(results["goals"], results["true_goals"], atol=0.3)


def test_the_bidder_finds_the_best_point_of_its_residual_demand(run):
    results = run(strategic_bidder)
    prices = np.union1d(np.linspace(15, 95, 8001), strategic_bidder.RIVAL_COSTS)
    best = [strategic_bidder.residual_profit(prices, load).max() for load in results["loads"]]
    np.testing.assert_allclose(results["profits"], best, rtol=1e-6)
    assert np.all(results["prices"] > results["honest prices"])


def test_prices_before_and_after_the_merger_have_the_logit_markups(run):
    results = run(logit_merger)
    towns, owners = results["towns"], [logit_merger.OWNERS_BEFORE, logit_merger.OWNERS_AFTER]
    assert len(np.unique(towns.on_sale.sum(axis=(1, 2)))) > 5
    for prices, owned in zip(results["prices"].swapaxes(0, 1), owners, strict=True):
        appeal = np.sum(towns.on_sale * np.exp(towns.quality - 1.5 * prices), axis=2)
        shares = appeal / (1 + appeal.sum(axis=1, keepdims=True)) @ owned
        markups = towns.on_sale / (1.5 * (1 - shares[..., None]))
        np.testing.assert_allclose(prices - towns.cost, markups, atol=1e-6)
    assert np.all(results["rise"] > 0) and np.all(results["saving"] > 0)
