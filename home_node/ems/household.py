"""A home in the field: what its meter and devices say, and what each device should do now.

Who decides for a device, from first to last:
1. The owner at the switch.
2. "Charge now".
3. An opt-out, or a stop: the device is put in its safe state once, and then left alone.
4. Nobody, while the clock cannot be trusted.
5. Its controller, within what the load manager grants.
"""

import logging
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.clock_check import ClockCheck, Moment, TimeSource
from home_node.ems.controllers.base import ControlContext, DeviceController
from home_node.ems.controllers.kinds import controller_class, priority
from home_node.ems.controllers.request import Reason, Request
from home_node.ems.load_management import Bounds, LoadManager, Situation
from home_node.ems.metering.bill import MonthlyPeak, Savings
from home_node.ems.planning.replanner import RECENT_PLANS, Outlook, Replanner
from home_node.ems.settings import HouseholdSettings
from home_node.ems.state.incidents import Incidents
from home_node.ems.state.store import SAVE_EVERY_S, Checkpointer
from home_node.ems.timeline import Lookup
from home_node.home import Home
from home_node.store import HomeStore
from protocol.horizon import Horizon
from protocol.messages import LIVE
from protocol.node import Packet
from protocol.uplink import LivePower, Uplink

Controller = DeviceController[Any]
OPT_OUT_S = 86400.0
_MOST_WAITING_READINGS = 1024
_NO_CLOCK, _OPTED_OUT = Request(None, Reason.NO_CLOCK), Request(None, Reason.OPTED_OUT)
_log = logging.getLogger("gridparley.home")


