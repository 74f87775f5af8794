"""The field home's cores, a made-up house and a stand-in utility, in memory on virtual time."""

import json
import tomllib
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.household import Household
from home_node.ems.local_node import LocalNode
from home_node.ems.member import FieldMember
from home_node.ems.settings import HouseholdSettings
from home_node.store import HomeStore
from protocol.horizon import Horizon
from protocol.messages import Announcement, Cap, Commitment, Presence, Price, decode, encode
from protocol.node import Node, Packet
from protocol.topics import Topics
from protocol.transport.memory import MemoryNetwork
from tests.support.house import House

BERLIN = ZoneInfo("Europe/Berlin")
TOPICS = Topics()
CAR = """
[[device]]
id = "car"
kind = "ev"
energy_kwh = 10
max_kw = 4
from = "18:00"
by = "07:00"
switch = { kind = "tasmota", topic = "car" }
"""
WASHER = """
[[device]]
id = "washer"
kind = "appliance"
power_kw = 2
minutes = 70
from = "19:00"
by = "06:00"
switch = { kind = "tasmota", topic = "washer" }
"""
BATTERY = """
[[device]]
id = "battery"
kind = "battery"
capacity_kwh = 10
max_kw = 3
initial_kwh = 5
min_kwh = 1
switch = { kind = "set_point", topic = "battery/set", payload = "{watts}" }
level = { topic = "battery/state", path = "soc", unit = "%" }
"""


def local(text):
    return datetime.fromisoformat(text).replace(tzinfo=BERLIN).astimezone(UTC)


def cheap_at_two(hour):
    return 0.2 + 0.01 * min(abs(hour - 2), 26 - hour)


def device(kind, name, **keys):
    """A `[[device]]` table on a Tasmota relay, unless it is given another switch."""
    keys = {key.rstrip("_"): value for key, value in keys.items()}
    table = {"id": name, "kind": kind, "switch": {"kind": "tasmota", "topic": name}} | keys
    return {key: value for key, value in table.items() if value is not None}


def car(name="car", energy_kwh=12, max_kw=3.7, *, sensors="", **keys):
    """A car from 18:00 to 07:00. `sensors` may name its power, its cable and its level."""
    offered = {
        "power": {"power": {"topic": f"{name}/kw", "unit": "kW"}},
        "cable": {"plugged_in": {"topic": f"{name}/cable"}},
        "level": {"level": {"topic": f"{name}/soc", "unit": "%"}, "capacity_kwh": 60},
    }
    for word in sensors.split():
        keys = offered[word] | keys
    usual = {"energy_kwh": energy_kwh, "max_kw": max_kw, "from_": "18:00", "by": "07:00"}
    return device("ev", name, **usual | keys)


def dial(topic):
    return {"kind": "set_point", "topic": topic, "payload": "{kw}"}


def battery(**keys):
    (table,) = tomllib.loads(BATTERY)["device"]
    return table | keys


class PiClock:
    """What the home believes, which is `wrong_by` off the truth."""

    speed = 1.0

    def __init__(self, bench):
        self._bench, self.wrong_by, self.is_synchronised = bench, timedelta(), True

    def now(self):
        return self._bench.now() + self.wrong_by

    def monotonic(self):
        return self._bench.network.now


class Onlooker(Node):
    """Stands for the utility and for Home Assistant: it keeps what it hears."""

    name = "onlooker"
    subscriptions = ("gridparley/#", "homeassistant/#")

    def __init__(self):
        self.last, self.readings = {}, []

    def receive(self, packet, now):
        self.last[packet.topic] = packet.payload
        if packet.topic == TOPICS.home("h", "reading"):
            self.readings.append(decode(packet.payload))
        return []


class Dial(Node):
    """A device that takes a number on a topic, and draws that much up to `most_kw`.

    With `sun_kw`, a function of the time, it is an inverter, and the number is the most to give.
    """

    def __init__(self, topic, most_kw, *, kw_per_unit=1.0, sun_kw=None):
        self.name, self.subscriptions, self.house = topic, [topic], None
        self.most_kw, self.kw_per_unit, self.sun_kw = most_kw, kw_per_unit, sun_kw
        self.set_kw, self.got_kwh, self.settings = most_kw if sun_kw else 0.0, 0.0, []

    @property
    def drawn_kw(self):
        if self.sun_kw:
            return -min(self.set_kw, self.sun_kw(self.house.clock()))
        return max(min(self.set_kw, self.most_kw), -self.most_kw)

    def run(self, hours):
        self.got_kwh += self.drawn_kw * hours
        return self.drawn_kw * hours

    def receive(self, packet, now):
        self.settings.append((self.house.advance(), float(packet.payload)))
        self.set_kw = self.kw_per_unit * float(packet.payload)
        return []


