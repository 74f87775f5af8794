"""One tick of live control: read the base load, ask each device, share the power, and drive."""

import math
from collections.abc import Collection, Sequence
from functools import partial

from home_node.ems.clock_check import Moment
from home_node.ems.control.bounds import Bounds, Controller, Grant, Situation
from home_node.ems.control.load_management import LoadManager
from home_node.ems.controllers.request import ControlReason, PowerRequest
from home_node.ems.metering.bill import MonthlyPeak
from home_node.ems.metering.slots import SlotMetering
from home_node.ems.planning.replanner import PlanOutlook, Replanner
from home_node.ems.settings import HouseholdSettings
from home_node.ems.timeline import Lookup
from protocol.messages import Cap
from protocol.node import Packet
from protocol.uplink import LivePower

_NO_CLOCK, _LET_GO = (
    PowerRequest(None, ControlReason.NO_CLOCK),
    PowerRequest(None, ControlReason.OPTED_OUT),
)


class ControlLoop:
    """Decides for a home's devices, and keeps `live_power` as the leader is to be told it."""

    def __init__(
        self,
        settings: HouseholdSettings,
        controllers: Sequence[Controller],
        metering: SlotMetering,
        replanner: Replanner,
        peak: MonthlyPeak,
    ) -> None:
        self.live_power: LivePower | None = None
        self.released: set[str] = set()  # the ids of the devices that have had their safe state
        self._is_live, self._inverter_kw = settings.control.enabled, settings.home.inverter_kw
        self._controllers, self._metering = controllers, metering
        self._replanner, self._peak = replanner, peak
        self._import_limit, self._export_limit = (
            Lookup(partial(replanner.setting_over, key), settings.home.timezone)
            for key in ("import_limit_kw", "export_limit_kw")
        )
        self._readings_seen = 0

    def note_devices(self, since_s: float) -> tuple[float | None, float]:
        """Tell the base load's estimate what the devices have drawn since a time of the run.

        Returns that in kW if all of it is known, and how much of it is only assumed.
        """
        total_kw, guessed_kw, settings_kw, is_known = 0.0, 0.0, 0.0, True
        for controller in self._controllers:
            settings_kw += controller.actuator.power_kw or 0.0
            if not self._is_live and not controller.is_source:
                total_kw += controller.measured_kw or 0.0
            elif (drawn_kw := controller.drawn_kw) is None:
                is_known = False
            elif drawn_kw:
                total_kw += drawn_kw
                if drawn_kw > 0 and controller.measured_kw is None:
                    guessed_kw += drawn_kw
                    is_known &= controller.id not in self.released
        self._metering.base_load.note_devices(total_kw, settings_kw, since_s)
        return total_kw if is_known else None, guessed_kw

    def decide(
        self, moment: Moment, cap: Cap | None, let_go: Collection[Controller], *, is_cut_off: bool
    ) -> dict[Controller, Grant]:
        """What each device is to draw. Those in `let_go` are left to themselves."""
        outlook = self._replanner.outlook(moment.at_s)
        is_metered = self._metering.base_load.is_fresh(moment.run_s, moment.lag_s)
        home = self._situation(moment, outlook, is_metered=is_metered)
        requests = []
        for controller in self._controllers:
            if controller in let_go:
                requests.append((controller, _LET_GO))
            elif moment.is_trusted or controller.state.charge_now_kwh:
                requests.append((controller, controller.request(moment)))
            else:
                requests.append((controller, _NO_CLOCK))
        bounds = self._bounds(moment.at_s, outlook, is_cut_off=is_cut_off)
        capped = free = LoadManager(requests, home, bounds)
        if cap is not None:
            capped = LoadManager(requests, home, bounds.under(cap))
        least_kw = free.load_kw - free.spare_kw
        self.live_power = LivePower(
            capped.load_kw,
            free.load_kw,
            least_kw,
            least_kw - free.allowed_kw,
            free.load_kw + free.headroom_kw,
            free.step_kw,
            None if free.slack_s == math.inf else max(free.slack_s, 0.0),
            is_metered,
            self._replanner.request,
        )
        return capped.grants

    def note_powerless(self) -> None:
        """No decision reaches a device, so the leader is told that none can yield."""
        if (power := self.live_power) is not None:
            kw = (self._metering.power_kw or 0.0) if power.is_metered else power.load_kw
            self.live_power = LivePower(kw, kw, kw, kw, kw, 0, None, power.is_metered, power.replan)

    def drive(
        self, grants: dict[Controller, Grant], let_go: Collection[Controller], now: float
    ) -> list[Packet]:
        """The commands for the grants, and for the safe state of the devices in `let_go`."""
        packets, rounding_kw = [], 0.0
        for controller in self._controllers:
            power_kw, controller.reason, at_once = grants[controller]
            if controller not in let_go:
                self.released.discard(controller.id)
            elif controller.id not in self.released:
                packets += controller.actuator.release(controller.safe_kw, now)
                if controller.actuator.is_released(controller.safe_kw):
                    self.released.add(controller.id)
                continue
            packets += controller.drive(power_kw, now, at_once=at_once)
            if power_kw and not (controller.is_on_relay or controller.is_source):
                rounding_kw += (controller.power.expected_kw or power_kw) - power_kw
        # A set-point moves in steps. A leader with a feeder meter would take that for a load.
        if rounding_kw and self._is_live and (power := self.live_power) is not None:
            self.live_power = power._replace(load_kw=power.load_kw + rounding_kw)
        return packets

    def _situation(self, moment: Moment, outlook: PlanOutlook, *, is_metered: bool) -> Situation:
        base_load, readings = self._metering.base_load, self._metering.readings
        self.note_devices(moment.run_s)  # a sensor may have spoken since the meter did
        if is_metered and base_load.is_settled and readings != self._readings_seen:
            for controller in self._controllers:
                if controller.is_car or controller.is_source:
                    drawn_kw = controller.drawn_kw or 0.0
                    controller.check_against_meter(base_load.kw, outlook.base_kw)
                    base_load.reassign((controller.drawn_kw or 0.0) - drawn_kw)
        self._readings_seen = readings
        base_kw = base_load.kw if is_metered else outlook.base_kw
        return Situation(
            base_kw,
            max(base_load.recent_peak_kw, base_kw) if is_metered else base_kw,
            outlook.planned_kw,
            outlook.surplus_kw,
            outlook.import_per_kwh > outlook.export_per_kwh + 1e-6,
        )

    def _bounds(self, at_s: float, outlook: PlanOutlook, *, is_cut_off: bool) -> Bounds:
        share_kw, export_kw = math.inf, self._export_limit.at(at_s)
        if is_cut_off or outlook.is_envelope:
            # A plan exceeds its share only where a deadline or a comfort band leaves no choice.
            share_kw = max(outlook.import_share_kw, outlook.planned_kw)
            # Panels need not keep to an envelope when they are planned, but only now.
            least_kw = 0.0 if outlook.is_envelope else -outlook.planned_kw
            export_kw = min(export_kw, max(outlook.export_share_kw, least_kw))
        peak_kw = self._peak.allowed_kw(
            self._metering.quarters, at_s, self._replanner.planned_peak_kw
        )
        import_kw, inverter_kw = self._import_limit.at(at_s), self._inverter_kw or math.inf
        bounds = Bounds(import_kw, export_kw, math.inf, share_kw, peak_kw, inverter_kw)
        if outlook.is_envelope and outlook.export_share_kw < 0:
            return bounds._replace(least_kw=-outlook.export_share_kw)
        return bounds
