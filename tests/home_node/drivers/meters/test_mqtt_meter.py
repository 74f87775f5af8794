import json
import re
import tomllib
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from home_node.drivers.meters.mqtt import MAX_WAITING_READINGS, MqttDecoder
from home_node.drivers.meters.reading import Fault, MeterReading
from home_node.drivers.meters.settings import MeterSettings, MqttSettings
from home_node.drivers.meters.sources import open_meter
from tests.support.environment import ROOT

POWER = MqttSettings(topic="t", power={"path": "p", "unit": "W"}, time_path="time")


def from_manual(name):
    manual = (ROOT / "docs" / "meters.md").read_text()
    table = tomllib.loads(re.search(rf"```toml\n(# {name}.*?)```", manual, re.DOTALL)[1])
    return MqttDecoder(TypeAdapter(MeterSettings).validate_python(table["meter"]))


def test_tasmota():
    decoder = from_manual("Tasmota")
    payload = b'{"Time":"2025-07-01T12:00:00","ENERGY":{"Total":12.5,"Power":[100,200,-50]}}'
    assert decoder.topics == ("tele/meter/SENSOR",)
    time = datetime(2025, 7, 1, 10, tzinfo=UTC)
    assert decoder.decode("tele/meter/SENSOR", payload) == MeterReading(12.5, None, 0.25, time)
    assert decoder.decode("tele/other/SENSOR", payload) is None


def test_shelly():
    decoder = from_manual("Shelly")
    totals, power = decoder.topics
    assert decoder.decode(power, b'{"id":0,"total_act_power":-750.5}') == MeterReading(
        power_kw=-0.7505
    )
    assert decoder.decode(totals, b'{"total_act":4200,"total_act_ret":10}') == MeterReading(
        4.2, 0.01
    )


def test_dsmr_reader_sums_wait_for_all_their_terms():
    decoder = from_manual("DSMR-reader")
    for name, payload, expected in [
        ("delivered_1", b"0100.100", None),
        ("delivered_2", b"200.2", MeterReading(300.3)),
        ("currently_delivered", b"0.000", None),
        ("currently_returned", b"1.2", MeterReading(power_kw=-1.2)),
        ("delivered_1", b"100.2", MeterReading(300.4)),
    ]:
        assert decoder.decode(f"dsmr/reading/electricity_{name}", payload) == expected


def test_paths_reach_into_lists_and_dotted_keys():
    settings = MqttSettings(topic="t", imported={"path": ["SML", "1.8.0", "1"], "unit": "Wh"})
    assert MqttDecoder(settings).decode("t", b'{"SML":{"1.8.0":[1,"2500"]}}') == MeterReading(2.5)


@pytest.mark.parametrize(
    ("stamp", "is_known"), [(60, True), ("1970-01-01T01:01+01:00", True), ("1970-01-01", False)]
)
def test_a_time_needs_a_zone(stamp, is_known):
    reading = MqttDecoder(POWER).decode("t", json.dumps({"p": 1, "time": stamp}).encode())
    assert reading.meter_time == (datetime(1970, 1, 1, 0, 1, tzinfo=UTC) if is_known else None)


def test_bad_payloads_are_named():
    for payload, fault in [
        *((b'{"p":%s}' % v, Fault.MALFORMED) for v in (b"NaN", b"true", b'"off"', b"9" * 5000)),
        (b"", Fault.MALFORMED),
        (b"\xff\xfe{", Fault.MALFORMED),
        (b"[" * 60_000, Fault.MALFORMED),
        (b'{"p":null}', Fault.NO_VALUES),
        (b" " * 70_000, Fault.GARBAGE),
    ]:
        assert MqttDecoder(POWER).decode("t", payload) == fault


STRINGS = st.sampled_from(["", "1e999", "nan", "12", "0001-01-01T00:00+09:00", "\ud800"])
VALUES = st.none() | st.booleans() | st.floats() | st.integers() | STRINGS


@given(VALUES | st.lists(VALUES, max_size=3), VALUES)
def test_any_json_gives_a_finite_reading_or_a_fault(power, time):
    event = MqttDecoder(POWER).decode("t", json.dumps({"p": power, "time": time}).encode())
    assert isinstance(event, Fault) or abs(event.power_kw) <= 1e9


async def test_a_flood_keeps_the_newest_readings():
    meter = open_meter(POWER)
    for watts in range(MAX_WAITING_READINGS + 10):
        meter.feed("t", b'{"p":%d}' % watts)
    meter.feed("t", b"offline")
    assert await anext(meter.readings()) == MeterReading(power_kw=0.01)
    assert meter.faults == {Fault.OVERFLOW: 10, Fault.MALFORMED: 1}
