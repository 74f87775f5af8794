"""What a leader learns from the live load: forecast errors, drift, overloads and delivery."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from utility_node.live.events import EventRecord, LimitSchedule
from utility_node.live.reserve import ForecastErrors
from utility_node.live.shares import MemberPlan

_log = logging.getLogger("gridparley.control")
_DRIFT_MEMORY_S = 1200.0
_DRIFT, _LASTING_SHED = 0.2, 0.05  # of the limit
_LEAST_SIZE_KW = 5.0
_OVERLOAD = 0.01  # of the limit
BRIEFEST_SPELL_S = 120.0  # anything shorter is control at work, and is not recorded
LONGEST_STEP_S = 900.0  # after a longer gap the process was asleep, or its clock has jumped


class Sample(NamedTuple):
    """The feeder at one step of control. Powers are net, and import is positive."""

    at: datetime
    load_kw: float
    wanted_kw: float  # with no caps
    planned_kw: float | None
    lowest_kw: float
    highest_kw: float
    shed_kw: float = 0.0

    @property
    def excess_kw(self) -> float:
        """How far the load lies outside the limits, if by more than 1%."""
        for side_kw, limit_kw in (
            (self.load_kw, self.highest_kw),
            (-self.load_kw, -self.lowest_kw),
        ):
            if side_kw - limit_kw > max(_OVERLOAD * abs(limit_kw), 0.05):
                return side_kw - limit_kw
        return 0.0


@dataclass
class Spell:
    """A span of overload or of shedding, and the most of it in kW."""

    kind: str  # "overload" or "shedding"
    start: datetime
    end: datetime
    peak_kw: float
    is_over: bool = False

    @property
    def is_lasting(self) -> bool:
        """Whether it has gone on for longer than control needs to act."""
        return (self.end - self.start).total_seconds() >= BRIEFEST_SPELL_S


class LiveStore:
    """What live control must not forget. This one forgets it all when the process ends."""

    def keep_plans(self, plans: Mapping[str, MemberPlan]) -> None:
        """Replace the members' plans and shares. Called before any member hears of them."""

    def keep_error(self, start_s: int, error_kw: float) -> None:
        """Keep the forecast error of the slot that began at this Unix time."""

    def keep_home_plans(self, plans: Mapping[str, MemberPlan], fingerprint: int) -> None:
        """Replace the homes' plans and envelopes on the network that has this `fingerprint`."""

    def keep_network_errors(self, start_s: int, voltage_pu: float, loading: float) -> None:
        """Keep a network's forecast errors in the slot that began at this Unix time."""

    def keep_delivery(self, record: EventRecord) -> None:
        """Keep what has been measured of an event so far."""

    def keep_spell(self, spell: Spell) -> None:
        """Called once a spell has lasted two minutes, at the end of each slot, and when it ends."""


