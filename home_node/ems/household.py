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

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.clock_check import ClockCheck, Moment, TimeSource
from home_node.ems.control.loop import ControlLoop
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.kinds import controller_class, priority
from home_node.ems.metering.bill import MonthlyPeak, Savings
from home_node.ems.planning.replanner import RECENT_PLANS, Replanner
from home_node.ems.settings import HouseholdSettings
from home_node.ems.state.incidents import Incidents
from home_node.ems.state.store import SAVE_EVERY_S, Checkpointer
from home_node.home import Home
from home_node.store import HomeStore
from protocol.horizon import Horizon
from protocol.messages import LIVE
from protocol.node import Packet
from protocol.uplink import LivePower, Uplink

OPT_OUT_S = 86400.0
_MOST_WAITING_READINGS = 1024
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
        self._peak = MonthlyPeak(state, home)
        self._savings = Savings(state, self.replanner.import_prices)
        self._loop = ControlLoop(
            settings, self.controllers, self.metering, self.replanner, self._peak
        )
        self._waiting: deque[tuple[MeterReading, float]] = deque(maxlen=_MOST_WAITING_READINGS)
        self._adopted = store.committed
        self._untrusted_s = 0.0
        self._down_since_s: float | None = state.saved_at_s or None
        # An opt-out from before a restart has had its safe state.
        self._loop.released = {each.id for each in self.controllers if self.is_opted_out}

    @property
    def is_opted_out(self) -> bool:
        """Whether the householder has taken the devices out of control for the day."""
        return self.state.opt_out_left_s > 0

    @property
    def is_released(self) -> bool:
        """Whether every device has been handed back in its safe state."""
        return len(self._loop.released) == len(self.controllers)

    @property
    def hears_utility(self) -> bool:
        """Whether its leader is online, and the link to it is up."""
        return self.uplink is not None and self.uplink.hears_leader

    @property
    def live_power(self) -> LivePower | None:
        """Its net power and how far that could move, as of the last `act`."""
        return self._loop.live_power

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
            self.metering.add_devices(
                *self._loop.note_devices(moment.run_s - moment.elapsed_s), moment
            )
        for reading, steady_s in readings:
            age_s = self.clock_check.steady_s - steady_s
            self.metering.add_reading(reading, steady_s, age_s, moment)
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
        let_go = [
            controller
            for controller in (self.controllers if is_letting_go else ())
            if self.is_stopping or not controller.state.charge_now_kwh
        ]
        cap = self.uplink.cap(now) if self.uplink else None
        grants = self._loop.decide(moment, cap, let_go, is_cut_off=is_cut_off)
        is_live = self.state.is_live
        if not (is_live and self.is_linked):
            self._loop.note_powerless()
        packets = self._loop.drive(grants, let_go, now) if self.is_linked or not is_live else []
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

    def _count_downtime(self, seconds: float) -> None:
        self._down_since_s = None
        self.state.opt_out_left_s = max(self.state.opt_out_left_s - seconds, 0.0)
        for controller in self.controllers:
            controller.actuator.elapse(seconds)
