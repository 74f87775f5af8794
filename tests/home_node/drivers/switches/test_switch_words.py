"""Topics and payloads as each maker documents them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from home_node.drivers.switches.actuators import SwitchState, actuator_for
from home_node.drivers.switches.sensors import Flag, Level, Power, Temperature
from home_node.drivers.switches.settings import SetPoint, SwitchSettings
from protocol.node import Packet

switch_of = TypeAdapter(SwitchSettings).validate_python

RELAYS = [
    (
        {"kind": "tasmota", "topic": "plug"},
        ("cmnd/plug/POWER", b""),
        ("cmnd/plug/POWER", b"ON", b"OFF"),
        ("stat/plug/POWER1", b"ON", b"OFF"),
    ),
    (
        {"kind": "tasmota", "topic": "strip", "relay": 2},
        ("cmnd/strip/POWER2", b""),
        ("cmnd/strip/POWER2", b"ON", b"OFF"),
        ("stat/strip/POWER2", b"ON", b"OFF"),
    ),
    (
        {"kind": "shelly", "topic": "shellyplus1-a8"},
        ("shellyplus1-a8/command/switch:0", b"status_update"),
        ("shellyplus1-a8/command/switch:0", b"on", b"off"),
        ("shellyplus1-a8/status/switch:0", b'{"id":0,"output":true}', b'{"id":0,"output":false}'),
    ),
    (
        {"kind": "zigbee2mqtt", "topic": "zigbee2mqtt/cellar/plug 1"},
        ("zigbee2mqtt/cellar/plug 1/get", b'{"state":""}'),
        ("zigbee2mqtt/cellar/plug 1/set", b'{"state":"ON"}', b'{"state":"OFF"}'),
        ("zigbee2mqtt/cellar/plug 1", b'{"power":3,"state":"ON"}', b'{"state":"OFF"}'),
    ),
]


@pytest.mark.parametrize(("table", "query", "commands", "reports"), RELAYS)
def test_a_relay_is_asked_then_told_once_and_then_believed(table, query, commands, reports):
    relay = actuator_for("r", switch_of(table), 2.0, SwitchState(), is_live=True)
    (command_topic, on, off), (state_topic, is_on, is_off) = commands, reports
    assert relay.drive(2, now=0) == [Packet(*query)]
    relay.receive(Packet(state_topic, is_on, retain=True), 0)
    assert relay.power_kw is None
    relay.receive(Packet(state_topic, is_off), 0)
    assert relay.drive(2, now=1) == [Packet(command_topic, on)]
    assert relay.drive(2, now=2) == []
    assert relay.drive(2, now=7) == [Packet(command_topic, on)]
    for _ in range(2):
        relay.receive(Packet(state_topic, is_on), 7)
    assert (relay.power_kw, relay.is_overridden, relay.drive(0, now=20)) == (2, False, [])
    relay.elapse(300)
    assert relay.drive(0, now=21) == [Packet(command_topic, off)]


@pytest.mark.parametrize(
    ("table", "power_kw", "payload"),
    [
        ({"payload": '{"set": {"w": {watts}}}'}, -1.5, b'{"set": {"w": -1500}}'),
        ({"payload": "{kw}", "invert": True}, 1.25, b"-1.25"),
        ({"payload": "{kw}", "invert": True}, 0.0, b"0.0"),
        ({"payload": "amp={amps}", "phases": 3}, 11.04, b"amp=16"),
        ({"payload": "{amps}", "off_payload": "stop"}, 0.0, b"stop"),
    ],
)
def test_a_set_point_fills_its_template(table, power_kw, payload):
    assert SetPoint(topic="t", **table).command(power_kw) == Packet("t", payload)


def test_a_set_point_stays_under_its_most_and_is_repeated():
    point = actuator_for(
        "p", SetPoint(topic="t", payload="{amps}"), 7.1, SwitchState(), is_live=True
    )
    sent = [point.drive(7.1, now) for now in (0, 30, 60)]
    assert sent == [[Packet("t", b"30")], [], [Packet("t", b"30")]]


def test_a_set_point_skips_a_small_rise_but_sends_a_small_cut():
    point = actuator_for("p", SetPoint(topic="t", payload="{kw}"), 10, SwitchState(), is_live=True)
    sent = [point.drive(kw, now) for now, kw in enumerate((5, 5.1, 4.9))]
    assert sent == [[Packet("t", b"5.0")], [], [Packet("t", b"4.9")]]


@pytest.mark.parametrize(
    ("read", "payload", "value"),
    [
        (
            Power(topic="t", path="ENERGY.Power", unit="W").read_kw,
            b'{"ENERGY":{"Power":1500}}',
            1.5,
        ),
        (Power(topic="t", unit="kW", invert=True).read_kw, b'"2"', -2),
        (Power(topic="t", unit="kW").read_kw, b"nan", None),
        (Power(topic="other", unit="kW").read_kw, b"1", None),
        (lambda packet: Level(topic="t", unit="%").read_kwh(packet, 40), b"25", 10),
        (lambda packet: Level(topic="t", unit="%").read_kwh(packet, 40), b"255", None),
        (Temperature(topic="t", unit="F").read_c, b"68", 20),
        (Temperature(topic="t").read_c, b"-127", None),
        (Flag(topic="t").read, b"ON", True),
        (Flag(topic="t", path="in").read, b'{"in":false}', False),
        (Flag(topic="t", yes=[2, 3]).read, b"3", True),
        (Flag(topic="t", yes=[True]).read, b"true", True),
        (Flag(topic="t").read, b"unavailable", None),
        (Flag(topic="t", path="in").read, b"{}", None),
    ],
)
def test_sensors(read, payload, value):
    assert read(Packet("t", payload)) == value


@given(st.binary() | st.sampled_from([b"[" * 60_000, b"1e999", b"9" * 5000, b'{"output":[]}']))
def test_no_payload_upsets_a_reader(payload):
    for table, _, _, (topic, *_) in RELAYS:
        assert switch_of(table).report(Packet(topic, payload)).is_on in (True, False, None)
    power_kw = Power(topic="t", unit="kW").read_kw(Packet("t", payload))
    assert power_kw is None or abs(power_kw) <= 1000
