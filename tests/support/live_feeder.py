"""The utility's service over homes that obey the live protocol and no more, on virtual time.

The homes share no code with the field's own control, so they also stand for one written elsewhere.
"""

from datetime import timedelta
from pathlib import Path

from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.config import UtilityConfig
from gridparley.services.utility.setup import UtilitySetup
from home_node.controller import HomeController
from home_node.home import Home
from protocol.common.database import IN_MEMORY
from protocol.topics import Topics
from protocol.transport.memory import MemoryNetwork
from protocol.uplink import LivePower
from tests.support.field_utility import at_once, berlin
from utility_node.aggregator import Aggregator
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.live.control import LiveControl
from utility_node.live.events import LimitSchedule
from utility_node.market.limits import Limits
from utility_node.operations.scheduler import Enrolment
from utility_node.store import UtilityStore

CAR = {"kind": "ev", "energy_kwh": 12, "max_kw": 3.7, "from": "18:00", "by": "07:00"}


class ScriptedHome(HomeController):
    """It plans for 0.3 kW and a car. What it really draws is set by the test.

    That is `base_kw` and, as far as a cap allows, `flexible_kw`, which is negative for export.
    """

    def __init__(self, name, group, *, devices=(CAR,), is_live=True):
        home = Home.model_validate({"id": name, "base_load_kw": 0.3, "device": list(devices)})
        super().__init__(name, Topics(group=group), lambda horizon: home)
        self.base_kw, self.flexible_kw, self.expendable_kw, self.load_kw = 0.3, 0.0, 0.0, 0.3
        self.is_relay, self.obeys, self.slack_s, self.replan = False, True, None, None
        self.idle_kw = 0.0  # what it could draw beyond its base load
        self.commitment, self.receipts, self._due = None, [], 0.0
        if is_live:
            self.go_live()

    @property
    def wake_at(self):
        return self._due

    def on_announcement(self, announcement, now):
        self.replan = None
        return super().on_announcement(announcement, now)

    def on_commitment(self, commitment, now):
        self.commitment = commitment
        return super().on_commitment(commitment, now)

    def on_receipt(self, receipt, now):
        self.receipts.append(receipt)
        return []

    def tick(self, now):
        self._due = now + 20
        wanted_kw = self.load_kw = self.base_kw + self.flexible_kw
        if self.uplink is None:
            return []
        least_kw, most_kw = sorted((wanted_kw, self.base_kw))
        most_kw = max(most_kw, self.base_kw + self.idle_kw)
        floor_kw = least_kw - self.expendable_kw
        if (cap := self.uplink.cap(now)) and self.obeys:
            if cap.import_kw is not None and cap.import_kw < wanted_kw - 1e-3:
                lowest_kw = floor_kw if cap.is_emergency else least_kw
                self.load_kw = lowest_kw if self.is_relay else max(cap.import_kw, lowest_kw)
            if cap.export_kw is not None:
                self.load_kw = min(max(self.load_kw, -cap.export_kw), most_kw)
        step_kw = self.flexible_kw * self.is_relay
        figures = (self.load_kw, wanted_kw, least_kw, floor_kw, most_kw, step_kw, self.slack_s)
        return self.uplink.report(LivePower(*figures, replan=self.replan), now)


class Feeder:
    """It is its own clock. `supply` and `tables` are as in the utility's file."""

    speed = 1.0

    def __init__(self, start="2026-01-14T20:00", enrolled=None, tables=None, **supply):
        self.network, self.began = MemoryNetwork(), berlin(start)
        self.store = UtilityStore(IN_MEMORY)
        self.homes, self.aggregators, self.feeder_kw, self.node = {}, {}, None, None
        self.supply, self.tables = supply, tables or {}
        self.enrolment = enrolled and Enrolment(dict.fromkeys(enrolled, 20.0))
        self.start()

    def now(self):
        return self.began + timedelta(seconds=self.network.now)

    @property
    def load_kw(self):
        return sum(home.load_kw for home in self.homes.values())

    def start(self):
        """Start the utility, or restart it on the same store."""
        self.stop()
        prices = [0.1] * 6 + [0.3] * 18
        config = {
            "broker": {"url": "mqtt://127.0.0.1:1"},
            "schedule": {"timezone": "Europe/Berlin", "slot_minutes": 60},
            "supply": {"price_per_kwh": prices, "slope": 0.001, **self.supply},
            **self.tables,
        }
        site = UtilitySetup(
            Path("utility.toml"), UtilityConfig.model_validate(config), enrolment=self.enrolment
        )
        self.service = UtilityService(
            site,
            self.store,
            clock=self,
            start_fetch=at_once,
            beat_s=20,
            feeder_kw=(lambda: self.feeder_kw and self.feeder_kw()) if self.feeder_kw else None,
        )
        self.node = self.service.node()
        self.network.connect(self.node)

    def stop(self):
        if self.node is not None:
            self.network.remove(self.node)
        self.node = None

    def join(self, names, group="utility", **keys):
        for name in names:
            self.homes[name] = ScriptedHome(name, group, **keys)
            self.network.connect(self.homes[name])
        return [self.homes[name] for name in names]

    def aggregate(self, name, parent="utility", import_limit_kw=None):
        """Start an aggregator, or restart it."""
        if name in self.aggregators:
            self.network.remove(self.aggregators[name])
        limits = LimitSchedule(lambda horizon: Limits.of(horizon.slots, import_limit_kw))
        live = LiveControl(limits, self)
        self.aggregators[name] = Aggregator(
            name, Topics(group=parent), Roster(), Timing(), live=live
        )
        self.network.connect(self.aggregators[name])

    def run(self, minutes):
        """Returns the feeder's load at the end of each minute."""
        loads_kw = []
        for _ in range(minutes):
            is_over = []
            self.network.call_at(self.network.now + 60, lambda seen=is_over: seen.append(True))
            self.network.run(until=lambda seen=is_over: bool(seen))
            loads_kw.append(self.load_kw)
        return loads_kw

    def negotiations(self):
        return len(self.store.entries())

    def planned_kw(self):
        return self.store.in_force().decision.load_kw
