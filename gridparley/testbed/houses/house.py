"""A scenario's home as a building that exists in time: it draws power, and its meter counts."""

import json
import math
from datetime import UTC, datetime

import numpy as np

from gridparley.result import DeviceResult
from gridparley.testbed.days.metering import HomeDay, continued, outside_band_c
from gridparley.testbed.days.span import RealDays
from gridparley.testbed.houses.wired_device import WiredDevice
from home_node.devices.appliance import Appliance
from home_node.devices.base import Device
from home_node.devices.thermal import Heater
from home_node.drivers.meters.reading import MeterReading
from protocol.node import Packet
from protocol.profiles import ClockSchedule
from protocol.settings import per_slot

FORECAST_EVERY_S = 6 * 3600
_STATE_OF_SENSOR = {"level": "level_kwh", "temperature": "temperature_c"}
_NOTABLE_KWH, _NOTABLE_C = 0.01, 0.1  # less is in the totals, but not listed as a shortfall
_FIRST_TOTAL_KWH = 1000.5  # no real meter stands at zero


class House:
    """The home at `place` in the scenario, from the start of day number `day` on.

    It does nothing until it is told to `advance`, and then moves in steps of at most `step_s`,
    which must divide a minute. Times are seconds since 1970. It knows nothing of plans.
    """

    def __init__(
        self, days: RealDays, place: int, step_s: int, day: int = 0, *, is_controlled: bool = True
    ) -> None:
        self._days, self._place, self.step_s, self._number = days, place, step_s, day
        scenario = days.day(day)
        self.home, self.horizon = scenario.homes[place], scenario.horizon
        self.devices = [
            WiredDevice(self.home.id, number, device, self.horizon)
            for number, device in enumerate(self.home.devices, start=1)
        ]
        for device in self.devices if is_controlled else ():
            device.wait_for_control()
        self.at_s = self.horizon.start.timestamp()
        self.power_kw = 0.0  # at the meter, over the latest step
        self.import_kwh = self.export_kwh = _FIRST_TOTAL_KWH
        self._last_day: HomeDay | None = None
        self._by_topic = {device.topic: device for device in self.devices}
        # What depends on the rest of the home comes after it: the panels, then a car that lends.
        self._in_order = sorted(self.devices, key=lambda each: (each.is_car, each.generates))
        self._owed_kwh = {each.id: each.physics.missed_kwh for each in self.devices}
        self._unsent: list[Packet] = []
        self._forecast_at_s = -math.inf
        self._begin_day()

    def advance(self, to_s: float) -> None:
        """Let time pass, with the switches as they stand."""
        while self.at_s < to_s:
            if self.at_s >= self._end_s:
                self._next_day()
            self._step(min(to_s, (self.at_s // self.step_s + 1) * self.step_s))

    def finish_day(self, end: datetime) -> HomeDay:
        """Let time pass to the end of a day, and return that day."""
        self.advance(end.timestamp())
        assert self._last_day is not None
        return self._last_day

    def command(self, packet: Packet) -> list[Packet]:
        """Pass a packet to the switch that it is meant for, if any, and return the answer."""
        device = self._by_topic.get(packet.topic.removeprefix("cmnd/").rpartition("/")[0])
        if device is None:
            return []
        before_kw = device.command_kw
        answers = device.command(packet, self.at_s)
        if bool(before_kw) != bool(device.command_kw):
            device.report_power()
        return answers

    def reading(self) -> MeterReading:
        """What the meter shows now: its totals to the watt-hour, and the power."""
        totals_kwh = round(self.import_kwh, 3), round(self.export_kwh, 3)
        return MeterReading(*totals_kwh, round(self.power_kw, 3))

    def reports(self) -> list[Packet]:
        """What the relays, the sensors and the forecasts have had to say since the last call."""
        packets, self._unsent = self._unsent, []
        if self.at_s >= self._forecast_at_s + FORECAST_EVERY_S:
            self._forecast_at_s = self.at_s - (self.at_s - self._start_s) % FORECAST_EVERY_S
            packets += self._forecasts()
        for device in self.devices:
            packets += device.reports(self.at_s)
        return packets

    def report_all(self) -> None:
        """Have everything speak at the next chance, as for a controller that has just started."""
        self._unsent, self._forecast_at_s = [], -math.inf
        for device in self.devices:
            device.report_all()

    def _forecasts(self) -> list[Packet]:
        horizon, homes = self._days.forecast(datetime.fromtimestamp(self._forecast_at_s, UTC))
        frame = {"start": horizon.start.isoformat(), "slot_minutes": horizon.slot_minutes}
        return [
            Packet(
                f"{wired.topic}/forecast/{key}",
                json.dumps(frame | {"values": per_slot(values, horizon, key).tolist()}).encode(),
            )
            for wired, device in zip(self.devices, homes[self._place].devices, strict=True)
            for key, values in device
            if isinstance(values, np.ndarray | ClockSchedule)
        ]

    def _step(self, end_s: float) -> None:
        at_s = self.at_s
        seconds, since_s = end_s - at_s, at_s - self._start_s
        slot = int(since_s // self._slot_s)
        total_kw, inverter_room_kw = self._base_kw[slot], self.home.inverter_kw
        for device in self._in_order:
            if device.timer_s <= at_s:
                self._unsent.append(device.expire_timer())
            command_kw = device.command_kw
            if inverter_room_kw is not None and device.generates:
                command_kw = min(math.inf if command_kw is None else command_kw, inverter_room_kw)
            elif inverter_room_kw is not None and command_kw and device.device.is_behind_inverter:
                command_kw = max(command_kw, -inverter_room_kw)
            device.power_kw = device.physics.step(at_s, seconds, command_kw, total_kw)
            if inverter_room_kw is not None and device.device.is_behind_inverter:
                inverter_room_kw += device.power_kw
            total_kw += device.power_kw
            self._device_kw_s[device.id][slot] += device.power_kw * seconds
        self.at_s, self.power_kw = end_s, total_kw
        self._minute_kw_s[int(since_s // 60)] += total_kw * seconds
        if total_kw > 0:
            self.import_kwh += total_kw * seconds / 3600
        else:
            self.export_kwh -= total_kw * seconds / 3600
        if end_s >= self._start_s + (slot + 1) * self._slot_s:
            self._end_slot()

    def _begin_day(self) -> None:
        horizon = self.horizon
        self._start_s, self._end_s = horizon.start.timestamp(), horizon.end.timestamp()
        self._slot_s = 60 * horizon.slot_minutes
        self._base_kw: list[float] = per_slot(self.home.base_load_kw, horizon, "base load").tolist()
        self._minute_kw_s = [0.0] * (horizon.slots * horizon.slot_minutes)
        self._device_kw_s = {each.id: [0.0] * horizon.slots for each in self.devices}
        self._states: dict[str, dict[str, list[float]]] = {each.id: {} for each in self.devices}
        self._missed_kwh = {each.id: 0.0 for each in self.devices}
        self._totals_before = self._totals()

    def _next_day(self) -> None:
        self._number += 1
        scenario = self._days.day(self._number)
        self.home = continued(scenario.homes[self._place], self._last_day)
        self.horizon = scenario.horizon
        for wired, device in zip(self.devices, self.home.devices, strict=True):
            wired.physics.renew(device, self.horizon)
        self._begin_day()

    def _end_slot(self) -> None:
        for device in self.devices:
            for name, value in device.physics.sensors().items():
                if name in _STATE_OF_SENSOR:
                    self._states[device.id].setdefault(_STATE_OF_SENSOR[name], []).append(value)
            # Energy that is made up on a later day was still missing when it was wanted.
            if device.physics.job is None:
                owed_kwh = device.physics.missed_kwh
                self._missed_kwh[device.id] += max(owed_kwh - self._owed_kwh[device.id], 0.0)
                self._owed_kwh[device.id] = owed_kwh
        if self.at_s >= self._end_s:
            self._last_day = self._whole_day()

    def _totals(self) -> tuple[float, float, int]:
        """The devices' own cost, their discomfort and their relays' starts, since the start."""
        physics = [device.physics for device in self.devices]
        return (
            sum(each.own_cost for each in physics),
            sum(each.discomfort_c_hours for each in physics),
            sum(each.physics.starts for each in self.devices if each.device.is_on_off),
        )

    def _whole_day(self) -> HomeDay:
        minute_kw = np.array(self._minute_kw_s) / 60
        cost, discomfort_c_hours, starts = np.subtract(self._totals(), self._totals_before).tolist()
        return HomeDay(
            home=self.home,
            horizon=self.horizon,
            load_kw=minute_kw.reshape(self.horizon.slots, -1).mean(axis=1),
            devices=list(map(self._device_day, self.devices, self.home.devices)),
            device_cost=cost,
            missed_kwh=sum(self._missed_kwh.values()),
            comfort_lost_c_hours=discomfort_c_hours,
            relay_starts=round(starts),
            minute_kw=minute_kw,
        )

    def _device_day(self, wired: WiredDevice, device: Device) -> DeviceResult:
        states = {key: np.array(values) for key, values in self._states[wired.id].items()}
        missed_kwh = {
            "run" if isinstance(device, Appliance) else "energy_kwh": self._missed_kwh[wired.id]
        }
        if isinstance(device, Heater):
            outside_c = outside_band_c(device, states["temperature_c"], self.horizon)
            worst_c = {"min_c": -float(outside_c.min()), "max_c": float(outside_c.max())}
            kwh_per_c = device.kwh_per_c(self.horizon)
            missed_kwh = {key: c * kwh_per_c for key, c in worst_c.items() if c > _NOTABLE_C}
        missed_kwh = {key: round(kwh, 4) for key, kwh in missed_kwh.items() if kwh > _NOTABLE_KWH}
        return DeviceResult(
            kind=device.kind,
            name=device.name,
            power_kw=np.array(self._device_kw_s[wired.id]) / self._slot_s,
            shortfall_kwh=max(missed_kwh.values(), default=0.0),
            shortfalls_kwh=missed_kwh,
            states=states,
        )
