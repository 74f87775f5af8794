"""Leases, relays' own timers and habits, and chargers' least current, in a whole home."""

import json
from datetime import timedelta

import pytest

from home_node.drivers.switches.actuators import SwitchState, actuator_for
from home_node.drivers.switches.evcc import Evcc
from home_node.drivers.switches.relay_kinds import Shelly, Tasmota, Zigbee2Mqtt
from protocol.node import Node, Packet
from tests.support.bench_home import CAR, Bench, local
from tests.support.house import Plug

NIGHT = CAR.replace("energy_kwh = 10", "energy_kwh = 12").replace("max_kw = 4", "max_kw = 3.7")
TASMOTA = '{ kind = "tasmota", topic = "car" }'


@pytest.fixture
def home(tmp_path):
    benches = []

    def make(devices, *plugs):
        benches.append(Bench(tmp_path, devices, plugs, "2026-01-14 17:00"))
        benches[-1].boot().wait(seconds=1)
        benches[-1].negotiate()
        return benches[-1]

    yield make
    for bench in benches:
        if bench.household:
            bench.kill()


def overrides(bench):
    return bench.household.controllers[0].actuator.overrides


@pytest.mark.parametrize("sends_only_json", [False, True])
def test_off_holds_while_the_home_lives_and_ends_when_it_dies(home, sends_only_json):
    car = Plug("car", 3.7, wants_kwh=12, sends_only_json=sends_only_json)
    bench = home(NIGHT, car)
    bench.until("2026-01-14 22:00")
    assert car.switchings == []
    bench.kill()
    bench.until("2026-01-15 07:00")
    assert local("2026-01-14 22:00") < car.switchings[0][0] <= local("2026-01-14 22:15")
    assert car.got_kwh == pytest.approx(12)


def test_a_lease_that_ran_out_is_not_taken_for_the_owner(home):
    car = Plug("car", 3.7)
    bench = home(NIGHT, car)
    bench.until("2026-01-14 19:00")
    bench.kill()
    bench.wait(minutes=20)
    assert car.is_on
    bench.boot().wait(minutes=40)
    assert (car.is_on, overrides(bench)) == (False, 0)


def test_the_timer_of_an_old_lease_does_not_undo_the_owners_off(home):
    car = Plug("car", 3.7)
    bench = home(NIGHT, car)
    bench.network.run(until=lambda: car.is_on)
    bench.wait(minutes=1)
    bench.press(car, False)
    bench.wait(hours=2)
    assert not car.is_on


@pytest.mark.parametrize("home_is_cut_too", [False, True])
@pytest.mark.parametrize(("at", "comes_back_on"), [("14 20:00", True), ("15 02:00", False)])
def test_after_a_power_cut_of_a_minute_the_plan_goes_on(home, home_is_cut_too, at, comes_back_on):
    car = Plug("car", 3.7)
    bench = home(NIGHT, car)
    bench.until(f"2026-01-{at}")
    assert car.is_on != comes_back_on
    if home_is_cut_too:
        bench.kill()
    car.is_reachable = False
    car.set(False, bench.house.advance())
    bench.wait(minutes=1)
    car.is_reachable = True
    for packet in car.restart(comes_back_on, bench.house.advance()):
        bench.network.publish(packet)
    bench.wait(seconds=1)
    if home_is_cut_too:
        bench.boot()
    bench.wait(minutes=35)
    assert (car.is_on, overrides(bench)) == (not comes_back_on, 0)
    bench.until("2026-01-15 07:00")
    assert car.got_kwh >= 12 - 3.7 / 60  # with no sensor, nobody saw the minute without power


@pytest.mark.parametrize(("minutes", "key"), [(60, ""), (10, ""), (4, ", auto_off_minutes = 4")])
def test_an_auto_off_timer_does_not_stop_the_plan(home, minutes, key):
    car = Plug("car", 3.7, pulse_time=timedelta(minutes=minutes))
    bench = home(NIGHT.replace(" }", f"{key} }}"), car)
    bench.until("2026-01-15 07:00")
    assert overrides(bench) == 0
    assert car.got_kwh == pytest.approx(12, abs=0.35)
    assert len(car.runs()) <= 3


