"""What is known of a car beyond its cable: its level, its own wish, and its past stays."""

import math
from datetime import datetime

import numpy as np

from home_node.devices.base import Device
from home_node.drivers.payloads import read
from home_node.drivers.switches.sensors import Sensor
from home_node.ems.state.model import ControllerState, Session
from home_node.ems.timeline import DAY_S, edges_s
from home_node.optimisation.model import Model
from protocol.horizon import Horizon, instant_of
from protocol.node import Packet
from protocol.settings import NonNegative, NonNegativeProfile

MOST_NEED_KWH, LONGEST_NEED_S = 1000.0, 30 * DAY_S
REMEMBERED_S, MOST_SESSIONS = 28 * DAY_S, 60
_REPEAT_ENDS_S = 6 * 3600.0  # the same level after this much silence is a new report
_LEAST_YIELD = 0.9  # of the charge that the measured energy should have given


class SessionSensor(Sensor):
    """A topic on which a car or an app says `{"energy_kwh": 8.2, "by": TIME}`."""

    def read_need(self, packet: Packet, timezone: str) -> tuple[float, float] | None:
        """The energy in kWh and the deadline in seconds since 1970, if the message has them."""
        said = read(packet.payload, self.path)
        try:
            assert isinstance(said, dict)
            by = instant_of(datetime.fromisoformat(said["by"]), timezone)
            return float(said["energy_kwh"]), by.timestamp()
        except (AssertionError, KeyError, ValueError, TypeError, OverflowError):
            return None


class CarLevel:
    """The charge in a car in kWh: the last new report, plus what it has been given since.

    A car's online service repeats its last value for hours while the car charges. So only a value
    that has changed is news, unless the car has been away or the service silent.
    """

    def __init__(self, state: ControllerState, efficiency: float) -> None:
        self._state, self._efficiency = state, efficiency
        self._silent_s = 0.0
        self._lowest_kwh: float | None = None  # by measured energy, since the first report

    def report(self, level_kwh: float, *, is_live: bool) -> bool:
        """Take in a report, and say whether it was news."""
        state = self._state
        is_repeat = level_kwh == state.reported_level
        was_silent, self._silent_s = is_live and self._silent_s > _REPEAT_ENDS_S, 0.0
        if is_repeat and not was_silent:
            return False
        has_fallen = state.reported_level is None or level_kwh <= state.reported_level
        if has_fallen or self._lowest_kwh is None:
            self._lowest_kwh = level_kwh
        # A rising value may still lag behind what the car has been seen to take.
        state.level, state.reported_level = max(level_kwh, self._lowest_kwh), level_kwh
        return True

    def count(self, energy_kwh: float, seconds: float, *, is_measured: bool) -> None:
        """Add what the car drew in so many seconds."""
        self._silent_s += seconds
        if energy_kwh and self._state.level is not None:
            self._state.level += self._efficiency * energy_kwh
            if self._lowest_kwh is not None and (is_measured or energy_kwh < 0):
                share = _LEAST_YIELD if energy_kwh > 0 else 1 / _LEAST_YIELD
                self._lowest_kwh += share * self._efficiency * energy_kwh

    def outdate(self, *, has_left: bool) -> None:
        """The car may have been driven. If it `has_left`, even the same value is news."""
        self._state.level = self._lowest_kwh = None
        if has_left:
            self._state.reported_level = None


class ExpectedCharging(Device):
    """The sessions that a car is expected to have, as one flexible load."""

    most_kw: NonNegativeProfile
    energy_kwh: NonNegative

    def build(self, model: Model) -> None:
        """Draw `energy_kwh` in all, and at most `most_kw` in each slot."""
        slots = np.flatnonzero(self.most_kw)
        most_kw = self.most_kw[slots]
        evenly_kw = most_kw * self.energy_kwh / (model.slot_hours * most_kw.sum())
        power = model.variables(len(slots), upper=most_kw, uncontrolled=evenly_kw)
        model.draw(slots, power)
        total = model.total(power, model.slot_hours, upper=self.energy_kwh)
        model.wish("expected_kwh", total, at_least=self.energy_kwh)


def expected_charging(
    sessions: list[Session], horizon: Horizon, from_s: float, rating_kw: float
) -> ExpectedCharging | None:
    """The mean of the past days' sessions that began at `from_s` or later by the time of day."""
    if not sessions:
        return None
    edges = np.array(edges_s(horizon))
    days = max(math.ceil((edges[0] - sessions[0].start_s) / DAY_S), 1)
    plugged, energy_kwh = np.zeros(horizon.slots), 0.0
    for start_s, end_s, session_kwh in sessions:
        first = math.ceil((from_s - start_s) / DAY_S)
        for shift_s in DAY_S * np.arange(first, math.ceil((edges[-1] - start_s) / DAY_S)):
            inside_s = np.diff(np.clip(edges, start_s + shift_s, end_s + shift_s))
            plugged += inside_s / (60 * horizon.slot_minutes) / days
            energy_kwh += session_kwh * inside_s.sum() / (end_s - start_s) / days
    energy_kwh = min(energy_kwh, 0.99 * rating_kw * plugged.sum() * horizon.slot_hours)
    if energy_kwh < 0.1:
        return None
    return ExpectedCharging(most_kw=rating_kw * np.minimum(plugged, 1), energy_kwh=energy_kwh)


def likely_need(
    sessions: list[Session], at_s: float, lacking_kwh: float | None, rating_kw: float
) -> Session:
    """For a car that says nothing: the most that it has taken, by an early end of a stay."""
    most_kwh = 1.2 * max((each.energy_kwh for each in sessions), default=0.0)
    energy_kwh = (
        max(most_kwh, 8 * rating_kw * (len(sessions) < 5)) if lacking_kwh is None else lacking_kwh
    )
    stays_s = [each.end_s - each.start_s for each in sessions]
    stay_s = float(np.quantile(stays_s, 0.1)) if len(stays_s) >= 5 else 0.0
    return Session(at_s, at_s + max(stay_s, 3600 * energy_kwh / rating_kw, 60.0), energy_kwh)
