"""A thermal mass, and what a thermostat does to it with no control."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Floats


@dataclass(frozen=True, slots=True)
class ThermalMass:
    """capacity * dT/dt = cop * p - cooling_cop * q + gains - loss * (T - ambient).

    p and q are the electric power that heats and that cools. The inputs are steady in a slot.
    """

    capacity_kwh_per_c: float
    loss_kw_per_c: float
    ambient_c: Floats
    gains_kw: Floats
    cop: Floats
    cooling_cop: Floats | None = None  # by default, `cop`

    def step(self, hours: float) -> tuple[float, Floats, Floats, Floats]:
        """The exact solution: T[t] = kept * T[t-1] + up[t] * p[t] - down[t] * q[t] + drift_c[t]."""
        decay = hours * self.loss_kw_per_c / self.capacity_kwh_per_c
        lost = float(-np.expm1(-decay))
        c_per_heat_kw = hours / self.capacity_kwh_per_c * (lost / decay if decay else 1.0)
        drift_c = lost * self.ambient_c + c_per_heat_kw * self.gains_kw
        cooling_cop = self.cop if self.cooling_cop is None else self.cooling_cop
        return 1 - lost, c_per_heat_kw * self.cop, c_per_heat_kw * cooling_cop, drift_c


class Band(NamedTuple):
    """By slot: the temperatures to stay within, and those at which a thermostat acts.

    A device that does not heat has `heat_to_c` at minus infinity, and likewise for cooling.
    """

    min_c: Floats
    max_c: Floats
    heat_to_c: Floats
    cool_to_c: Floats


def modulating(
    max_kw: float, initial_c: float, physics: tuple[float, Floats, Floats, Floats], band: Band
) -> tuple[Floats, Floats]:
    """The power of a thermostat that modulates, negative while it cools, and the temperatures."""
    kept, now_c, power_kw, temperatures_c = physics[0], initial_c, [], []
    inputs = (each.tolist() for each in (*physics[1:], band.heat_to_c, band.cool_to_c))
    for up, down, drift_c, heat_to_c, cool_to_c in zip(*inputs, strict=True):
        now_c, kw = kept * now_c + drift_c, 0.0
        if now_c < heat_to_c:
            kw = min((heat_to_c - now_c) / up, max_kw)
            now_c += up * kw
        elif now_c > cool_to_c:
            kw = -min((now_c - cool_to_c) / down, max_kw)
            now_c += down * kw
        power_kw.append(kw)
        temperatures_c.append(now_c)
    return np.array(power_kw), np.array(temperatures_c)


class Cycling:
    """A thermostat on a relay. It looks as far ahead as its least times bind it.

    `added_c` is what each slot adds while it is on, and is negative if it cools. `min_on` and
    `min_off` are in slots.
    """

    def __init__(
        self, kept: float, added_c: Floats, drift_c: Floats, band: Band, min_on: int, min_off: int
    ) -> None:
        self._kept, self._min_on, self._min_off = kept, max(min_on, 1), max(min_off, 1)
        # Turned over for cooling, so that being on always raises the number.
        self._sign = sign = float(np.sign(added_c[0]))
        self._added, self._drift = (sign * added_c).tolist(), (sign * drift_c).tolist()
        self._edge = (band.min_c if sign > 0 else -band.max_c).tolist()
        self._aim = (band.heat_to_c if sign > 0 else -band.cool_to_c).tolist()
        self._far_edge = (band.max_c if sign > 0 else -band.min_c).tolist()

    def course(self, initial_c: float, is_on: bool, held_slots: int) -> tuple[Floats, Floats]:
        """Whether it is on in each slot, and the temperatures. It first stays as it is a while."""
        now = self._sign * initial_c
        states, temperatures_c = np.zeros((2, len(self._drift)))
        for slot in range(len(states)):
            if held_slots <= 0 and self._wants_on(slot, now, is_on) != is_on:
                is_on = not is_on
                held_slots = self._min_on if is_on else self._min_off
            ((_, now),) = self._ahead(slot, now, 1, is_on)
            states[slot], temperatures_c[slot] = is_on, self._sign * now
            held_slots -= 1
        return states, temperatures_c

    def _wants_on(self, slot: int, now: float, is_on: bool) -> bool:
        """It runs to keep the band, and to hold the setpoint if that does not overshoot."""
        idle = self._ahead(slot, now, self._min_off if is_on else 1, False)
        if any(value < self._edge[at] for at, value in idle):
            return True
        if all(value >= self._aim[at] for at, value in idle):
            return False
        running = self._ahead(slot, now, 1 if is_on else self._min_on, True)
        return all(value <= self._far_edge[at] for at, value in running)

    def _ahead(self, slot: int, now: float, count: int, is_on: bool) -> list[tuple[int, float]]:
        return [
            (at, now := self._kept * now + self._drift[at] + is_on * self._added[at])
            for at in range(slot, min(slot + count, len(self._drift)))
        ]
