"""Check a result against its scenario's settings, with none of the product's model code."""

import numpy as np
import pytest

from benchmarks.cvxpy_central import clocks_of, is_open

SLACK = 2e-5


def assert_can_be_carried_out(result, scenario):
    """Every plan obeys every device, and the totals are those of the plans."""
    horizon, supply, own_cost = scenario.horizon, scenario.supply, 0
    for home in scenario.homes:
        plan = result.homes[home.id]
        for device, planned in zip(home.devices, plan.devices, strict=True):
            assert (planned.kind, planned.shortfall_kwh) == (device.kind, 0)
            own_cost += _CHECKS[device.kind](device, planned.power_kw, horizon)
        load_kw = home.base_load_kw + sum(planned.power_kw for planned in plan.devices)
        np.testing.assert_allclose(plan.load_kw, load_kw, atol=SLACK)
        assert plan.load_kw.max() <= (home.import_limit_kw or np.inf) + SLACK
        own_cost += horizon.slot_hours * home.import_fee_per_kwh * np.maximum(plan.load_kw, 0).sum()
    load_kw = sum(plan.load_kw for plan in result.homes.values())
    np.testing.assert_allclose(result.load_kw, load_kw, atol=10 * SLACK)
    cost = horizon.slot_hours * (supply.price_per_kwh + supply.slope * load_kw / 2) @ load_kw
    assert result.objective == pytest.approx(cost + own_cost, rel=1e-5)


def assert_keeps_limits(result, scenario):
    groups = [(scenario.supply.limits, result.homes)]
    for limits, names in groups + [(tier.limits, tier.home_ids) for tier in scenario.tiers]:
        load_kw = sum(result.homes[name].load_kw for name in names)
        assert (load_kw <= limits.highest_kw + SLACK).all()
        assert (load_kw >= limits.lowest_kw - SLACK).all()


def assert_brackets(result, optimum):
    slack = 1e-6 * abs(optimum)
    assert result.lower_bound <= optimum + slack
    assert optimum <= result.objective + slack


def _within_window(device, power_kw, most_kw, horizon):
    assert power_kw.min() >= 0
    assert (power_kw <= most_kw * is_open(device, clocks_of(horizon)) + SLACK).all()


def _ev(car, power_kw, horizon):
    _within_window(car, power_kw, car.max_kw, horizon)
    assert horizon.slot_hours * power_kw.sum() == pytest.approx(car.energy_kwh, abs=SLACK)
    return 0


def _battery(battery, power_kw, horizon):
    stored_kw = np.where(power_kw > 0, power_kw * battery.efficiency, power_kw / battery.efficiency)
    level_kwh = battery.initial_kwh + horizon.slot_hours * np.cumsum(stored_kw)
    assert np.abs(power_kw).max() <= battery.max_kw + SLACK
    assert -SLACK <= level_kwh.min() <= level_kwh.max() <= battery.capacity_kwh + SLACK
    assert level_kwh[-1] >= battery.initial_kwh - SLACK
    return horizon.slot_hours * battery.wear_per_kwh * np.abs(power_kw).sum()


def _pv(panels, power_kw, horizon):
    assert ((power_kw <= 0) & (power_kw >= -panels.available_kw - SLACK)).all()
    return 0


def _appliance(appliance, power_kw, horizon):
    _within_window(appliance, power_kw, appliance.power_kw, horizon)
    whole, rest = divmod(appliance.minutes / horizon.slot_minutes, 1)
    run_kw = appliance.power_kw * np.array([1] * int(whole) + [rest] * (rest > 0))
    np.testing.assert_allclose(np.trim_zeros(power_kw), run_kw, atol=SLACK)
    return 0


def _concave(load, power_kw, horizon):
    _within_window(load, power_kw, load.max_kw, horizon)
    energy_kwh = horizon.slot_hours * (power_kw if load.kind == "elastic" else power_kw.sum())
    return -np.sum(load.weight * np.log(load.offset_kwh + energy_kwh))


_CHECKS = {
    "ev": _ev,
    "battery": _battery,
    "pv": _pv,
    "appliance": _appliance,
    "elastic": _concave,
    "shiftable": _concave,
}
