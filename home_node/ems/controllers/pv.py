"""Solar panels: planned from a forecast, and turned down where their inverter takes a set-point."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from home_node.devices.base import Device
from home_node.devices.pv import SolarPanels
from home_node.drivers.switches.base import Actuator, SwitchedLoad, SwitchState
from home_node.drivers.switches.settings import SetPoint
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import ControlContext, DeviceController
from home_node.ems.controllers.request import IDLE_KW, ControlReason, PowerRequest
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState
from home_node.ems.timeline import Lookup, Step, Timeline
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.node import Packet
from protocol.settings import NonNegativeProfile, Positive, per_slot

_LASTS_S = 660.0


class WiredPanels(Wired, SolarPanels):
    """Panels. Their `power` is positive as they produce, and a set-point is the most to give."""

    kind: Literal["pv"] = "pv"
    switch: SetPoint | None = None  # type: ignore[assignment]  # only panels may have none
    available_kw: NonNegativeProfile = 0.0
    max_kw: Positive | None = None  # of the inverter

    @model_validator(mode="after")
    def _can_be_carried_out(self) -> Self:
        if "available_kw" not in {*self.forecast, *self.model_fields_set}:
            raise ValueError(
                'panels need a forecast; add forecast.available_kw = { topic = "..." } or '
                "{ file = ... }, or give a usual day's 24 values as available_kw"
            )
        if self.switch is not None and (self.max_kw is None or self.power is None):
            raise ValueError("to be turned down, panels need max_kw and a power sensor; add them")
        return self


class Unswitched(Actuator):
    """Stands in for the switch of panels that have none. It never sends anything."""

    def __init__(self, name: str, most_kw: float, state: SwitchState) -> None:
        load = SwitchedLoad(name, most_kw, "keep", 0.0, 0.0, False)
        super().__init__(load, SetPoint(topic=name, payload="{kw}"), state)

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        return []


class PanelsController(DeviceController[WiredPanels]):
    """The load manager lets the panels give all that the export limit and the plan allow."""

    settings = WiredPanels
    is_source = True

    def __init__(
        self, device: WiredPanels, state: ControllerState, context: ControlContext
    ) -> None:
        most_kw = device.max_kw or max(float(np.max(device.available_kw)), IDLE_KW)
        super().__init__(device, most_kw, state, context)
        self._can_curtail = device.switch is not None and device.curtailable
        self._usual = Lookup(self._available_kw, context.timezone)
        self._forecast_kw = self._base_kw = 0.0
        self._is_raised = False
        self._produced_kw: float | None = None
        self._age_s = self._run_s = 0.0
        self._offered = Timeline()  # the forecast that the plan was made from

    @property
    def can_wait(self) -> bool:
        """Whether they can be turned down."""
        return self._can_curtail

    @property
    def safe_kw(self) -> float | None:
        """Left alone, they give all that they can."""
        return super().safe_kw if self._can_curtail else None

    @property
    def measured_kw(self) -> float | None:
        """Negative, since it counts as consumption."""
        return None if self._produced_kw is None else -self._produced_kw

    @property
    def drawn_kw(self) -> float:
        """As measured, or else as forecast; and no more than they are set to."""
        produced_kw = self._forecast_kw if self._produced_kw is None else self._produced_kw
        limit_kw = self.actuator.power_kw
        if self._can_curtail and self.context.is_live and limit_kw is not None:
            produced_kw = min(produced_kw, limit_kw)
        return -produced_kw

    def sense(self, key: str, value: float, *, is_live: bool = True) -> None:
        """Take in what they produce."""
        if key == "power" and is_live:
            self._produced_kw, self._age_s, self._is_raised = max(value, 0.0), 0.0, False

    def drive(self, power_kw: float | None, now: float, *, at_once: bool = False) -> list[Packet]:
        """Let them feed in at most `-power_kw`."""
        if not self._can_curtail:
            return []
        limit_kw = None if power_kw is None else min(-power_kw, self.actuator.most_kw)
        was_kw = self.actuator.power_kw
        packets = self.actuator.drive(limit_kw, now, at_once=True)
        self._is_raised |= (self.actuator.power_kw or 0.0) > (was_kw or 0.0)
        return packets

    def check_against_meter(self, base_kw: float, usual_kw: float) -> None:
        """After their limit has risen, the meter may show the effect before their sensor does."""
        if self._is_raised and self._produced_kw is not None and base_kw < self._base_kw:
            before_kw = -self.drawn_kw
            self._produced_kw = before_kw + self._base_kw - base_kw
            base_kw -= self.drawn_kw + before_kw
        self._base_kw, self._is_raised = base_kw, False

    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        """The forecast over a horizon."""
        available_kw = self._available_kw(horizon)
        self._offered.keep((at_s or 0.0) - 86400)
        self._offered.lay(horizon, available_kw.tolist())
        return SolarPanels(name=self.id, available_kw=available_kw, curtailable=self._can_curtail)

    def request(self, moment: Moment) -> PowerRequest:
        """`lowest_kw` is the most that they may give: everything, unless the plan curtails."""
        planned_kw = self.plan.value_at(moment.at_s)
        offered_kw = self._offered.value_at(moment.at_s)
        offered_kw = self._forecast_kw if offered_kw is None else offered_kw
        if (
            self._can_curtail
            and planned_kw is not None
            and -planned_kw < 0.95 * offered_kw - IDLE_KW
        ):
            return PowerRequest(
                max(self.drawn_kw, planned_kw), ControlReason.CURTAILED, lowest_kw=planned_kw
            )
        return PowerRequest(
            self.drawn_kw, ControlReason.PRODUCING, lowest_kw=-self.actuator.most_kw
        )

    def departs(self, moment: Moment, step: Step) -> bool:
        """The sun is followed live, and the stores are planned again if it matters."""
        return False

    def problems(self) -> Iterator[str]:
        """That their forecast has stopped coming."""
        yield from super().problems()
        timeline = self.forecasts.timelines.get("available_kw")
        is_over = timeline is None or timeline.end_s < (self.at_s or 0.0) - 43200
        if "available_kw" in self.device.forecast and is_over and self._run_s > 3600:
            yield "No recent forecast of the sun has come, so the plan rests on an earlier day."

    def _available_kw(self, horizon: Horizon) -> Floats:
        device = self.forecasts.applied(self.device, horizon)
        return np.clip(per_slot(device.available_kw, horizon, "available_kw"), 0, device.max_kw)

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        self._age_s += moment.elapsed_s
        self._run_s = moment.run_s
        if self._age_s > _LASTS_S:
            self._produced_kw = None
        if moment.is_trusted:
            timeline = self.forecasts.timelines.get("available_kw")
            forecast_kw = None if timeline is None else timeline.value_at(moment.at_s)
            self._forecast_kw = self._usual.at(moment.at_s) if forecast_kw is None else forecast_kw

    def _make_actuator(self, most_kw: float) -> Actuator:
        if self.device.switch is not None:
            return super()._make_actuator(most_kw)
        return Unswitched(self.id, most_kw, self.state.switch)
