"""A home in the field: what its meter and devices say, and what each device should do now.

Who decides for a device, from first to last:
1. The owner at the switch.
2. "Charge now".
3. An opt-out, or a stop: the device is put in its safe state once, and then left alone.
4. Nobody, while the clock cannot be trusted.
5. Its plan, within the home's import limit.
"""

import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Any

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.checkpoint import Checkpointer
from home_node.ems.clock_check import ClockCheck, Moment, TimeSource
from home_node.ems.controllers.appliance import ApplianceController
from home_node.ems.controllers.base import ControlContext, DeviceController
from home_node.ems.controllers.ev import EvController
from home_node.ems.controllers.storage import BatteryController, HeaterController
from home_node.ems.load_management import LoadManager
from home_node.ems.metering import SlotMetering
from home_node.ems.replanning import RECENT_PLANS, Replanner
from home_node.ems.settings import HouseholdSettings
from home_node.ems.state import ControllerState
from home_node.home import Home
from home_node.store import HomeStore
from protocol.horizon import Horizon
from protocol.node import Packet

OPT_OUT_S = 86400.0
# In the order in which they get the connection's power. A battery comes last, to suit the rest.
_LOADS: dict[str, Callable[[Any, ControllerState, ControlContext], DeviceController[Any]]] = {
    "appliance": ApplianceController,
    "heat_pump": HeaterController,
    "water_heater": HeaterController,
    "ev": EvController,
    "battery": BatteryController,
}
_MOST_WAITING_READINGS = 1024
_log = logging.getLogger("gridparley.home")