class Bench:
    def __init__(
        self, folder, devices, plugs, start, *, battery=None, dials=(), tick_s=60, **tables
    ):
        self.network, self.start, self.tick_s = MemoryNetwork(), local(start), tick_s
        self.path, self.clock, self.onlooker = folder / "home.db", PiClock(self), Onlooker()
        self.tables = (
            tomllib.loads(devices) if isinstance(devices, str) else {"device": devices}
        ) | {
            "home": {"timezone": "Europe/Berlin"} | tables.get("home", {}),
            "control": {"enabled": True} | tables.get("control", {}),
        }
        self.house = House(self.now, plugs, battery)
        self.household, self.sequence = None, 0
        self.features = tables.get("features")  # of the utility; a released one has none
        self.has_dashboard = tables.get("dashboard", True)
        self.sensors = {}  # for each topic, a function that gives its value at each beat
        self.meter_has_clock, self.each_beat, self.beat_s = False, lambda: None, tick_s
        self.network.connect(self.house)
        self.network.connect(self.onlooker)
        for dial in dials:
            dial.house = self.house
            self.house.chargers.append(dial)
            self.network.connect(dial)
        self.utility_is(online=True)
        self.network.call_at(0, self._beat)

    def now(self):
        return self.start + timedelta(seconds=self.network.now)

    def boot(self):
        self.store = HomeStore(self.path)
        settings = HouseholdSettings.model_validate(self.tables)
        self.household = Household(
            "h", settings, self.store, self.clock, lambda: self.clock.is_synchronised
        )
        self.node = LocalNode(self.household, tick_s=self.tick_s, dashboard=self.has_dashboard)
        self.member = FieldMember(self.household, TOPICS, tick_s=self.tick_s)
        self.network.connect(self.node)
        self.network.connect(self.member)
        return self

    def kill(self):
        self.network.remove(self.node)
        self.network.remove(self.member)
        self.store.close()
        self.household = None

    def stop(self):
        self.node.stop(self.network.now)
        for packet in self.node.tick(self.network.now):
            self.network.publish(packet)
        self.wait(seconds=3)
        assert self.node.finished
        self.household.close()
        self.kill()

    def until(self, text):
        self.wait(seconds=(local(text) - self.now()).total_seconds())

    def wait(self, **span):
        is_over = []
        self.network.call_at(
            self.network.now + timedelta(**span).total_seconds(), lambda: is_over.append(True)
        )
        self.network.run(until=lambda: is_over)

    def say(self, topic, payload, retain=False):
        self.network.publish(Packet(topic, str(payload).encode(), retain))
        self.wait(seconds=1)

    def press(self, plug, on):
        for packet in plug.set(on, self.house.advance()):
            self.network.publish(packet)
        self.wait(seconds=1)

    def utility_is(self, *, online):
        status = Presence(online=online, features=self.features)
        self.network.publish(Packet(TOPICS.status, encode(status), retain=True))

    def cap(self, seconds=3600, **bounds):
        self.sequence += 1
        self.tell(Cap(instance="u", serial=self.sequence, seconds=seconds, **bounds))

    def every(self, seconds):
        """Have the meter and the sensors speak this often, from the next beat on."""
        was_s, self.beat_s = self.beat_s, seconds
        self.wait(seconds=was_s)

    def reported(self, kind):
        return [each for each in self.onlooker.readings if each.type == kind]

    def negotiate(
        self, hours=24, price_at=cheap_at_two, *, pull=0.0, start=None, shares=None, minutes=15
    ):
        """One round from the quarter-hour in progress. With `pull`, the plan spreads out."""
        now = self.now()
        start = start or now - timedelta(seconds=now.timestamp() % (60 * minutes))
        horizon = Horizon(
            start=start, slot_minutes=minutes, slots=60 * hours // minutes, timezone="Europe/Berlin"
        )
        prices = [price_at(at.hour + at.minute / 60) for at in horizon.local_starts()]
        self.sequence += 1
        name = f"n{self.sequence}"
        self.tell(
            Announcement(
                negotiation=name,
                sequence=self.sequence,
                horizon=horizon,
                mechanism="proximal" if pull else "uniform",
                features=self.features,
            ),
            Price(negotiation=name, round=1, price_per_kwh=prices, numbers={"pull": pull}),
        )
        load_kw = decode(self.onlooker.last[TOPICS.home("h", "plan")]).load_kw
        self.tell(
            Commitment(
                negotiation=name,
                round=1,
                status="converged",
                load_kw=load_kw,
                price_per_kwh=prices,
                shares=shares,
            )
        )
        assert self.store.committed.negotiation == name
        self.household.catch_up()
        return {each.name: np.array(each.power_kw) for each in self.store.committed.plan.devices}

    @property
    def shown(self):
        return json.loads(self.onlooker.last["gridparley/home/h/state"])

    @property
    def commands(self):
        return [(at, packet) for at, packet in self.house.heard if packet.payload]

    def post(self, message):
        self.network.publish(Packet(TOPICS.home("h", "inbox"), encode(message)))

    def tell(self, *messages):
        for message in messages:
            self.post(message)
        self.wait(milliseconds=1)

    def _beat(self):
        house = self.house
        at = house.advance()
        if self.household:
            totals = round(house.import_kwh, 3), round(house.export_kwh, 3)
            meter_time = at if self.meter_has_clock else None
            self.node.metered(MeterReading(*totals, house.power_kw, meter_time))
            for packet in self.node.tick(self.network.now) if self.beat_s < self.tick_s else ():
                self.network.publish(packet)
        if house.battery and self.network.now % 300 == 0:
            self.network.publish(house.battery.report())
        for topic, value in self.sensors.items():
            self.network.publish(Packet(topic, str(value()).encode()))
        self.each_beat()
        self.network.call_at(self.network.now + self.beat_s, self._beat)
