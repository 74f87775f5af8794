"""A car follows its plan's energy, and charges whatever the plan once time is running out."""

import logging

from home_node.devices.base import Device
from home_node.devices.state import DeviceState
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.windowed import NO_KWH, WindowedController
from home_node.ems.controllers.windows import Window
from home_node.ems.settings import WiredCar
from home_node.ems.state import ControllerState
from home_node.ems.timeline import Step
from protocol.node import Packet

_NOTABLE_KWH = 0.1
_LEAST_SHARE = 0.1  # of its power: no charger trickles below that
_log = logging.getLogger("gridparley.home")


class EvController(WindowedController[WiredCar]):
    def __init__(self, device: WiredCar, state: ControllerState, context: ControlContext) -> None:
        super().__init__(device, device.max_kw, state, context)
        actuator = self.actuator
        least_kw = max(actuator.least_kw, device.min_kw, _LEAST_SHARE * device.max_kw)
        actuator.least_kw = min(least_kw, actuator.most_kw)
        self.is_plugged_in = True  # unless a sensor says otherwise
        self._lacking_kwh: float | None = None  # by its level, if that has been heard

    @property
    def is_charging_now(self) -> bool:
        return self.state.charge_now_kwh > 0

    @property
    def drawn_kw(self) -> float | None:
        return super().drawn_kw if self.is_plugged_in else 0.0

    def charge_now(self, on: bool) -> None:
        """At full power, for what it lacks or else for one night's energy."""
        state = self.state
        if on and not self.is_charging_now:
            state.charge_now_kwh = self._lacking_kwh or state.due_kwh or self.device.energy_kwh
            state.charge_now_left_s = 2 * 3600 * state.charge_now_kwh / self.actuator.most_kw
            state.switch.override_left_s = 0.0
        elif not on:
            state.charge_now_kwh = 0.0

    def wanted_kw(self, moment: Moment) -> float:
        due_kwh, most_kw = self.state.due_kwh, self.actuator.most_kw
        if self.is_charging_now:
            return most_kw
        if not (self.is_plugged_in and self._is_open(moment.at_s)) or due_kwh <= 0:
            return 0.0
        step = self.plan.at(moment.at_s)
        if step is None or self._is_last_chance(3600 * due_kwh / most_kw, moment):
            return most_kw
        behind_kwh, least_kw = self._behind_kwh(moment.at_s), self.actuator.least_kw
        paced_kw = self._paced_kw(behind_kwh, step, least_kw, moment.at_s)
        if not paced_kw and self._planned_kwh(moment.at_s) < NO_KWH < behind_kwh:
            return least_kw  # a rest too small to start for, with no later slot to take it
        return paced_kw

    def departs(self, moment: Moment, step: Step) -> bool:
        due_kwh, most_kw = self.state.due_kwh, self.actuator.most_kw
        if not self.is_plugged_in or self._is_last_chance(3600 * due_kwh / most_kw, moment):
            return False
        # A relay runs ahead and behind by up to a slot, and by its minimum times.
        switch = self.device.switch
        play_s = step.end_s - step.start_s + 60 * max(switch.min_on_minutes, switch.min_off_minutes)
        return abs(self._behind_kwh(moment.at_s)) > most_kw * (play_s + moment.lag_s) / 3600

    def _behind_kwh(self, at_s: float) -> float:
        later_kwh = self.actuator.most_kw * self._hours_after(self.plan.end_s, self.window)
        return max(self.state.due_kwh - later_kwh, 0.0) - self._planned_kwh(at_s)

    def _job(self, window: Window, before_kwh: float, hours_after: float) -> Device | None:
        device = self.device
        due_kwh = (
            self.state.due_kwh if window.closes_s == self.state.closes_s else device.energy_kwh
        )
        due_kwh -= before_kwh + self.actuator.most_kw * hours_after
        if due_kwh < NO_KWH:
            return None
        return device.restated(DeviceState(delivered_kwh=device.energy_kwh - due_kwh))

    def _begin_job(self, *, follows_another: bool) -> None:
        state = self.state
        if follows_another and state.due_kwh > _NOTABLE_KWH:
            _log.warning("%s: its window closed with %.1f kWh still due", self.id, state.due_kwh)
        # A level from the night before says nothing of the day's driving.
        if follows_another:
            self._lacking_kwh = None
        state.due_kwh = self.device.energy_kwh if self._lacking_kwh is None else self._lacking_kwh

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        state, energy_kwh = self.state, max(energy_kwh, 0.0)
        state.charge_now_kwh = max(state.charge_now_kwh - energy_kwh, 0.0)
        state.charge_now_left_s = max(state.charge_now_left_s - moment.elapsed_s, 0.0)
        if not state.charge_now_left_s:
            self.charge_now(False)
        if self._lacking_kwh is not None:
            self._lacking_kwh = max(self._lacking_kwh - energy_kwh, 0.0)
        # Without a level, a charge by day was for driving, and takes nothing from the night's.
        if self._lacking_kwh is not None or (moment.is_trusted and self._is_open(moment.at_s)):
            state.due_kwh = max(state.due_kwh - energy_kwh, 0.0)

    def _sense(self, packet: Packet) -> None:
        device = self.device
        if device.plugged_in and (is_in := device.plugged_in.read(packet)) is not None:
            if self.is_plugged_in and not is_in:
                self.charge_now(False)
            self.is_plugged_in = is_in
        if device.level and device.capacity_kwh:
            level_kwh = device.level.read_kwh(packet, device.capacity_kwh)
            if level_kwh is not None:
                room_kwh = device.capacity_kwh * device.target_percent / 100 - level_kwh
                self._lacking_kwh = max(room_kwh, 0.0) / device.charging_efficiency
                self.state.due_kwh = self._lacking_kwh