class Household:
    """The core of a home. One thread uses it; only `metered` may be called from another.

    A step is `catch_up`, then any news for the controllers, then `act`. `is_synchronised` says
    whether a time server has set `clock`. Raises StoreError if `store` cannot be read.
    """

    def __init__(
        self,
        home_id: str,
        settings: HouseholdSettings,
        store: HomeStore,
        clock: TimeSource,
        is_synchronised: Callable[[], bool],
        *,
        save_every_s: float = SAVE_EVERY_S,
    ) -> None:
        self.id, self.settings, self.store, self.clock = home_id, settings, store, clock
        self.checkpointer = Checkpointer(store.database, settings, save_every_s)
        self.state = state = self.checkpointer.state
        self.metering = self.checkpointer.metering
        home, context = (
            settings.home,
            ControlContext(
                home_id,
                settings.home.timezone,
                state.is_live,
                settings.home.import_limit_kw is not None,
            ),
        )
        self.controllers = [
            controller_class(device)(device, state.loads[device.id], context)
            for device in sorted(settings.devices, key=priority)
        ]
        self.replanner = Replanner(home_id, home, self.controllers, self.metering, state)
        for committed in reversed(store.history(RECENT_PLANS)):
            self.replanner.adopt(committed)
        vouched_from_s = state.saved_at_s if settings.control.trust_clock else None
        self.clock_check = ClockCheck(clock, is_synchronised, vouched_from_s=vouched_from_s)
        self.incidents = Incidents(state, self.controllers, home.timezone)
        self.moment = Moment(0.0, 0.0, 0.0, 0.0, is_trusted=False)
        self.is_linked = self.is_stopping = False  # to its own broker
        self.uplink: Uplink | None = None  # set by the member that speaks for it
        self.needs_decision = False  # a cap or a plan has come since it last acted
        self.live_power: LivePower | None = None  # as of the last `act`
        self._peak, self._savings = (
            MonthlyPeak(state, home),
            Savings(state, self.replanner.import_prices),
        )
        self._import_limit, self._export_limit = (
            Lookup(partial(self.replanner.setting_over, key), home.timezone)
            for key in ("import_limit_kw", "export_limit_kw")
        )
        self._waiting: deque[tuple[MeterReading, float]] = deque(maxlen=_MOST_WAITING_READINGS)
        self._adopted = store.committed
        self._untrusted_s, self._has_read = 0.0, False
        self._down_since_s: float | None = state.saved_at_s or None
        # An opt-out from before a restart has had its safe state.
        self._released = {each.id for each in self.controllers} if self.is_opted_out else set()

    @property
    def is_opted_out(self) -> bool:
        """Whether the householder has taken the devices out of control for the day."""
        return self.state.opt_out_left_s > 0

    @property
    def is_released(self) -> bool:
        """Whether every device has been handed back in its safe state."""
        return len(self._released) == len(self.controllers)

    @property
    def hears_utility(self) -> bool:
        """Whether its leader is online, and the link to it is up."""
        return self.uplink is not None and self.uplink.hears_leader

    @property
    def warnings(self) -> list[str]:
        """Shortfalls and other troubles of the devices, as sentences for the householder."""
        return self.incidents.warnings

    def metered(self, reading: MeterReading) -> None:
        """Take a reading of the home's meter, for the next `catch_up`."""
        self._waiting.append((reading, self.clock.monotonic()))

    def opt_out(self, on: bool) -> None:
        """Leave the devices to themselves for 24 hours, or end that."""
        if on != self.is_opted_out:
            _log.info("opted out for 24 hours" if on else "opted in again")
            self.state.opt_out_left_s = OPT_OUT_S if on else 0.0
            self.replanner.request = "wish"

    def link(self, *, is_up: bool) -> None:
        """Take in that the connection to the home's own broker came or went."""
        self.is_linked = is_up
        for controller in self.controllers:
            controller.actuator.forget()

    def home_for(self, horizon: Horizon) -> Home:
        """The home as it stands, for a negotiation over a horizon."""
        moment = self.catch_up()
        at_s = moment.at_s if moment.is_trusted else None
        return self.replanner.home_for(horizon, at_s, is_flexible=not self.is_opted_out)

    def catch_up(self) -> Moment:
        """Account for the time since the last call. It comes before any change is taken in."""
        waiting, moment = self._waiting, self.moment
        is_same_instant = moment.at_s and self.clock.monotonic() == self.clock_check.steady_s
        if is_same_instant and not waiting and self.store.committed is self._adopted:
            return moment  # only a simulated clock stands still
        readings = [waiting.popleft() for _ in range(len(waiting))] if waiting else []
        for reading, steady_s in readings:
            if reading.meter_time is not None:
                self.clock_check.meter_showed(reading.meter_time, steady_s)
        was_trusted = self.moment.is_trusted
        self.moment = moment = self.clock_check.read()
        if moment.elapsed_s or readings:
            self._meter(readings, moment)
        if moment.elapsed_s or moment.is_trusted != was_trusted:
            self._elapse(moment)
        if (committed := self.store.committed) is not self._adopted and committed is not None:
            self._adopted = committed
            self.replanner.adopt(committed, moment.at_s if moment.is_trusted else 0.0)
            hours = committed.horizon.slots * committed.horizon.slot_hours
            _log.info("took on the plan of %s, for %g hours", committed.negotiation, hours)
        return moment

    def act(self, now: float) -> list[Packet]:
        """Decide on what `catch_up` found, and return the commands. `now` is the link's time."""
        moment, replanner = self.moment, self.replanner
        self.needs_decision = False
        plan = replanner.outlook(moment.at_s).committed if moment.is_trusted else None
        is_watched = self.settings.home.share_readings and self.uplink and self.uplink.offers(LIVE)
        is_cut_off = plan is None or not is_watched
        is_letting_go = self._is_letting_go
        if moment.is_trusted:
            if plan is not None:
                self.metering.report_in(plan.horizon)
            self._peak.note(self.metering.close_slots(moment, replanner.agreed_for), moment.at_s)
            if not is_letting_go:
                replanner.keep_up(moment, is_cut_off=is_cut_off, hears_utility=self.hears_utility)
        packets = self._drive(moment, now, is_cut_off=is_cut_off, is_letting_go=is_letting_go)
        if moment.is_trusted:
            self.incidents.keep_up(moment.at_s, replanner.replans)
        self.checkpointer.keep(moment)
        return packets

    def close(self) -> None:
        """Write the state for the last time."""
        self.checkpointer.keep(self.catch_up(), at_once=True)

    @property
    def _is_letting_go(self) -> bool:
        minutes = self.settings.control.safe_after_minutes or math.inf
        return self.is_stopping or self.is_opted_out or self._untrusted_s >= 60 * minutes

    def _meter(self, readings: list[tuple[MeterReading, float]], moment: Moment) -> None:
        metering, base_load = self.metering, self.metering.base_load
        metering.add_devices(*self._note_devices(moment.run_s - moment.elapsed_s), moment)
        for reading, steady_s in readings:
            metering.add_reading(reading, steady_s, self.clock_check.steady_s - steady_s, moment)
        self._has_read |= bool(readings) and base_load.is_fresh(moment.run_s, moment.lag_s)

    def _elapse(self, moment: Moment) -> None:
        state = self.state
        outlook = self.replanner.outlook(moment.at_s - moment.elapsed_s)
        counts_savings = moment.is_trusted and bool(self.replanner.committed)
        for controller in self.controllers:
            if (energy_kwh := controller.elapse(moment)) and counts_savings:
                is_exporting = (self.metering.power_kw or 0.0) < 0
                self._savings.count(controller, energy_kwh, moment.at_s, outlook, is_exporting)
        if state.opt_out_left_s:
            state.opt_out_left_s = max(state.opt_out_left_s - moment.elapsed_s, 0.0)
        self._untrusted_s = 0.0 if moment.is_trusted else self._untrusted_s + moment.elapsed_s
        if moment.is_trusted and self._down_since_s is not None:
            self._count_downtime(max(moment.at_s - moment.run_s - self._down_since_s, 0.0))

    def _drive(
        self, moment: Moment, now: float, *, is_cut_off: bool, is_letting_go: bool
    ) -> list[Packet]:
        outlook, base_load = self.replanner.outlook(moment.at_s), self.metering.base_load
        is_metered = base_load.is_fresh(moment.run_s, moment.lag_s)
        self._note_devices(moment.run_s)  # a sensor may have spoken since the meter did
        requests = []
        for controller in self.controllers:
            if (
                self._has_read
                and (controller.is_car or controller.is_source)
                and base_load.is_settled
            ):
                drawn_kw = controller.drawn_kw or 0.0
                controller.check_against_meter(base_load.kw, outlook.base_kw)
                base_load.reassign((controller.drawn_kw or 0.0) - drawn_kw)
            if controller.state.charge_now_kwh and not self.is_stopping:
                request = controller.request(moment)
            elif is_letting_go:
                request = _OPTED_OUT
            else:
                request = controller.request(moment) if moment.is_trusted else _NO_CLOCK
            requests.append((controller, request))
        self._has_read = False
        base_kw = base_load.kw if is_metered else outlook.base_kw
        home = Situation(
            base_kw,
            max(base_load.recent_peak_kw, base_kw) if is_metered else base_kw,
            outlook.planned_kw,
            outlook.surplus_kw,
            outlook.import_per_kwh > outlook.export_per_kwh + 1e-6,
        )
        bounds = self._bounds(moment, outlook, is_cut_off=is_cut_off)
        shared = free = LoadManager(requests, home, bounds)
        if self.uplink and (cap := self.uplink.cap(now)):
            export_kw = math.inf if cap.export_kw is None else cap.export_kw
            capped = bounds._replace(
                cap_kw=math.inf if cap.import_kw is None else cap.import_kw,
                export_limit_kw=min(bounds.export_limit_kw, export_kw),
                is_emergency=cap.is_emergency,
            )
            shared = LoadManager(requests, home, capped)
        self.live_power = self._live_power(shared, free, is_metered=is_metered)
        if self.state.is_live and not self.is_linked:
            return []
        packets = []
        for controller, request in requests:
            power_kw, controller.reason, at_once = shared.grants[controller]
            if request is _OPTED_OUT:
                packets += self._let_go(controller, now)
            else:
                self._released.discard(controller.id)
                packets += controller.drive(power_kw, now, at_once=at_once)
        return packets

    def _bounds(self, moment: Moment, outlook: Outlook, *, is_cut_off: bool) -> Bounds:
        at_s, share_kw, export_kw = moment.at_s, math.inf, self._export_limit.at(moment.at_s)
        if is_cut_off:
            # A plan exceeds its share only where a deadline or a comfort band leaves no choice.
            share_kw = max(outlook.import_share_kw, outlook.planned_kw)
            export_kw = min(export_kw, max(outlook.export_share_kw, -outlook.planned_kw))
        return Bounds(
            self._import_limit.at(at_s),
            export_kw,
            math.inf,
            share_kw,
            self._peak.allowed_kw(self.metering.quarters, at_s, self.replanner.planned_peak_kw),
            self.settings.home.inverter_kw or math.inf,
        )

    def _live_power(self, shared: LoadManager, free: LoadManager, *, is_metered: bool) -> LivePower:
        replan, load_kw = self.replanner.request, shared.load_kw
        if not (self.state.is_live and self.is_linked):
            # Nothing that it decides reaches a device, so nothing can yield.
            if is_metered:
                load_kw = self.metering.power_kw or 0.0
            return LivePower(
                load_kw, load_kw, load_kw, load_kw, load_kw, 0.0, None, is_metered, replan
            )
        least_kw = free.load_kw - free.spare_kw
        return LivePower(
            load_kw,
            free.load_kw,
            least_kw,
            least_kw - free.allowed_kw,
            free.load_kw + free.headroom_kw,
            free.step_kw,
            None if free.slack_s == math.inf else max(free.slack_s, 0.0),
            is_metered,
            replan,
        )

    def _let_go(self, controller: Controller, now: float) -> list[Packet]:
        if controller.id in self._released:
            return controller.drive(None, now)
        packets = controller.actuator.release(controller.safe_kw, now)
        if controller.actuator.is_released(controller.safe_kw):
            self._released.add(controller.id)
        return packets

    def _note_devices(self, since_s: float) -> tuple[float | None, float]:
        """What they really draw, if that can be told, and how much of it is only assumed."""
        total_kw, guessed_kw, settings_kw, is_known = 0.0, 0.0, 0.0, True
        for controller in self.controllers:
            settings_kw += controller.actuator.power_kw or 0.0
            if not self.state.is_live and not controller.is_source:
                total_kw += controller.measured_kw or 0.0
            elif (drawn_kw := controller.drawn_kw) is None:
                is_known = False
            elif drawn_kw:
                total_kw += drawn_kw
                if drawn_kw > 0 and controller.measured_kw is None:
                    guessed_kw += drawn_kw
                    is_known &= controller.id not in self._released
        self.metering.base_load.note_devices(total_kw, settings_kw, since_s)
        return total_kw if is_known else None, guessed_kw

    def _count_downtime(self, seconds: float) -> None:
        self._down_since_s = None
        self.state.opt_out_left_s = max(self.state.opt_out_left_s - seconds, 0.0)
        for controller in self.controllers:
            controller.actuator.elapse(seconds)
