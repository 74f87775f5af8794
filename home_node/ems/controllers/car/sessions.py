"""What a car's past stays say of the ones to come."""

import math

import numpy as np

from home_node.devices.base import Device
from home_node.ems.state.model import CarSession
from home_node.ems.timeline import DAY_S, edges_s
from home_node.optimisation.model import Model
from protocol.horizon import Horizon
from protocol.settings import NonNegative, NonNegativeProfile

MOST_NEED_KWH, LONGEST_NEED_S = 1000.0, 30 * DAY_S
REMEMBERED_S, MOST_SESSIONS = 28 * DAY_S, 60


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
    sessions: list[CarSession], horizon: Horizon, from_s: float, rating_kw: float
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
    sessions: list[CarSession], at_s: float, lacking_kwh: float | None, rating_kw: float
) -> CarSession:
    """For a car that says nothing: the most that it has taken, by an early end of a stay."""
    most_kwh = 1.2 * max((each.energy_kwh for each in sessions), default=0.0)
    energy_kwh = (
        max(most_kwh, 8 * rating_kw * (len(sessions) < 5)) if lacking_kwh is None else lacking_kwh
    )
    stays_s = [each.end_s - each.start_s for each in sessions]
    stay_s = float(np.quantile(stays_s, 0.1)) if len(stays_s) >= 5 else 0.0
    return CarSession(at_s, at_s + max(stay_s, 3600 * energy_kwh / rating_kw, 60.0), energy_kwh)