def test_a_tasmota_that_is_too_old_for_a_lease_is_still_switched(home, caplog):
    car = Plug("car", 3.7, knows_timed_power=False)
    bench = home(NIGHT, car)
    bench.until("2026-01-15 07:00")
    assert car.got_kwh == pytest.approx(12, abs=0.35)
    assert caplog.text.count("cannot time a lease") == 1
    assert bench.household.controllers[0].actuator.problem(bench.network.now) is None


def car_on(switch, most_kw=3.7):
    return actuator_for("car", switch, most_kw, SwitchState(), is_live=True, safe_state="on")


def sent(packets):
    return [(packet.topic, packet.payload.decode()) for packet in packets]


def test_a_tasmota_with_another_full_topic_is_heard():
    relay = car_on(Tasmota(topic="car", relay=2, full_topic="house/%topic%/%prefix%/"))
    assert sent(relay.drive(0, 0))[-1] == ("house/car/cmnd/POWER2", "")
    assert {"house/car/stat/RESULT", "house/car/tele/LWT"} <= set(relay.topics)
    relay.receive(Packet("house/car/stat/RESULT", b'{"POWER1":"OFF"}'), 0)
    relay.receive(Packet("house/car/stat/RESULT", b'{"POWER2":"ON"}'), 0)
    assert sent(relay.drive(0, 1)) == [
        ("house/car/cmnd/POWER2", "OFF"),
        ("house/car/cmnd/TimedPower2", "900000,OFF"),
    ]


@pytest.mark.parametrize(
    ("source", "is_owner"), [("timer", False), ("init", False), ("button", True)]
)
def test_a_shelly_is_leased_and_says_who_switched_it(source, is_owner):
    def status(**fields):
        relay.receive(Packet("s/status/switch:0", json.dumps(fields).encode()), 2)

    relay = car_on(Shelly(topic="s", lease_minutes=10))
    status(output=True, source="init")
    assert sent(relay.drive(0, 1)) == [("s/command/switch:0", "off,600")]
    status(output=False, source="MQTT")
    relay.elapse(199)
    assert relay.drive(0, 3) == []
    relay.elapse(1)
    assert [payload for _, payload in sent(relay.drive(0, 4))] == ["off,600", "status_update"]
    status(output=True, source=source)
    assert relay.is_overridden == is_owner


@pytest.mark.parametrize(("minutes", "is_owner"), [(12, True), (30, False)])
def test_a_timer_that_cannot_be_restarted_is_known_by_its_length(minutes, is_owner):
    relay = car_on(Zigbee2Mqtt(topic="z", auto_off_minutes=30))
    relay.receive(Packet("z", b'{"state":"OFF"}'), 0)
    for minute in range(minutes):
        if relay.drive(3.7, minute):
            relay.receive(Packet("z", b'{"state":"ON"}'), minute)
        relay.elapse(60)
    relay.receive(Packet("z", b'{"state":"OFF"}'), minutes)
    assert (relay.is_overridden, relay.lease_s) == (is_owner, 0)


class Wallbox(Node):
    """It takes amperes on three phases, and like any charger gives nothing under 6 A."""

    name, subscriptions = "wallbox", ("box/amps",)

    def __init__(self, house):
        self.house, self.amps, self.got_kwh = house, [0], 0.0
        house.chargers.append(self)

    def receive(self, packet, now):
        self.house.advance()
        self.amps.append(int(packet.payload))
        return []

    def run(self, hours):
        energy_kwh = 0.69 * self.amps[-1] * hours * (self.amps[-1] >= 6)
        self.got_kwh += energy_kwh
        return energy_kwh


