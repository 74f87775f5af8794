"""The tariffs, on a home whose answers can be worked out by hand."""

import numpy as np
import pytest

import gridparley as gp
from tests.support.plan_checks import assert_can_be_carried_out

CAR = {"kind": "ev", "energy_kwh": 8, "max_kw": 4}
TARIFFS = ["time-of-use", "critical-peak", "capacity-charge", "optar-daily"]


def day(mechanism, start="2025-01-15T12:00", price=0.2, hours=24, **supply):
    return gp.build_scenario(
        {
            "horizon": {
                "start": start,
                "hours": hours,
                "slot_minutes": 60,
                "timezone": "Europe/Berlin",
            },
            "supply": {"price_per_kwh": price, **supply},
            "home": [{"id": "a", "base_load_kw": 1, "device": [CAR]}],
            "mechanism": mechanism,
        }
    )


def by_hour(result, values):
    return {start.hour: value for start, value in zip(result.slot_starts, values, strict=True)}


@pytest.mark.parametrize("start", ["2025-01-15T12:00", "2025-03-29T12:00", "2025-10-25T12:00"])
def test_time_of_use_goes_by_the_clock_and_the_car_starts_with_the_night(start):
    result = gp.run(day({"name": "time-of-use"}, start), broker="memory")
    prices = by_hour(result, result.price_per_kwh)
    assert [prices[hour] for hour in (15, 16, 20, 21, 23, 6, 7)] == pytest.approx(
        [0.2, 0.4, 0.4, 0.2, 0.1, 0.1, 0.2]
    )
    assert [hour for hour, kw in by_hour(result, result.load_kw).items() if kw > 1] == [23, 0]
    assert (result.rounds, result.gap) == (1, None)
    assert result.objective == pytest.approx(0.2 * 32)  # the supply's cost, and not the bill


@pytest.mark.parametrize(("limit_kw", "critical"), [(6, []), (4, [10, 11, 12])])
def test_a_critical_period_is_called_only_where_the_load_is_too_high(limit_kw, critical):
    result = gp.run(day({"name": "critical-peak"}, import_limit_kw=limit_kw), broker="memory")
    assert result.details["critical_slots"] == critical
    assert np.flatnonzero(result.price_per_kwh > 0.99).tolist() == critical
    # The peak only moves, which is this tariff's known weakness.
    assert np.flatnonzero(result.load_kw > 1).tolist() == ([13, 14] if critical else [11, 12])
    assert result.converged == (not critical)


@pytest.mark.parametrize(("daily", "load_kw"), [(0.5, [5, 5, 1, 1]), (2.4, [3, 3, 3, 3])])
def test_a_capacity_charge_flattens_the_load_once_it_outweighs_the_prices(daily, load_kw):
    # A kW less at the peak moves 2 kWh to hours that are 0.1 dearer; 4 hours are a sixth of a day.
    prices, table = [0.1, 0.1, 0.2, 0.2], {"name": "capacity-charge", "cost_per_kw_day": daily}
    result = gp.run(day(table, price=prices, hours=4), broker="memory")
    assert result.load_kw == pytest.approx(load_kw, abs=1e-5)
    assert result.objective == pytest.approx(np.dot(prices, load_kw), abs=1e-5)
    assert result.homes["a"].own_cost == pytest.approx(0, abs=1e-9)


def test_the_daily_tariff_takes_one_step_from_the_last_days():
    table = {"name": "optar-daily", "learning_days": 3}
    first = gp.run(day(table, slope=0.01), broker="memory")
    second = gp.run(day(table, "2025-01-16T12:00", 0.3, slope=0.01), broker="memory", after=first)
    margin = first.price_per_kwh - 0.2
    assert (first.rounds, second.rounds) == (3, 1)
    assert second.price_per_kwh == pytest.approx(
        0.3 + margin + 0.05 * 0.01 * (first.load_kw - margin / 0.01)
    )


@pytest.mark.parametrize("name", TARIFFS)
def test_a_tariff_gives_real_plans_that_never_beat_the_optimum(name):
    scenario = gp.synthetic_scenario(homes=5, seed=3)
    result = gp.run(scenario, mechanism=name, broker="memory")
    assert_can_be_carried_out(result, scenario)
    assert result.overloads or result.objective >= gp.solve_central(scenario).lower_bound - 1e-6
