"""What `[population]` gives its homes, and values that follow the clock."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from pytest import approx

import gridparley as gp
from protocol.settings import per_slot
from tests.support.environment import ROOT

SHARES = {"count": 8, "ev": 1, "battery": 0.5, "pv": 0.5, "heat_pump": 0.5, "water_heater": 0.5}
HORIZON = {"start": datetime(2025, 10, 24, 12), "timezone": "Europe/Berlin", "slot_minutes": 30}


def drawn(horizon=HORIZON, **population):
    tables = {"horizon": horizon, "supply": {"synthetic_prices": True}, "population": population}
    return gp.build_scenario(tables, folder=ROOT / "examples")


def devices(scenario, kind):
    return [device for home in scenario.homes for device in home.devices if device.kind == kind]


def test_new_shares_and_settings_move_no_old_draw():
    more = {"relay": 0.5, "air_conditioner": 0.5, "drawn": {"ev": {"max_kw": 22, "days": "sat"}}}
    plain, richer = drawn(**SHARES), drawn(**SHARES, **more)
    for kind in ("ev", "battery", "pv", "heat_pump", "water_heater"):
        changed = {"relay", "max_kw", "days"} if kind == "ev" else {"relay"}
        before, after = (
            [device.model_dump(exclude=changed) for device in devices(scenario, kind)]
            for scenario in (plain, richer)
        )
        assert before == after
    assert {(car.max_kw, *car.days) for car in devices(richer, "ev")} == {(22, "sat")}
    kinds = ("ev", "heat_pump", "water_heater", "air_conditioner")
    assert [sum(each.relay for each in devices(richer, kind)) for kind in kinds] == [4, 2, 2, 2]


def test_a_car_that_lends_is_not_put_on_a_relay():
    cars = devices(drawn(count=4, ev=1, ev_to_home=0.5, relay=1), "ev")
    assert sorted((car.relay, car.discharge_kw) for car in cars) == [(0, 3.7)] * 2 + [(1, 0)] * 2


def test_a_share_with_nothing_to_act_on_gets_a_note():
    notes = drawn(count=1, battery=1, relay=1, ev_to_home=1).notes
    assert [note.split()[1] for note in notes] == ["ev_to_home", "relay"]


def test_every_term_of_a_home_reaches_the_drawn_ones_and_a_saved_run(tmp_path):
    fee = [{"value": 0.1}, {"from": "17:00", "until": "20:00", "days": "mon-fri", "value": 0.3}]
    terms = {"vat": 0.2, "export_price_per_kwh": 0.05, "peak_cost_per_kw": 1, "inverter_kw": 3}
    settings = {
        "battery": {"export": False, "min_kwh": [1] * 24},
        "ev": {"from": ["18:00", "01:00"], "by": ["20:00", datetime(2025, 10, 25, 9).time()]},
        "freezer": {"kind": "freezer_device.py:Freezer", "share": 0.5, "max_kw": 0.3}
        | {"holding_kw": 0.1, "kwh_per_degree": 0.1},
    }
    shares = {"count": 2, "ev": 1, "battery": 1, "pv": 1}
    scenario = drawn(**shares, **terms, import_fee_per_kwh=fee, drawn=settings)
    assert all(home.model_dump(include=set(terms)) == terms for home in scenario.homes)
    assert sorted(len(home.devices) for home in scenario.homes) == [3, 4]
    result = gp.run(scenario, broker="memory", max_rounds=5)
    gp.write_run(tmp_path, result, scenario)
    again = gp.load_scenario(tmp_path / "scenario.resolved.toml")
    assert gp.run(again, broker="memory", max_rounds=5).objective == approx(result.objective)


@pytest.mark.parametrize(
    ("population", "problem"),
    [
        ({"drawn": {"battery": {"export": False}}}, "no home draws battery"),
        ({"ev": 1, "drawn": {"ev": {"share": 0.5}}}, "given twice"),
        ({"ev": 1, "drawn": {"ev": {"max_kwh": 5}}}, "drawn ev: unknown key 'max_kwh'; use one of"),
        ({"drawn": {"evv": {"share": 1}}}, "did you mean 'ev'"),
        ({"drawn": {"ev": {"share": 2}}}, "share: it must be less than or equal to 1"),
        ({"drawn": {"pv": {"share": 1, "available_kw": -1}}}, "available_kw: -1 is negative"),
        (
            {"ev": 1, "synthetic_sessions": True, "drawn": {"ev": {"days": "sat"}}},
            "sessions replace",
        ),
        ({"drawn": ["ev"]}, "one table for each kind"),
    ],
)
def test_a_mistake_in_the_drawn_settings_is_named(population, problem):
    with pytest.raises(gp.InputError, match=problem):
        drawn(count=2, **population)


@pytest.mark.parametrize("values", [24, 48, 96])
@pytest.mark.parametrize("days_later", [0, 1, 2])  # the clocks go back on the second
def test_a_day_of_values_keeps_to_the_clock_on_any_slots(values, days_later):
    hourly = np.repeat(np.arange(24.0), values // 24)
    scenario = drawn(HORIZON | {"slot_minutes": 20}, count=1, import_fee_per_kwh=hourly.tolist())
    start = scenario.horizon.start + timedelta(days=days_later)
    later = scenario.horizon.model_copy(update={"start": start, "slots": values})
    fee = per_slot(scenario.over(later).homes[0].import_fee_per_kwh, later, "fee")
    assert fee.tolist() == [at.hour for at in later.local_starts()]


def test_periods_pass_midnight_and_share_a_slot_by_their_minutes():
    fee = [{"value": 1}, {"from": "22:10", "until": "01:00", "days": ["fri"], "value": 4}]
    scenario = drawn(HORIZON | {"hours": 48}, count=1, import_fee_per_kwh=fee)
    by_slot = per_slot(scenario.homes[0].import_fee_per_kwh, scenario.horizon, "fee")
    assert by_slot.tolist() == [1] * 20 + [3] + [4] * 5 + [1] * 70
