"""Who yields how much when the homes want more than the network's voltages or ratings allow.

The order is that for a limit in kW: load that can be turned down and export, then load that is on
or off, and last what the owners allow. But a kilowatt counts by its effect on the broken limit, so
homes nearer to it yield more, and those with under a tenth of the greatest effect yield nothing.
The tightest limit is mended first, again and again, as a cut on one phase may harm another.
"""

import math
from collections.abc import Container, Sequence

import numpy as np

from protocol.common.arrays import Floats
from protocol.uplink import LivePower
from utility_node.live.shedding import LEAST_OFF_S, Allotment, willingness
from utility_node.network.linear import Linearisation

_INSIDE_PU, _INSIDE_RATING = 0.002, 0.01  # to aim at, as reports come late and omit small changes
_LEAST_EFFECT = 0.1
_TOLERANCE_KW = 0.02
_MOST_PASSES = 40
_NOT_YET_RUNNING = 10  # how much sooner load is kept from starting than it is stopped


class NetworkShedder:
    """Keeps a network's limits from each step of control to the next."""

    def __init__(self, home_ids: tuple[str, ...]) -> None:
        self._home_ids = home_ids
        self._stopped_at_s = np.full(len(home_ids), -math.inf)
        self._caps_kw: dict[int, dict[str, float]] = {1: {}, -1: {}}  # the last, by direction

    def note_new_plan(self) -> None:
        """Let on/off load return as soon as it fits, since a new plan may count on it."""
        self._stopped_at_s[:] = -math.inf

    def allot(
        self,
        linear: Linearisation,
        powers: Sequence[LivePower],
        caps: tuple[Allotment, Allotment],
        deaf: Container[str],
        at_s: float,
    ) -> tuple[Allotment, Allotment]:
        """The `caps` on import and on export, tightened as far as the network needs.

        `linear` has one slot, and `powers` an entry for each home. The others make up for a `deaf`
        home, whose cap stays as it was. `at_s` is a steady count of clock seconds.
        """
        names, figures_kw = self._home_ids, np.array([each[:6] for each in powers]).T
        is_deaf = np.array([name in deaf for name in names])
        figures_kw[1:5, is_deaf], figures_kw[5, is_deaf] = figures_kw[0, is_deaf], 0
        load_kw, wanted_kw, least_kw, floor_kw, most_kw, step_kw = figures_kw
        import_kw, export_kw = (
            np.where(is_deaf, np.inf, [each.caps_kw.get(name, np.inf) for name in names])
            for each in caps
        )
        allowed_kw = np.minimum(np.maximum(wanted_kw, -export_kw), import_kw)
        is_off = (at_s - self._stopped_at_s < LEAST_OFF_S) | (allowed_kw < least_kw + step_kw / 2)
        sides = _Sides(
            linear, np.minimum(allowed_kw, np.where(is_off, wanted_kw - step_kw, np.inf))
        )
        if sides.is_broken():
            weights = np.array(
                [willingness(np.inf if x.slack_s is None else x.slack_s) for x in powers]
            )
            step_kw = step_kw * ~is_off
            # Export is cut, but no home is made to import.
            sides.turn(least_kw + step_kw, np.minimum(most_kw, 0), weights)
            is_running = load_kw > least_kw + step_kw / 2
            stopped_kw = sides.stop(step_kw, weights * np.where(is_running, 1, _NOT_YET_RUNNING))
            self._stopped_at_s[(stopped_kw > 0) & is_running] = at_s
            sides.turn(least_kw + step_kw - stopped_kw, np.minimum(most_kw, 0), weights)
            sides.turn(
                np.where(sides.load_kw < least_kw + _TOLERANCE_KW, floor_kw, np.inf),
                -np.inf,
                weights,
            )

        def tightened(sign: int) -> Allotment:
            cuts_kw = sign * (allowed_kw - sides.load_kw)
            rows = np.flatnonzero(cuts_kw > _TOLERANCE_KW)
            kept = {x: kw for x, kw in self._caps_kw[sign].items() if x in deaf}
            self._caps_kw[sign] = kept | {names[n]: sign * float(sides.load_kw[n]) for n in rows}
            is_emergency = sign > 0 and bool((sides.load_kw < least_kw - _TOLERANCE_KW)[rows].any())
            return Allotment(self._caps_kw[sign], float(cuts_kw[rows].sum()), is_emergency)

        return caps[0].then(tightened(1)), caps[1].then(tightened(-1))


class _Sides:
    """The rows' upper and lower limits, and the homes' loads as they are being cut."""

    def __init__(self, linear: Linearisation, load_kw: Floats) -> None:
        self.load_kw = load_kw
        inside = np.where(linear.is_voltage, _INSIDE_PU, _INSIDE_RATING)
        at_zero = linear.value[0] - linear.slope[0] @ linear.about_kw[:, 0]
        self._slope = np.vstack([linear.slope[0], -linear.slope[0]])
        self._most = np.hstack([linear.highest - at_zero, at_zero - linear.lowest])
        self._most -= np.tile(inside, 2)

    def is_broken(self) -> bool:
        """Whether the loads pass any limit."""
        return bool((self._slope @ self.load_kw > self._most).any())

    def turn(self, lowest_kw: Floats, highest_kw: Floats | float, weights: Floats) -> None:
        """Move the loads by any amount, down to `lowest_kw` or up to `highest_kw`."""
        for _ in range(_MOST_PASSES):
            down_kw, up_kw = self.load_kw - lowest_kw, highest_kw - self.load_kw
            if (worst := self._worst(np.maximum(down_kw, 0), np.maximum(up_kw, 0))) is None:
                return
            excess_kw, effect, room_kw = worst
            parts = room_kw * np.abs(effect) * weights
            moves_kw = np.minimum(room_kw, excess_kw * parts / (parts @ np.abs(effect)))
            self.load_kw = self.load_kw - np.sign(effect) * moves_kw

    def stop(self, step_kw: Floats, weights: Floats) -> Floats:
        """Stop whole steps of load, the most telling first. Returns those that were stopped."""
        left_kw = step_kw.copy()
        while (worst := self._worst(left_kw, np.zeros_like(left_kw))) is not None:
            home = int((worst[1] * weights * (worst[2] > 0)).argmax())
            self.load_kw[home] -= left_kw[home]
            left_kw[home] = 0
        return step_kw - left_kw

    def _worst(self, down_kw: Floats, up_kw: Floats) -> tuple[float, Floats, Floats] | None:
        """Of the limits that these rooms can help, the one that is broken by the most.

        Returns its excess in kW at the home with the greatest effect, each home's effect as a
        share of that one's, and the room that each has in the direction that helps.
        """
        excess = self._slope @ self.load_kw - self._most
        broken = np.flatnonzero(excess > 0)
        greatest = np.maximum(np.abs(self._slope[broken]).max(axis=1), 1e-12)
        effect = self._slope[broken] / greatest[:, None]
        room_kw = np.where(effect > 0, down_kw, up_kw) * (np.abs(effect) >= _LEAST_EFFECT)
        excess_kw = excess[broken] / greatest * (room_kw.sum(axis=1) > _TOLERANCE_KW)
        if not (excess_kw > _TOLERANCE_KW).any():
            return None
        side = int(excess_kw.argmax())
        return float(excess_kw[side]), effect[side], room_kw[side]
