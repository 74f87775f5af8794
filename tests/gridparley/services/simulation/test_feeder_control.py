"""The field's homes under the field's leaders, on a feeder of 9 kW, minute by minute."""

import numpy as np
import pytest

from gridparley import build_scenario
from gridparley.services.simulation.days import prepare_days

pytestmark = pytest.mark.slow

HORIZON = {"start": "2025-01-15T12:00", "timezone": "Europe/Berlin", "slot_minutes": 60}
PRICES = [0.1 if 13 <= slot < 17 else 0.3 + slot / 1000 for slot in range(24)]  # low 01:00 to 05:00
CAR = {"kind": "ev", "max_kw": 3.7, "from": "18:00", "by": "07:00"}
ONE_AM = 13 * 60
either_charger = pytest.mark.parametrize("relay", [False, True], ids=["dimmed", "relay"])


def lived(relay, days=1, at_minute=lambda run, minute: None, energy_kwh=12, **tables):
    """The metered result, and the feeder's power in each minute."""
    car = CAR | {"relay": relay, "energy_kwh": energy_kwh}
    homes = [{"id": name, "base_load_kw": 0.35, "device": [car]} for name in "abc"]
    supply = {"price_per_kwh": PRICES, "slope": 0.001, "import_limit_kw": 9}
    scenario = build_scenario({"horizon": HORIZON, "supply": supply, "home": homes, **tables})
    loads_kw = []

    def note(run):
        loads_kw.append(sum(house.power_kw for house in run.houses.values()))
        at_minute(run, len(loads_kw))

    result = prepare_days(scenario, days, control="live").run(on_minute=note)
    return result.realised, np.array(loads_kw)


def outage(node, start, end, **keys):
    times = {"from": f"2025-01-{start}", "until": f"2025-01-{end}"}
    return {"outage": [{"node": node, **times, **keys}]}


def minutes_over(loads_kw, limit_kw=9):
    return int((loads_kw > 1.01 * limit_kw).sum())


@pytest.mark.parametrize(("relay", "feeder_meter"), [(False, True), (True, False)])
def test_cars_yield_within_two_minutes_to_homes_that_draw_far_above_forecast(relay, feeder_meter):
    def heaters_come_on(run, minute):
        if minute == 1:
            for house in run.houses.values():
                house._base_kw[13:16] = [2.3] * 3  # no forecast has seen this

    tables = {"live": {"feeder_meter": feeder_meter}}
    metered, loads_kw = lived(relay, 1, heaters_come_on, energy_kwh=6, **tables)
    assert minutes_over(loads_kw[ONE_AM + 2 :]) == 0
    assert metered.missed_kwh == pytest.approx(0, abs=0.05)
    assert metered.relay_starts <= 3 * 3


@pytest.mark.parametrize(
    ("relay", "since"),
    [(False, "15T12:00"), (True, "15T13:00")],
    ids=["never heard", "with shares"],
)
def test_room_is_kept_for_a_home_that_is_offline_and_charges_alone(relay, since):
    metered, loads_kw = lived(relay, faults=outage("c", since, "16T12:00", link_only=True))
    assert minutes_over(loads_kw) == 0
    assert metered.missed_kwh == pytest.approx(0, abs=0.05)


@either_charger
def test_homes_keep_to_their_shares_on_the_later_nights_of_an_outage(relay):
    metered, loads_kw = lived(relay, 3, faults=outage("utility", "15T15:00", "18T12:00"))
    assert minutes_over(loads_kw) == 0
    assert metered.missed_kwh == pytest.approx(0, abs=0.05)


@either_charger
def test_a_curtailment_without_notice_is_held_and_nothing_rebounds(relay):
    times = {"announced": "01:10", "from": "01:10", "until": "02:00"}
    event = {key: f"2025-01-16T{at}" for key, at in times.items()} | {"import_limit_kw": 2}
    metered, loads_kw = lived(relay, energy_kwh=8, event=[event])
    assert loads_kw[ONE_AM + 5] > 5
    assert minutes_over(loads_kw[ONE_AM + 12 : ONE_AM + 60], 2) == 0
    assert minutes_over(loads_kw) == 0
    assert metered.missed_kwh == pytest.approx(0, abs=0.05)
