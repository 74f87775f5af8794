"""The field's home service on a simulated house, as one node on the utility's broker."""

import logging
import math
from collections import deque
from collections.abc import Mapping
from contextvars import ContextVar
from datetime import timedelta

from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.forecasts import BaseLoadForecasts
from gridparley.testbed.houses.house import House
from home_node.ems.clock_check import TimeSource
from home_node.ems.controllers.ev import EvController
from home_node.ems.household import Household
from home_node.ems.local_node import LocalNode
from home_node.ems.member import FieldMember
from home_node.ems.settings import HouseholdSettings
from home_node.ems.state.store import SAVE_EVERY_S
from home_node.responses.base import Response
from home_node.store import HomeStore
from protocol.node import Node, Packet
from protocol.topics import Topics

# A meter shows a change within seconds, so the home looks again soon after each one.
METER_DELAY_S = 2.0
_MOST_LOOKS_IN_A_STEP = 4
_PAST_SESSIONS = timedelta(weeks=4)
_acting_home: ContextVar[str] = ContextVar("acting_home", default="")


class SimulatedHome(Node):
    """What a Raspberry Pi runs. The house is passed its packets directly, with no local broker.

    The house and the store outlive it, so a new one on both is a restart. Only one that
    `may_restart` takes the time to save its state every few minutes.
    """

    def __init__(
        self,
        house: House,
        settings: HouseholdSettings,
        store: HomeStore,
        clock: TimeSource,
        topics: Topics,
        responses: Mapping[str, type[Response]],
        *,
        may_restart: bool = False,
    ) -> None:
        self.house, self._clock = house, clock
        save_every_s = SAVE_EVERY_S if may_restart else math.inf
        self.household = Household(
            house.home.id, settings, store, clock, lambda: True, save_every_s=save_every_s
        )
        self.member = FieldMember(
            self.household, topics, responses=responses, tick_s=2 * house.step_s
        )
        self._local = LocalNode(self.household, dashboard=False)
        self.name, self.will = self.member.name, self.member.will
        self.subscriptions = self.member.subscriptions
        self._control_at: float | None = None  # in the link's time; None before the first step
        self._step, self._looks = -1, 0

    @property
    def wake_at(self) -> float | None:
        """When the next control step, or the member's own tick, is due."""
        return min(self._control_at or 0.0, self.member.wake_at)

    def connected(self, now: float) -> list[Packet]:
        """Join the utility's group."""
        return self.member.connected(now)

    def disconnected(self, now: float) -> list[Packet]:
        """Tell the member that the utility's broker is gone. The house is still there."""
        return self.member.disconnected(now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Pass a packet to the member, and act at once if it has brought a cap."""
        _acting_home.set(self.name)
        self.house.advance(self._clock.now().timestamp())
        packets = self.member.receive(packet, now)
        if self.household.needs_decision and self._control_at is not None:
            self._control_at = now
        return packets

    def tick(self, now: float) -> list[Packet]:
        """Read the meter and the sensors, drive the switches, and report to the leader."""
        _acting_home.set(self.name)
        if self._control_at is None or now >= self._control_at:
            self._control(now)
        return self.member.tick(now)

    def _control(self, now: float) -> None:
        house, local, at_s = self.house, self._local, self._clock.now().timestamp()
        house.advance(at_s)
        if self._control_at is None:
            house.report_all()
            local.connected(now)
        for packet in house.reports():
            local.receive(packet, now)
        self.household.metered(house.reading())
        before_kw = [device.command_kw for device in house.devices]
        commands = deque(local.tick(now))
        while commands:
            for answer in house.command(commands.popleft()):
                commands += local.receive(answer, now)
        step, into_s = divmod(at_s - METER_DELAY_S + 1e-3, house.step_s)
        self._step, self._looks = int(step), self._looks + 1 if step == self._step else 1
        wait_s = house.step_s - into_s + 1e-3
        has_changed = before_kw != [device.command_kw for device in house.devices]
        if (has_changed or self._control_at is None) and self._looks < _MOST_LOOKS_IN_A_STEP:
            wait_s = min(wait_s, METER_DELAY_S)
        self._control_at = now + wait_s / self._clock.speed


def give_past(
    household: Household, scenario: Scenario, place: int, readings: BaseLoadForecasts
) -> None:
    """Let a home start with the readings and the charging sessions from before the run."""
    household.metering.history.extend(readings.past(scenario, place))
    start = scenario.horizon.start
    for session in scenario.sessions(place, start - _PAST_SESSIONS, start):
        if session.end_s <= start.timestamp():
            car = next(each for each in household.controllers if isinstance(each, EvController))
            car.remember_session(*session)


def name_the_home(record: logging.LogRecord) -> bool:
    """A logging filter that says which of a process's many homes is speaking."""
    if record.name == "gridparley.home" and (name := _acting_home.get()):
        record.msg, record.args = f"{name}: {record.getMessage().removeprefix(f'{name}: ')}", None
    return True
