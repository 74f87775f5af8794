"""Whether the utility should negotiate now, and why. The caller supplies the time.

The rules:
- It negotiates when no plan is in force, and once for each time in the timetable. Times that it
  slept through count as one.
- While prices are lacking and the plan in force lasts, it waits for them, up to a set time after
  the daily negotiation was due. Then it goes ahead, and negotiates again once they are complete.
- It negotiates again for homes that were away last time. Each home causes that once between two
  times in the timetable.
- After a negotiation that committed nothing, and before one for homes that joined, it pauses,
  though not past a time in the timetable.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum

from protocol.horizon import Horizon
from utility_node.operations.timetable import Timetable


class Cause(StrEnum):
    """Why a negotiation is due, in words that follow "negotiating, as"."""

    NO_PLAN = "no plan is in force"
    SCHEDULED = "it is scheduled"
    PRICES_CAME = "the late prices have come"
    HOMES_JOINED = "homes have joined"


@dataclass(frozen=True)
class Attempt:
    """What the triggers remember of a negotiation."""

    opened: datetime
    horizon: Horizon
    lacking_prices: int = 0


@dataclass
class Triggers:
    """The state behind the rules at the top of this file."""

    timetable: Timetable
    wait_for_prices: timedelta
    pause: timedelta
    plan: Attempt | None = None  # the last to be committed
    last: Attempt | None = None  # the last to be opened
    _invited: dict[str, float] = field(default_factory=dict)  # homes, by member

    def cause(self, now: datetime, online: Mapping[str, int], *, has_prices: bool) -> Cause | None:
        """What calls for a negotiation, be it held back or not. `online` is homes by member."""
        if self.plan is None or not self.has_plan(now):
            return Cause.NO_PLAN
        if self.plan.opened < self.timetable.last_due(now):
            return Cause.SCHEDULED
        if self.plan.lacking_prices and has_prices:
            return Cause.PRICES_CAME
        if any(homes > self._invited.get(name, 0) for name, homes in online.items()):
            return Cause.HOMES_JOINED
        return None

    def has_plan(self, now: datetime) -> bool:
        """Whether a plan is in force. One that starts later was made before the clock went back."""
        return self.plan is not None and self.plan.horizon.start <= now < self.plan.horizon.end

    def paused_until(self, now: datetime, cause: Cause) -> datetime | None:
        """Until when a negotiation for this cause must wait, if it must."""
        last = self.last
        if last is None or (last is self.plan and cause is not Cause.HOMES_JOINED):
            return None
        until = min(last.opened + self.pause, self.timetable.next_due(last.opened))
        return until if last.opened <= now < until else None

    def patience_ends(self, now: datetime) -> datetime | None:
        """Until when lacking prices are waited for, if they still are."""
        if self.plan is None or not self.has_plan(now):
            return None
        until = min(self.timetable.last_daily(now) + self.wait_for_prices, self.plan.horizon.end)
        return until if now < until else None

    def opened(self, attempt: Attempt, cause: Cause) -> None:
        """Note that a negotiation has been opened."""
        self.last = attempt
        if cause in (Cause.NO_PLAN, Cause.SCHEDULED):
            self._invited = {}

    def invite(self, homes: Mapping[str, float]) -> None:
        """These members have had their chance to take part."""
        for name, count in homes.items():
            self._invited[name] = max(count, self._invited.get(name, 0))

    def committed(self) -> None:
        """Note that the last negotiation to be opened has committed a plan."""
        self.plan = self.last