def test_a_car_is_offered_nothing_or_six_amperes_and_more(home):
    point = '{ kind = "set_point", topic = "box/amps", payload = "{amps}", phases = 3 }'
    bench = home(NIGHT.replace(TASMOTA, point).replace("12", "20").replace("3.7", "11"))
    wallbox = Wallbox(bench.house)
    bench.network.connect(wallbox)
    bench.negotiate(pull=1.0)
    bench.until("2026-01-15 07:00")
    assert all(amps == 0 or 6 <= amps <= 16 for amps in wallbox.amps)
    assert wallbox.got_kwh == pytest.approx(20, abs=0.4)


class Loadpoint(Wallbox):
    """evcc's first loadpoint, by its MQTT API. It reports all its values after each change."""

    subscriptions = ("evcc/loadpoints/1/+/set",)

    def __init__(self, house):
        super().__init__(house)
        self.values = {"mode": "pv", "maxCurrent": "16", "connected": "true"}

    def receive(self, packet, now):
        self.house.advance()
        self.values[packet.topic.split("/")[3]] = packet.payload.decode()
        assert self.values["mode"] in ("off", "now", "pv") and int(self.values["maxCurrent"]) >= 6
        self.amps.append(int(self.values["maxCurrent"]) * (self.values["mode"] == "now"))
        return self.connected(now)

    def connected(self, now):
        measured = {"chargePower": 690 * self.amps[-1], "chargedEnergy": 1000 * self.got_kwh}
        return [
            Packet(f"evcc/loadpoints/1/{key}", str(value).encode(), retain=True)
            for key, value in (self.values | measured).items()
        ]


def test_a_car_behind_evcc_is_filled_in_the_cheap_hours_and_handed_back(home):
    evcc = '{ kind = "evcc", phases = 3 }'
    bench = home(NIGHT.replace(TASMOTA, evcc).replace("12", "20").replace("3.7", "11"))
    point = Loadpoint(bench.house)
    bench.network.connect(point)
    bench.each_beat = lambda: [bench.network.publish(each) for each in point.connected(0)]
    bench.until("2026-01-15 00:00")
    assert (point.values["mode"], point.got_kwh) == ("off", 0)
    bench.until("2026-01-15 07:00")
    assert (point.got_kwh, overrides(bench)) == (pytest.approx(20, abs=0.4), 0)
    bench.stop()
    assert (point.values["mode"], point.values["maxCurrent"]) == ("now", "16")


@pytest.mark.parametrize("car_comes", ["never", "before", "after"])
def test_a_mode_set_in_evcc_is_the_owners_unless_a_car_came_with_it(car_comes):
    def report(key, value):
        point.receive(Packet(f"evcc/loadpoints/1/{key}", value), 100)

    point = car_on(Evcc())
    report("connected", b"false")
    report("mode", b"off")
    if car_comes == "before":
        report("connected", b"true")
    report("mode", b"pv")
    if car_comes == "after":
        report("connected", b"true")
    expected = [] if car_comes == "never" else [("evcc/loadpoints/1/mode/set", "off")]
    assert sent(point.drive(0, 101)) == expected
    assert ("does not follow" in (point.problem(300) or "")) == bool(expected)


def test_a_shelly_temperature_that_never_changes_is_asked_for(home):
    class QuietShelly(Node):
        name, subscriptions = "shelly", ("tank/command",)

        def receive(self, packet, now):
            assert packet.payload == b"status_update"
            return [Packet("tank/status", b'{"temperature:100": {"id": 100, "tC": 58.5}}')]

    tank = """
        [[device]]
        id = "tank"
        kind = "water_heater"
        max_kw = 2
        tank_litres = 200
        switch = { kind = "tasmota", topic = "tank" }
        temperature = { topic = "tank/status/temperature:100", path = "tC" }
    """
    bench, heard = home(tank, Plug("tank", 2)), []
    bench.network.connect(QuietShelly())
    controller = bench.household.controllers[0]
    controller.receive = lambda packet, now: heard.append(
        controller.device.temperature.read_c(packet)
    )
    bench.wait(minutes=61)
    assert heard.count(58.5) == 12
