"""The field's homes on the village feeder, minute by minute."""

import numpy as np
import pytest

from gridparley import build_scenario, run, run_days
from gridparley.services.simulation.days import prepare_days
from tests.support.placed_homes import is_every_corner_safe, village_table
from utility_node.network.power_flow import power_flow

pytestmark = pytest.mark.slow

HORIZON = {"start": "2025-01-15T12:00", "timezone": "Europe/Berlin", "slot_minutes": 60}
PRICES = [0.1 if 13 <= slot < 17 else 0.3 + slot / 1000 for slot in range(24)]  # low 01:00 to 05:00
CAR = {"kind": "ev", "max_kw": 3.7, "energy_kwh": 14, "from": "18:00", "by": "07:00"}
QUIET = {"utility": {"control": {"renegotiate_minutes": 0}}}


def scenario_of(device=CAR, network=(), **tables):
    homes = [{"id": name, "base_load_kw": 0.35, "device": [device]} for name in "ab"]
    tables |= {"network": village_table("ab", voltage_band=0.05, **dict(network)), "home": homes}
    supply = {"price_per_kwh": PRICES, "slope": 0.001}
    return build_scenario({"horizon": HORIZON, "supply": supply, **tables})


def by_home(homes, key):
    return np.array([getattr(home, key) for home in homes.values()])


def envelopes_kw(result):
    return [by_home(result.homes, f"{side}_envelope_kw") for side in ("import", "export")]


def is_safe(scenario, result):
    return power_flow(scenario.network, by_home(result.metered_homes, "load_kw")).passes


def test_a_result_has_envelopes_only_if_its_network_is_enforced():
    scenario, watched = scenario_of(), scenario_of(network={"enforce": False})
    for result in (run(scenario, broker="memory"), run_days(scenario, 2, broker="memory")):
        import_kw, export_kw = envelopes_kw(result)
        assert is_every_corner_safe(scenario.network, import_kw, export_kw)
        assert (import_kw >= result.home_loads_kw - 1e-6).all()
    result = run(watched, broker="memory")
    assert result.homes["a"].import_envelope_kw is None
    assert not power_flow(watched.network, result.home_loads_kw).passes


def test_a_car_makes_room_in_its_envelope_for_load_that_was_not_forecast():
    def heater_comes_on(live):
        live.houses["a"]._base_kw[13:16] = [1.5] * 3

    scenario = scenario_of(live={"utility": {"control": {"shed": False, "renegotiate_minutes": 0}}})
    result = prepare_days(scenario, 1, control="live").run(on_minute=heater_comes_on)
    assert (by_home(result.metered_homes, "load_kw") <= envelopes_kw(result)[0] + 0.1).all()
    assert is_safe(scenario, result)
    assert result.realised.missed_kwh == pytest.approx(0, abs=0.05)


def test_a_car_gets_ahead_where_its_envelope_asks_for_load_and_the_base_load_is_low():
    def all_is_off(live):
        live.houses["c"]._base_kw[13:17] = [0.0] * 4

    homes = [{"id": name, "base_load_kw": 0.8, "device": [CAR | {"max_kw": 7}]} for name in "abc"]
    tables = {"horizon": HORIZON, "supply": {"price_per_kwh": PRICES, "slope": 0.001}}
    tables |= {"network": village_table("abc", voltage_band=0.05), "home": homes, "live": QUIET}
    result = prepare_days(build_scenario(tables), 1, control="live").run(on_minute=all_is_off)
    planned, metered = result.homes["c"], result.metered_homes["c"]
    assert metered.devices[0].power_kw[13] > planned.devices[0].power_kw[13] + 0.5
    assert metered.load_kw[13] == pytest.approx(-planned.export_envelope_kw[13], abs=0.2)


def test_homes_that_are_cut_off_keep_their_envelopes_on_the_next_night_too():
    outage = {"node": "utility", "from": "2025-01-15T12:30", "until": "2025-01-17T12:00"}
    scenario = scenario_of(faults={"outage": [outage]})
    result = run_days(scenario, 2, control="live")
    assert is_safe(scenario, result)
    assert result.realised.missed_kwh == pytest.approx(0, abs=0.05)


def test_a_deadline_outranks_an_envelope():
    scenario = scenario_of(CAR | {"from": "03:00"}, live=QUIET, mechanism={"max_rounds": 10})
    result = run_days(scenario, 1, control="live")
    assert result.realised.missed_kwh == pytest.approx(0, abs=0.05)
    assert not is_safe(scenario, result)