class Household:
    """One thread uses it; only `metered` may be called from another."""

    def __init__(
        self,
        home_id: str,
        settings: HouseholdSettings,
        store: HomeStore,
        clock: TimeSource,
        is_synchronised: Callable[[], bool],
    ) -> None:
        self.id, self.settings, self.store, self.clock = home_id, settings, store, clock
        self.checkpointer = Checkpointer(store.database, settings)
        self.state = state = self.checkpointer.state
        context = ControlContext(home_id, settings.home.timezone, state.is_live)
        self.controllers = [
            make(device, state.loads[device.id], context)
            for kind, make in _LOADS.items()
            for device in settings.devices
            if device.kind == kind
        ]
        self.metering = SlotMetering(self.checkpointer.history())
        self.replanner = Replanner(home_id, settings.home, self.controllers, self.metering.history)
        for committed in reversed(store.history(RECENT_PLANS)):
            self.replanner.adopt(committed)
        vouched_from_s = state.saved_at_s if settings.control.trust_clock else None
        self.clock_check = ClockCheck(clock, is_synchronised, vouched_from_s=vouched_from_s)
        self.loads, self.planning, self.watch = self.controllers, self.replanner, self.clock_check
        self.moment = Moment(0.0, 0.0, 0.0, 0.0, is_trusted=False)
        self.is_linked = self.is_stopping = False  # to its own broker
        self.hears_utility = False
        self._waiting: deque[tuple[MeterReading, float]] = deque(maxlen=_MOST_WAITING_READINGS)
        self._adopted = store.committed
        self._untrusted_s = 0.0
        self._down_since_s: float | None = state.saved_at_s or None
        # An opt-out from before a restart has had its safe state.
        self._released = {load.id for load in self.controllers} if self.is_opted_out else set()

    @property
    def is_opted_out(self) -> bool:
        return self.state.opt_out_left_s > 0

    @property
    def is_released(self) -> bool:
        return len(self._released) == len(self.controllers)

    def metered(self, reading: MeterReading) -> None:
        self._waiting.append((reading, self.clock.monotonic()))

    def opt_out(self, on: bool) -> None:
        if on != self.is_opted_out:
            _log.info("opted out for 24 hours" if on else "opted in again")
            self.state.opt_out_left_s = OPT_OUT_S if on else 0.0

    def link(self, *, is_up: bool) -> None:
        self.is_linked = is_up
        for load in self.controllers:
            load.actuator.forget()

    def home_for(self, horizon: Horizon) -> Home:
        moment = self.catch_up()
        at_s = moment.at_s if moment.is_trusted else None
        return self.replanner.home_for(horizon, at_s, is_flexible=not self.is_opted_out)

    def catch_up(self) -> Moment:
        """Account for the time since the last call. It comes before any change is taken in."""
        readings = [self._waiting.popleft() for _ in range(len(self._waiting))]
        for reading, steady_s in readings:
            if reading.meter_time is not None:
                self.clock_check.meter_showed(reading.meter_time, steady_s)
        self.moment = moment = self.clock_check.read()
        self.metering.add_devices(*self._devices_kw(), moment)
        for reading, steady_s in readings:
            self.metering.add_reading(
                reading, steady_s, self.clock_check.steady_s - steady_s, moment
            )
        for load in self.controllers:
            load.elapse(moment)
        self.state.opt_out_left_s = max(self.state.opt_out_left_s - moment.elapsed_s, 0.0)
        self._untrusted_s = 0.0 if moment.is_trusted else self._untrusted_s + moment.elapsed_s
        if moment.is_trusted and self._down_since_s is not None:
            self._count_downtime(max(moment.at_s - moment.run_s - self._down_since_s, 0.0))
        if (committed := self.store.committed) is not self._adopted and committed is not None:
            self._adopted = committed
            self.replanner.adopt(committed)
            hours = committed.horizon.slots * committed.horizon.slot_hours
            _log.info("took on the plan of %s, for %g hours", committed.negotiation, hours)
        return moment

    def act(self, now: float) -> list[Packet]:
        """Decide, on what `catch_up` found."""
        moment = self.moment
        if moment.is_trusted:
            if plan := self.replanner.in_force(moment.at_s):
                self.metering.report_in(plan.horizon.slot_minutes, plan.horizon.start.timestamp())
            self.metering.close_slots(moment)
            if not self._is_letting_go:
                self.replanner.keep_up(moment)
        packets = self._drive(moment, now) if self.is_linked or not self.state.is_live else []
        self.checkpointer.keep(moment, self.metering.unsaved)
        return packets

    def close(self) -> None:
        self.checkpointer.keep(self.catch_up(), self.metering.unsaved, at_once=True)

    @property
    def _is_letting_go(self) -> bool:
        minutes = self.settings.control.safe_after_minutes or math.inf
        return self.is_stopping or self.is_opted_out or self._untrusted_s >= 60 * minutes

    def _drive(self, moment: Moment, now: float) -> list[Packet]:
        packets = []
        limit_kw = self.settings.home.import_limit_kw or math.inf
        room = LoadManager(
            limit_kw - (self.replanner.base_load.value_at(moment.at_s) or 0.0), self.controllers
        )
        for load in self.controllers:
            is_asked = (
                isinstance(load, EvController) and load.is_charging_now and not self.is_stopping
            )
            if self._is_letting_go and not is_asked:
                packets += self._let_go(load, now)
                continue
            self._released.discard(load.id)
            wanted_kw = load.wanted_kw(moment) if moment.is_trusted or is_asked else None
            packets += load.drive(room.granted_kw(load, wanted_kw), now)
        return packets

    def _let_go(self, load: DeviceController[Any], now: float) -> list[Packet]:
        if load.id in self._released:
            return load.drive(None, now)
        packets = load.actuator.release(load.safe_kw, now)
        if load.actuator.is_released(load.safe_kw):
            self._released.add(load.id)
        return packets

    def _devices_kw(self) -> tuple[float | None, float]:
        """What they really draw, if that can be told, and how much of it is only assumed."""
        total_kw = guessed_kw = 0.0
        for load in self.controllers:
            if load.measured_kw is not None:
                total_kw += load.measured_kw
            elif self.state.is_live:
                drawn_kw = load.drawn_kw
                if drawn_kw is None or (drawn_kw and load.id in self._released):
                    return None, 0.0
                total_kw, guessed_kw = total_kw + drawn_kw, guessed_kw + max(drawn_kw, 0.0)
        return total_kw, guessed_kw

    def _count_downtime(self, seconds: float) -> None:
        self._down_since_s = None
        self.state.opt_out_left_s = max(self.state.opt_out_left_s - seconds, 0.0)
        for load in self.controllers:
            load.actuator.elapse(seconds)
