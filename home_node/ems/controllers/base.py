"""A device under control: its plan, what it has had so far, and what it asks for now."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from datetime import datetime
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from home_node.devices.base import Device
from home_node.drivers.switches.actuators import Actuator, actuator_for
from home_node.drivers.switches.sensors import Flag, Power, Sensor, Temperature
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.power import DevicePower
from home_node.ems.controllers.request import (
    GIVING_WAY,
    IDLE_KW,
    ControlReason,
    PowerRequest,
    RestOfHome,
)
from home_node.ems.controllers.wiring import Wired
from home_node.ems.forecasts import Forecasts
from home_node.ems.state.model import ControllerState, ShortfallRecord
from home_node.ems.timeline import DAY_S, Step, Timeline
from home_node.planning.schedule import DevicePlan
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.node import Packet
from protocol.settings import by_clock

Wiring = TypeVar("Wiring", bound=Wired)
_DISOBEYS_AFTER_S = 240.0
NEVER = math.inf  # as the time at which a device would have run


class ControlContext(NamedTuple):
    """What every controller of a home is told about it."""

    home_id: str
    timezone: str
    is_live: bool  # false in a dry run
    has_import_limit: bool = False


class DeviceController(ABC, Generic[Wiring]):
    """One device in the field. A kind gives `settings`, `restated`, `request` and `departs`.

    `device` is its `[[device]]` table, `most_kw` the power on its label, `state` what it keeps
    across a restart, and `context` the home that it is in.
    """

    settings: ClassVar[type[Wired]]
    usual_safe_state: ClassVar[str] = "on"  # left to its own thermostat or charge controller
    learns_rating: ClassVar[bool] = False  # from its power sensor
    has_compressor: ClassVar[bool] = False  # so that only the home's own limit may cut a run short
    is_car: ClassVar[bool] = False
    is_store: ClassVar[bool] = False  # it balances the rest of the home, and so is served last
    is_source: ClassVar[bool] = False
    has_minimum = False  # it pauses below some power, as a charger does below 6 A

    def __init__(
        self, device: Wiring, most_kw: float, state: ControllerState, context: ControlContext
    ) -> None:
        # The switch is kept as it is, since a copy would forget which of its keys were given.
        self.device = by_clock(device).model_copy(update={"switch": device.switch})
        self.state, self.id, self.context = state, device.id, context
        self.actuator = self._make_actuator(most_kw)
        self.power = DevicePower(
            self.actuator, state, context.home_id, learns=self.learns_rating and context.is_live
        )
        self.forecasts = Forecasts()
        self.plan = Timeline()  # in kW
        self.is_own_plan = False  # made here, and not with the utility
        self.reason = ControlReason.NO_CLOCK
        self.news: str | None = None  # why it should be planned again at once, as a word
        self.at_s: float | None = None  # the time, while the clock is trusted
        self.is_on_relay = device.switch is not None and device.is_on_relay
        is_asked = device.switch is not None and "min_on_minutes" in device.switch.model_fields_set
        self.keeps_least_run = (
            self.has_compressor or is_asked or bool(getattr(device, "min_on_minutes", None))
        )
        self.is_behind_inverter: bool = getattr(device, "is_behind_inverter", False)
        self._granted_kw: float | None = None
        self._sensors = device.sensors
        self._plan_shortfalls_kwh: dict[str, float] = {}
        self._short_by_s = 0.0  # when the plan first falls short
        self._forecast_problems: dict[str, str] = {}

    @property
    def name(self) -> str:
        """What the householder calls it."""
        return self.device.name or self.id

    @property
    def topics(self) -> list[str]:
        """All that it listens to."""
        forecasts = (source.topic for source in self.device.forecast.values() if source.topic)
        return [*self.actuator.topics, *(each.topic for each in self._sensors.values()), *forecasts]

    @property
    def safe_kw(self) -> float | None:
        """What it is left at when control ends; None leaves it as it is."""
        return {"on": self.actuator.most_kw, "off": 0.0}.get(self._safe_state)

    @property
    def can_wait(self) -> bool:
        """Whether it may be held back at all, even for the home's own limit."""
        return True

    @property
    def is_coupled(self) -> bool:
        """Whether it can only be planned together with the home's other devices."""
        return False

    @property
    def measured_kw(self) -> float | None:
        """What its sensor said, unless that is old or its setting has changed since."""
        return self.power.measured_kw

    @property
    def drawn_kw(self) -> float | None:
        """As measured, or else as set."""
        power = self.power
        if power.measured_kw is not None and self.context.is_live:
            return power.measured_kw
        return power.expected_kw

    def receive(self, packet: Packet, now: float) -> None:
        """Take in a message on one of its `topics`."""
        if packet.topic in self.actuator.topics:
            self.actuator.receive(packet, now)
            self._note_setting()
        for key, sensor in self._sensors.items():
            if sensor.topic == packet.topic and (value := self._read(sensor, packet)) is not None:
                self.sense(key, value, is_live=not packet.retain)
        for key, source in self.device.forecast.items():
            if source.topic == packet.topic:
                self.take_forecast(key, packet.payload)

    def sense(self, key: str, value: float, *, is_live: bool = True) -> None:
        """Take in the `value` of the sensor `key`: in kW, kWh or °C, or 1 or 0 for a flag.

        A value that is not `is_live` comes from the broker's store, and may be of any age.
        """
        if key == "power" and is_live:
            self.power.measure(value)

    def take_forecast(self, key: str, payload: bytes) -> None:
        """Take in a message or a file that forecasts the setting `key`."""
        is_first = key not in self.forecasts.timelines
        try:
            steps = self.device.forecast[key].read(payload, self.context.timezone)
        except InputError as error:
            self.lack_forecast(key, error)
            return
        self.forecasts.lay_steps(key, steps)
        self._forecast_problems.pop(key, None)
        if is_first and self.is_own_plan:
            self.news = "settings"

    def lack_forecast(self, key: str, why: InputError) -> None:
        """Tell the householder that the latest forecast of the setting `key` cannot be used."""
        source = self.device.forecast[key]
        self._forecast_problems[key] = (
            f"The forecast {source.topic or source.file} is not used: {why}."
        )

    def drive(self, power_kw: float | None, now: float, *, at_once: bool = False) -> list[Packet]:
        """Have it draw a power. None leaves it alone, and `at_once` cuts a least run time short."""
        self._granted_kw = power_kw
        setting_kw = power_kw and self.power.setting_for(power_kw)
        if setting_kw and self.reason in GIVING_WAY and self.actuator.least_kw < setting_kw:
            step_kw = self.actuator.step_kw  # the nearest whole ampere may be over the bound
            setting_kw = max(
                math.floor(setting_kw / step_kw + 1e-6) * step_kw, self.actuator.least_kw
            )
        packets = self.actuator.drive(setting_kw, now, at_once=at_once)
        self._note_setting()
        return packets

    def elapse(self, moment: Moment) -> float:
        """Count what it drew since the last moment, and return that in kWh."""
        self.at_s = moment.at_s if moment.is_trusted else None
        drawn_kw = self.drawn_kw or 0.0
        energy_kwh = drawn_kw * moment.elapsed_s / 3600
        self._count(energy_kwh, moment)
        is_driven = self._granted_kw is not None and not self.actuator.is_overridden
        excess_kw = drawn_kw - (self._granted_kw or 0.0) if is_driven else 0.0
        # A load may take less than it is offered, but a store is counted on either way.
        excess_kw = excess_kw if self.is_store else max(excess_kw, 0.0)
        self.power.check_obedience(excess_kw, moment.elapsed_s, moment.lag_s)
        self.power.elapse(moment.elapsed_s)
        self.actuator.elapse(moment.elapsed_s)
        return energy_kwh

    def follow(self, horizon: Horizon, plan: DevicePlan, *, is_own: bool) -> None:
        """Take on a plan over a horizon. It `is_own` if it was made without the utility."""
        self.plan.lay(horizon, plan.power_kw)
        self.is_own_plan, self._plan_shortfalls_kwh = is_own, plan.shortfalls_kwh
        if plan.shortfalls_kwh:
            self._short_by_s = self._first_miss(horizon, plan).timestamp()

    def runs(self, from_s: float, to_s: float) -> list[Step]:
        """The spans in which the plan has it on, each with its energy in kWh as the value."""
        runs: list[Step] = []
        for start_s, end_s, power_kw in self.plan.between(from_s, to_s):
            if abs(power_kw) <= IDLE_KW:
                continue
            energy_kwh = power_kw * (end_s - start_s) / 3600
            if runs and runs[-1].end_s == start_s and runs[-1].value * power_kw > 0:
                start_s, _, before_kwh = runs.pop()
                energy_kwh += before_kwh
            runs.append(Step(start_s, end_s, energy_kwh))
        return runs

    def next_start_s(self, at_s: float) -> float | None:
        """When the plan next turns it on."""
        return next((run.start_s for run in self.runs(at_s, math.inf) if run.start_s > at_s), None)

    def outlasts_plan(self, at_s: float) -> bool:
        """Whether it has left something that is due to a later plan."""
        return False

    def planning_end_s(self, at_s: float) -> float:
        """How far ahead it plans alone: as far as the plan that it mends, or else a day."""
        return self.plan.end_s if self.plan.at(at_s) else at_s + DAY_S

    def shortfalls(self, at_s: float) -> Iterable[ShortfallRecord]:
        """What it is known to fall short of."""
        missing_kwh = round(max(self._plan_shortfalls_kwh.values(), default=0.0), 1)
        if missing_kwh and at_s < self._short_by_s:
            keys = " and ".join(self._plan_shortfalls_kwh)
            yield ShortfallRecord(self.id, self._short_by_s, missing_kwh, f"it cannot keep {keys}")

    def problems(self) -> Iterable[str]:
        """Whatever else the householder should know of, in whole sentences."""
        yield from self._forecast_problems.values()
        if self.power.excess_kw > 0 and self.power.excess_s > _DISOBEYS_AFTER_S:
            yield "It goes on drawing more power than it is told to; check its switch."

    def store_range_kw(self, request: PowerRequest, home: RestOfHome) -> tuple[float, float, float]:
        """The lowest, the preferred and the highest power of a device that can supply the home."""
        return request.lowest_kw, request.wanted_kw or 0.0, request.highest_kw

    def check_against_meter(self, base_kw: float, usual_kw: float) -> None:
        """Take in the base load now and its forecast, which may show what no sensor does."""

    def usual_time_s(self, at_s: float) -> float | None:
        """When it would have drawn its present energy with no control. None means any time."""
        return at_s

    @abstractmethod
    def restated(self, horizon: Horizon, at_s: float | None) -> Device:
        """What there is to plan over a horizon. `at_s` is the time, if it is known."""

    @abstractmethod
    def request(self, moment: Moment) -> PowerRequest:
        """What it asks for now."""

    @abstractmethod
    def departs(self, moment: Moment, step: Step) -> bool:
        """Whether the plan, which is at this step, no longer fits what has happened."""

    def _count(self, energy_kwh: float, moment: Moment) -> None:
        """Account for the energy that it drew since the last moment."""

    def _first_miss(self, horizon: Horizon, plan: DevicePlan) -> datetime:
        """When a plan that has a shortfall first falls short."""
        return horizon.end

    @property
    def _safe_state(self) -> str:
        return self.device.switch.safe_state or self.usual_safe_state

    def _least_minutes(self) -> tuple[float | None, float | None]:
        """The least run and rest times that suit the device, unless its switch sets its own."""
        return None, None

    def _make_actuator(self, most_kw: float) -> Actuator:
        on_minutes, off_minutes = self._least_minutes()
        return actuator_for(
            self.id,
            self.device.switch,
            most_kw,
            self.state.switch,
            is_live=self.context.is_live,
            safe_state=self._safe_state,
            is_car=self.is_car,
            min_on_minutes=on_minutes,
            min_off_minutes=off_minutes,
        )

    def _read(self, sensor: Sensor, packet: Packet) -> float | None:
        if isinstance(sensor, Power):
            return sensor.read_kw(packet)
        if isinstance(sensor, Temperature):
            return sensor.read_c(packet)
        return sensor.read(packet) if isinstance(sensor, Flag) else None

    def _note_setting(self) -> None:
        if self.context.is_live:
            self.power.note_setting()

    def _as_switched(self, horizon: Horizon, at_s: float | None) -> dict[str, object]:
        """The settings that make a plan suit the real switch, and go on from its present run."""
        device, actuator, switch = self.device, self.actuator, self.state.switch
        update: dict[str, object] = {"name": self.id, "max_kw": self.power.rating_kw}
        if not self.is_on_relay:
            return update
        update["relay"] = True
        on_relay: Any = device.model_copy(update=update)
        if actuator.min_on_s > 60 * on_relay.least_on_minutes:
            update["min_on_minutes"] = actuator.min_on_s / 60
        if actuator.min_off_s > 60 * on_relay.least_off_minutes:
            update["min_off_minutes"] = actuator.min_off_s / 60
        ahead_s = math.inf if at_s is None else horizon.start.timestamp() - at_s
        if ahead_s <= 60 * horizon.slot_minutes and switch.was_on is not None:
            minutes = min(max(switch.held_s + ahead_s, 1.0) / 60, 1440.0)
            update["on_for_minutes" if switch.was_on else "off_for_minutes"] = minutes
        return update
