"""Drawn homes whose wishes may be impossible, on awkward horizons: there is always a real plan."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import gridparley as gp
from home_node.planning.planner import Planner

STARTS = ("2026-01-14T12:00", "2026-03-28T19:10", "2026-10-24T23:00", "2026-07-31T06:30")


def awkward_scenario(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def some(table, **options):
        return table | {key: value for key, value in options.items() if rng.random() < 0.4}

    def clock():
        return f"{rng.integers(24):02}:{pick(0, 10, 30):02}"

    def window():
        dated = start + timedelta(hours=pick(-1, 3.2, 20, 70))
        daily = {"from": clock(), "by": clock()}
        several = {"from": [clock(), clock()], "by": [clock(), clock()]}
        days = pick({}, {"repeat": True}, {"days": "sat-mon"})
        return pick({}, daily | days, several | days, {"from": clock(), "by": dated}, {"by": dated})

    def switching(**least):
        since = pick({}, {"on_for_minutes": 5}, {"off_for_minutes": 5})
        times = some(
            pick({"relay": True}, least or {"relay": True}), min_on_minutes=pick(0, 45, 200)
        )
        return pick({}, some(times | since, min_off_minutes=pick(0, 100)))

    start = datetime.fromisoformat(pick(*STARTS))
    by_clock = [{"value": 17}, {"from": clock(), "until": clock(), "value": 21}]
    room = {"max_kw": pick(0.5, 3), "outdoor_c": pick(-10, 15, 38), "min_c": pick(20, by_clock)}
    car = {"kind": "ev", "energy_kwh": pick(0.01, 3.7, 11, 80), "max_kw": pick(3.7, 11)} | window()
    devices = [
        some(car, at_once_kwh=car["energy_kwh"] / 2, delivered_kwh=pick(-3, 2, 99))
        | pick(
            switching(min_kw=1.4), switching(), {"discharge_kw": 3, "spare_kwh": 5, "min_kw": 2}
        ),
        some(
            {"kind": "battery", "capacity_kwh": 8, "max_kw": 3, "initial_kwh": pick(0, 4, 8)},
            discharge_kw=pick(0, 6),
            max_kwh=7,
            final_kwh=pick(0, 7),
            min_kwh=[0] * 17 + [6] * 7,
            grid_charging=False,
            export=False,
            feed_car=False,
        ),
        some({"kind": "pv", "available_kw": [0] * 8 + [5] * 8 + [0] * 8}, curtailable=False),
        some(
            {"kind": "appliance", "power_kw": 2, "minutes": pick(7, 70, 200)}, runs=3, minutes_run=5
        )
        | window(),
        some(room, initial_c=pick(10, 21, 30))
        | pick({"kind": "heat_pump", "cooling": pick(True, False)}, {"kind": "air_conditioner"})
        | switching(),
        some({"kind": "water_heater", "max_kw": 3}, initial_c=pick(20, 75)) | switching(),
    ]
    home = some(
        {"id": "a", "base_load_kw": pick(0, 0.5, -1)},
        vat=0.2,
        export_price_per_kwh=pick(0, 0.3),
        peak_cost_per_kw=3,
        inverter_kw=pick(1, 4),
        import_limit_kw=pick(3, 12),
        export_limit_kw=0,
    )
    slots = {"hours": pick(1, 6, 24, 48), "slot_minutes": pick(30, 60)}
    return gp.build_scenario(
        {
            "horizon": {"start": start, "timezone": "Europe/Berlin"} | slots,
            "supply": {"synthetic_prices": True},
            "home": [home | {"device": [device for device in devices if rng.random() < 0.5]}],
        }
    )


@pytest.mark.parametrize("seed", range(40))
def test_the_baseline_and_the_fallback_are_real_plans(seed):
    scenario = awkward_scenario(seed)
    planner = Planner(scenario.homes[0], scenario.horizon)
    program = planner.program
    for values, box in ((program.uncontrolled, program.box), (planner.fallback, planner.box)):
        assert program.allows(values, box)
        assert not program.switching.broken_by(values)
    prices = scenario.supply.price_per_kwh
    assert planner.bound(prices) <= planner.bill(planner.fallback, prices) + 1e-6
