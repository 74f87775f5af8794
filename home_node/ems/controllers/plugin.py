"""The controller of any kind of device that brings none of its own.

It knows nothing of the device but its model, so it carries out the plan's power. A `Stateful`
device is planned again from the states in its last plan. Any other is held to a plan that has
begun, since planning again half-way could give a day's energy twice.
"""

from datetime import datetime

import numpy as np

from home_node.devices.base import Device, WindowedDevice
from home_node.devices.state import DeviceState, Stateful, restated
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext, DeviceController
from home_node.ems.controllers.request import IDLE_KW, ControlReason, PowerRequest
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState
from home_node.ems.timeline import DAY_S, Step, instant
from home_node.home import Home
from home_node.optimisation.model import Model
from home_node.planning.schedule import DevicePlan
from protocol.horizon import Horizon
from protocol.settings import Profile

_ANY_DAY = Horizon(start=instant(1_767_268_800), slot_minutes=15, slots=96)  # from a noon


class FixedLoad(Device):
    """A load that is no longer open to planning."""

    power_kw: Profile

    def build(self, model: Model) -> None:
        """Draw `power_kw` in each slot."""
        model.draw_fixed(self.power_kw)


class PluginController(DeviceController[Wired]):
    """Follows the plan of a device of any kind. Its state is carried from one plan to the next."""

    def __init__(self, device: Wired, state: ControllerState, context: ControlContext) -> None:
        assert isinstance(device, Device)
        swing_kw = Home(id=device.id, devices=[device]).program(_ANY_DAY).swing_kw.max()
        most_kw = float(np.max(getattr(device, "max_kw", None) or swing_kw))
        super().__init__(device, max(most_kw, IDLE_KW), state, context)
        self._behind_kwh: float = 0.0
        # Its last plan, and the state from which that began.
        self._last: tuple[Horizon, DevicePlan, DeviceState | None] | None = None

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        """The device in the state that it will have, or its last plan if it is held to that."""
        if self._is_settled(horizon):
            power_kw = np.nan_to_num(self.plan.recalled(horizon))
            return FixedLoad(kind=self.device.kind, name=self.id, power_kw=power_kw)
        device = self.forecasts.applied(self.device, horizon).model_copy(update={"name": self.id})
        assert isinstance(device, Device)
        return restated(device, self._state_at(horizon.start))

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        """Take on a plan as far as it is the device's own, and not a repeat of its last."""
        state = self.state
        if not self._is_settled(horizon):
            self._last = horizon, plan, self._state_at(horizon.start)
            state.carried = self._end_state(horizon, plan).model_dump(
                mode="json", exclude_none=True
            )
            state.planned_until_s = horizon.end.timestamp()
            state.is_agreed |= not is_own
        super().follow(horizon, plan, is_own=is_own)
        self.plan.keep(horizon.start.timestamp() - 2 * DAY_S, state.planned_until_s)

    def request(self, moment: Moment) -> PowerRequest:
        """The plan's power. It is all needed, as nothing tells what the device can do without."""
        step = self.plan.at(moment.at_s)
        if step is None:
            return PowerRequest(None, ControlReason.WAITING)
        if abs(step.value) <= IDLE_KW and self._behind_kwh <= 0:
            return PowerRequest(0.0, ControlReason.WAITING)
        wanted_kw = step.value
        if step.value >= 0:
            wanted_kw += self._behind_kwh * 3600 / (step.end_s - step.start_s)
            wanted_kw = min(wanted_kw, self.power.rating_kw)
            if self.is_on_relay or wanted_kw < self.power.least_kw:
                wanted_kw = self.power.paced_kw(self.plan, step, self._behind_kwh, moment.at_s)
        reason = ControlReason.PLAN if wanted_kw else ControlReason.WAITING
        return PowerRequest(wanted_kw, reason, max(wanted_kw, 0.0), DAY_S)

    def departs(self, moment: Moment, step: Step) -> bool:
        """Its plan stands."""
        return False

    def usual_time_s(self, at_s: float) -> None:
        """Nothing is known of its habits."""

    def _is_settled(self, horizon: Horizon) -> bool:
        """A plan from before any price was heard is only a stopgap, and does not hold it."""
        state = self.state
        has_begun = horizon.start.timestamp() < state.planned_until_s - 60 * horizon.slot_minutes
        if isinstance(device := self.device, WindowedDevice) and None not in (
            device.opens,
            device.closes,
        ):
            has_begun &= horizon.window(device.opens, device.closes)[0] < horizon.start
        return has_begun and state.is_agreed and not isinstance(device, Stateful)

    def _first_miss(self, horizon: Horizon, plan: DevicePlan) -> datetime:
        if isinstance(device := self.device, WindowedDevice):
            return horizon.window(device.opens, device.closes)[1]
        return horizon.end

    def _state_at(self, start: datetime) -> DeviceState | None:
        if self._last is not None:
            horizon, plan, first = self._last
            if (slots := int(horizon.position(start))) <= 0:
                return first
            if slots < horizon.slots:
                return self._end_state(horizon.model_copy(update={"slots": slots}), plan)
        carried = self.state.carried
        return None if carried is None else DeviceState.model_validate(carried)

    def _end_state(self, horizon: Horizon, plan: DevicePlan) -> DeviceState:
        """Its state after the first slots of a plan, which `horizon` holds."""
        assert isinstance(self.device, Device)
        slots = horizon.slots
        states = {name: values[:slots] for name, values in plan.states.items()}
        missed_kwh = plan.shortfalls_kwh if slots == len(plan.power_kw) else {}
        return self.device.end_state(horizon, np.array(plan.power_kw[:slots]), states, missed_kwh)

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        if moment.is_trusted and (step := self.plan.at(moment.at_s)) and step.value >= 0:
            planned_kwh = self.plan.energy_kwh(moment.at_s - moment.elapsed_s, moment.at_s)
            # What its own controls refused is not owed for ever.
            most_kwh = self.power.rating_kw * max(step.end_s - step.start_s, 3600) / 3600
            behind_kwh = round(self._behind_kwh + planned_kwh - energy_kwh, 9)
            self._behind_kwh = min(max(behind_kwh, -most_kwh), most_kwh)
