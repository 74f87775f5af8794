"""The utility's service on a network in memory, with virtual time and real files."""

import os
from concurrent.futures import Future
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import tomli_w

from gridparley.services.clock import Clock
from gridparley.services.utility import assembly
from gridparley.services.utility.monitoring.live_status import service_metrics, status_of
from gridparley.services.utility.setup import UtilitySetup
from home_node.controller import HomeController
from home_node.home import Home
from protocol.topics import Topics
from protocol.transport.memory import MemoryNetwork
from utility_node.store import UtilityStore

BERLIN = ZoneInfo("Europe/Berlin")
SPEED = 15_000  # at which the service looks at its clock every five of its minutes
USUAL = {
    "broker": {"url": "mqtt://127.0.0.1:1"},
    "schedule": {"timezone": "Europe/Berlin", "slot_minutes": 60, "retry_minutes": 30},
    "supply": {"price_file": "prices.csv", "slope": 0.01, "currency": "EUR"},
    "rounds": {"join_timeout_s": 0, "round_timeout_s": 0.002, "retry_s": 0.001},
}


def berlin(text):
    return datetime.fromisoformat(text).replace(tzinfo=BERLIN).astimezone(UTC)


def write_config(folder, **changes):
    """A table's keys are merged into the usual ones, and None takes one away."""

    def merged(usual, change):
        if not isinstance(change, dict):
            return change
        both = (usual or {}) | change
        return {key: merged(None, value) for key, value in both.items() if value is not None}

    tables = {key: merged(USUAL.get(key), value) for key, value in (USUAL | changes).items()}
    path = folder / "utility.toml"
    path.write_text(tomli_w.dumps(merged(None, tables)))
    return path


def price_text(first_day, days=1):
    """An hour's price is its day of the month plus a hundredth of its hour, in EUR/MWh."""
    start = berlin(first_day)
    hours = (berlin(f"{start.astimezone(BERLIN).date() + timedelta(days)}") - start).total_seconds()
    starts = [(start + timedelta(hours=n)).astimezone(BERLIN) for n in range(int(hours / 3600))]
    rows = (f"{at.isoformat()},{at.day}.{at.hour:02}\n" for at in starts)
    return "start,price (EUR/MWh)\n" + "".join(rows)


def write_settled(path, text):
    path.write_text(text)
    os.utime(path, (1e9, 1e9))


def at_once(work):
    future = Future()
    future.set_result(work())
    return future


class Pilot:
    def __init__(self, folder, monkeypatch, start, **changes):
        self.folder, self.network, self.began = folder, MemoryNetwork(), berlin(start)
        self.path = write_config(folder, clock={"speed": SPEED}, **changes)
        self.homes, self.store = {}, None
        monkeypatch.setattr(Clock, "now", lambda _: self.now)
        monkeypatch.setattr(assembly, "in_background", at_once)

    @property
    def now(self):
        return self.began + timedelta(seconds=round(self.network.now * SPEED))

    def start(self):
        site = UtilitySetup(self.path)
        self.store = UtilityStore(site.config.state_file, keep=site.config.keep_negotiations)
        self.service = assembly.UtilityService(site, self.store)
        self.node = self.service.node()
        self.network.connect(self.node)

    def kill(self):
        self.network.remove(self.node)
        self.store.close()

    def join(self, name):
        """A home of 1 kW, with a car that wants 6 kWh each night."""
        car = {"kind": "ev", "energy_kwh": 6, "max_kw": 3, "from": "18:00", "by": "09:00"}
        home = Home.model_validate({"id": name, "base_load_kw": 1, "device": [car]})
        self.homes[name] = HomeController(name, Topics(), lambda horizon: home)
        self.network.connect(self.homes[name])

    def publish_prices(self, text):
        write_settled(self.folder / "prices.csv", text)

    def run_to(self, clock_time):
        """To a minute past it, so that all that is due then has happened."""
        end, is_over = (berlin(clock_time) - self.began).total_seconds() + 60, []
        self.network.call_at(end / SPEED, lambda: is_over.append(True))
        self.network.run(until=lambda: bool(is_over))

    def negotiations(self):
        """When each opened and how many slots it had, the oldest first."""
        attempts = [self.service.memory.attempt(entry) for entry in reversed(self.store.entries())]
        return [
            (f"{each.opened.astimezone(BERLIN):%d %H:%M}", each.horizon.slots) for each in attempts
        ]

    def wholesale(self):
        """The prices behind the plan in force, in EUR/MWh."""
        return (1000 * self.store.in_force().supply.price_per_kwh).round(2).tolist()

    def status(self):
        return "\n".join(status_of(self.service).lines())

    def metric(self, name):
        samples = (sample for metric in service_metrics(self.service) for sample in metric.samples)
        return next(each.value for each in samples if each.name == f"gridparley_utility_{name}")
