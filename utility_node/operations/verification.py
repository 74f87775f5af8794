"""What the meters measured, against what those same homes committed to."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import Announcement, Reading, Report
from utility_node.market.limits import Limits
from utility_node.operations.timetable import local

_log = logging.getLogger("gridparley.utility")
KEPT = timedelta(days=2)  # how late a reading may come
_MOST_PLANS = 16
_SILENCE = timedelta(hours=2)


@dataclass(frozen=True)
class MeteredSlot:
    """Sums over the members that have reported, so a silent meter is no deviation."""

    start: datetime
    lowest_kw: float
    highest_kw: float
    planned_kw: float = 0.0
    metered_kw: float = 0.0
    reporters: int = 0  # a bit for each member

    @property
    def homes(self) -> int:
        """How many members have reported this slot."""
        return self.reporters.bit_count()

    @property
    def deviation_kw(self) -> float:
        """The metered load less the planned load."""
        return self.metered_kw - self.planned_kw

    @property
    def overload_kw(self) -> float:
        """How far the metered load lay outside the limits."""
        return max(self.metered_kw - self.highest_kw, self.lowest_kw - self.metered_kw, 0)


@dataclass(frozen=True)
class PlanDeviation:
    """The metered slots of the last 24 hours. Without any, all is zero."""

    slots: int = 0
    planned_kwh: float = 0.0
    metered_kwh: float = 0.0
    deviation_ratio: float = 0.0  # the sum of each slot's deviation over that of its plan, in size
    # Of the latest slot, unless the meters have been silent for over two hours.
    homes: int = 0
    planned_kw: float = 0.0
    metered_kw: float = 0.0
    overload_kw: float = 0.0


@dataclass(frozen=True)
class _Plan:
    horizon: Horizon
    limits: Limits
    load_kw: dict[str, Floats]  # by member


class Verification:
    """Compares the last two days' readings with the plans that they were taken under."""

    def __init__(self, slot_minutes: int) -> None:
        self._slot = timedelta(minutes=slot_minutes)
        self._logged: set[datetime] = set()
        self.unmatched = 0  # readings that fit no slot of a plan of their sender's
        self._slots: dict[datetime, MeteredSlot] = {}
        self._plans: dict[str, _Plan] = {}  # by negotiation, the oldest first
        self._bits: dict[str, int] = {}

    def expect(
        self, announcement: Announcement, limits: Limits, plans: Mapping[str, Report]
    ) -> None:
        """Note what each member has committed to, and the limits of those slots."""
        load_kw = {name: np.array(plan.load_kw) for name, plan in plans.items()}
        self._plans[announcement.negotiation] = _Plan(announcement.horizon, limits, load_kw)
        while len(self._plans) > _MOST_PLANS:
            del self._plans[next(iter(self._plans))]

    def add(self, name: str, reading: Reading, now: datetime) -> None:
        """Count a reading. Only a member's first of a slot counts, so repeats do no harm."""
        plan = self._plans.get(reading.negotiation)
        if plan is None or name not in plan.load_kw:
            self.unmatched += 1
            return
        # Half a slot's grace is for a home whose clock is ahead.
        latest = now - timedelta(minutes=plan.horizon.slot_minutes / 2)
        means_kw = _whole_slots(reading, plan.horizon, now - KEPT, latest)
        self.unmatched += not means_kw
        bit = self._bits.setdefault(name, 1 << len(self._bits))
        for number, mean_kw in means_kw.items():
            start = plan.horizon.slot_start(number)
            limits_kw = float(plan.limits.lowest_kw[number]), float(plan.limits.highest_kw[number])
            slot = self._slots.get(start) or MeteredSlot(start, *limits_kw)
            if not slot.reporters & bit:
                self._slots[start] = replace(
                    slot,
                    planned_kw=slot.planned_kw + float(plan.load_kw[name][number]),
                    metered_kw=slot.metered_kw + mean_kw,
                    reporters=slot.reporters | bit,
                )

    def review(self, now: datetime, timezone: str) -> None:
        """Log each slot once its readings have had time to come, and forget the old ones."""
        self._slots = {at: slot for at, slot in self._slots.items() if abs(now - at) <= KEPT}
        self._logged &= self._slots.keys()
        for slot in self._settled(now):
            if slot.start not in self._logged:
                self._logged.add(slot.start)
                level = logging.WARNING if slot.overload_kw else logging.INFO
                _log.log(level, "metered at %s: %s", local(slot.start, timezone), _verdict(slot))

    def comparison(self, now: datetime) -> PlanDeviation:
        """Metered against planned load in the 24 hours before `now`."""
        slots = self._settled(now)
        if not slots:
            return PlanDeviation()
        hours, last = self._slot / timedelta(hours=1), slots[-1]
        size_kw = sum(abs(slot.planned_kw) for slot in slots)
        day = PlanDeviation(
            slots=len(slots),
            planned_kwh=hours * sum(slot.planned_kw for slot in slots),
            metered_kwh=hours * sum(slot.metered_kw for slot in slots),
            deviation_ratio=sum(abs(slot.deviation_kw) for slot in slots) / max(size_kw, 1e-3),
        )
        if now - last.start > 2 * self._slot + _SILENCE:
            return day
        return replace(
            day,
            homes=last.homes,
            planned_kw=last.planned_kw,
            metered_kw=last.metered_kw,
            overload_kw=last.overload_kw,
        )

    def _settled(self, now: datetime) -> list[MeteredSlot]:
        """A day of the slots that ended at least a slot ago."""
        slots, last = self._slots.copy(), now - 2 * self._slot
        return [slots[at] for at in sorted(slots) if last - timedelta(days=1) < at <= last]


def _verdict(slot: MeteredSlot) -> str:
    over = f", {slot.overload_kw:.2f} kW outside the limit" if slot.overload_kw else ""
    return (
        f"{slot.metered_kw:.2f} kW against a plan of {slot.planned_kw:.2f} kW "
        f"({slot.deviation_kw:+.2f}) from {slot.homes} home(s){over}"
    )


def _whole_slots(
    reading: Reading, horizon: Horizon, earliest: datetime, latest: datetime
) -> dict[int, float]:
    """Mean power in each slot that the reading covers whole, and that starts between the two."""
    width = reading.slot_minutes / horizon.slot_minutes
    edges = horizon.position(reading.start) + width * np.arange(len(reading.load_kw) + 1)
    first = max(0, int(np.ceil(max(edges[0], horizon.position(earliest)) - 1e-9)))
    stop = min(horizon.slots, int(np.floor(min(edges[-1], horizon.position(latest) + 1) + 1e-9)))
    integral = np.concatenate([[0], width * np.cumsum(reading.load_kw)])
    means_kw = np.diff(np.interp(np.arange(first, stop + 1), edges, integral))
    return dict(enumerate(means_kw.tolist(), start=first))