class Accounts:
    """Each sample is taken to last until the next."""

    def __init__(self, limits: LimitSchedule, errors: ForecastErrors, store: LiveStore) -> None:
        self.latest: Sample | None = None
        self.slot_s = 900
        self.spells: dict[str, Spell] = {}  # by kind: those that still last
        self.mean_error_kw = self.mean_shed_kw = 0.0  # over about the last twenty minutes
        self._limits, self._errors, self._store = limits, errors, store
        self._slot_start_s = 0
        self._error_kws = self._planned_s = 0.0  # the integrals over this slot so far
        self._over_kws = {1: 0.0, -1: 0.0}  # the same of load less limit, for import and export

    def payback_kw(self, sign: int, at: datetime, limit_kw: float) -> float:
        """How far to stay under the limit for the rest of the slot, so that its mean keeps it."""
        left_s = max(self._slot_start_s + self.slot_s - at.timestamp(), 120)
        return min(max(self._over_kws[sign], 0) / left_s, 0.1 * abs(limit_kw))

    def has_drifted(self, usual_error_kw: float) -> bool:
        """Whether the load has lately lain far from the plan, or much of it has been shed."""
        if (sample := self.latest) is None:
            return False
        limits_kw = [abs(kw) for kw in (sample.highest_kw, sample.lowest_kw) if math.isfinite(kw)]
        # With no limit in kW only a network sheds, and the load itself is the measure.
        size_kw = max(*limits_kw or [abs(sample.wanted_kw)], _LEAST_SIZE_KW)
        if self.mean_shed_kw > _LASTING_SHED * size_kw:
            return True
        loads_kw = (sample.wanted_kw, sample.planned_kw or 0.0)
        clear_kw = min(sample.highest_kw - max(loads_kw), min(loads_kw) - sample.lowest_kw)
        # Far from the limits a drift costs only a little money, so it must be twice as large.
        noticed_kw = _DRIFT * size_kw * (1 if clear_kw < _DRIFT * size_kw else 2)
        return bool(limits_kw) and abs(self.mean_error_kw - usual_error_kw) > noticed_kw

    def advance(self, at: datetime) -> None:
        """Account for the time since the latest sample."""
        last, at_s = self.latest, at.timestamp()
        slot_start_s = int(at_s // self.slot_s * self.slot_s)
        is_new_slot = slot_start_s != self._slot_start_s
        if last is None or not 0 <= (seconds := at_s - last.at.timestamp()) <= LONGEST_STEP_S:
            self._open_slot(slot_start_s)
            self._follow_spells(0.0, 0.0, last.at if last else at, is_new_slot)
            return
        after_s = min(at_s - slot_start_s, seconds)
        if is_new_slot:
            self._integrate(last, seconds - after_s)
            self._open_slot(slot_start_s)
        self._integrate(last, after_s)
        weight = 1 - math.exp(-seconds / _DRIFT_MEMORY_S)
        error_kw = 0.0 if last.planned_kw is None else last.wanted_kw - last.planned_kw
        self.mean_error_kw += weight * (error_kw - self.mean_error_kw)
        self.mean_shed_kw += weight * (last.shed_kw - self.mean_shed_kw)
        is_new_minute = at.minute != last.at.minute
        for record in self._limits.records.values():
            if record.measure(last.load_kw, last.wanted_kw, last.at, at) and (
                is_new_minute or at >= record.end
            ):
                self._store.keep_delivery(record)
        self._follow_spells(last.excess_kw, last.shed_kw, at, is_new_slot)

    def add_error(self, start: datetime, error_kw: float) -> None:
        """Add to the forecast error of the slot that began at `start`."""
        self._errors.add(start, error_kw)
        start_s = int(start.timestamp())
        self._store.keep_error(start_s, self._errors.by_start_s[start_s])

    def _integrate(self, sample: Sample, seconds: float) -> None:
        if sample.planned_kw is not None:
            self._error_kws += (sample.wanted_kw - sample.planned_kw) * seconds
            self._planned_s += seconds
        if sample.highest_kw < math.inf:
            self._over_kws[1] += (sample.load_kw - sample.highest_kw) * seconds
        if sample.lowest_kw > -math.inf:
            self._over_kws[-1] += (sample.lowest_kw - sample.load_kw) * seconds

    def _open_slot(self, start_s: int) -> None:
        if self._planned_s >= self.slot_s / 2:
            start = datetime.fromtimestamp(self._slot_start_s, UTC)
            self.add_error(start, self._error_kws / self._planned_s)
        self._slot_start_s, self._error_kws, self._planned_s = start_s, 0.0, 0.0
        self._over_kws = {1: 0.0, -1: 0.0}

    def _follow_spells(
        self, excess_kw: float, shed_kw: float, at: datetime, is_new_slot: bool
    ) -> None:
        for kind, kw in (("overload", excess_kw), ("shedding", shed_kw)):
            spell = self.spells.get(kind)
            if kw > 0 and self.latest is not None:
                spell = self.spells[kind] = spell or Spell(kind, self.latest.at, self.latest.at, 0)
                was_lasting = spell.is_lasting
                spell.end, spell.peak_kw = at, max(spell.peak_kw, kw)
                if spell.is_lasting and not was_lasting:
                    level = logging.WARNING if kind == "overload" else logging.INFO
                    _log.log(level, "%s of %.1f kW has lasted for two minutes", kind, kw)
                if spell.is_lasting and (is_new_slot or not was_lasting):
                    self._store.keep_spell(spell)
            elif spell is not None:
                spell.is_over = True
                if self.spells.pop(kind).is_lasting:
                    minutes = (spell.end - spell.start).total_seconds() / 60
                    _log.info("the %s is over, after %.0f minutes", kind, minutes)
                    self._store.keep_spell(spell)
