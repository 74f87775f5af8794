"""Whether the utility should negotiate now, and why. The caller supplies the time.

The rules:
- It negotiates when no plan is in force, and once for each time in the timetable. Times that it
  slept through count as one.
- While prices are lacking and the plan in force lasts, it waits for them, up to a set time after
  the daily negotiation was due. Then it goes ahead, and negotiates again once they are complete.
- It negotiates again for homes that were away last time. Each home causes that once between two
  times in the timetable.
- It negotiates again at once when a limit changes, or when the reserve could not be kept.
- Other changes wait until the plan is `least_age` old, so that several share one negotiation: new
  prices, a quarter of the homes asking, or load that drifts. Fewer homes wait six times as long,
  and count only while load is shed. If drift outlasts a negotiation, the wait doubles each time.
- After a negotiation that committed nothing, and before one for homes that joined, it pauses,
  though not past a time in the timetable.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from utility_node.live.control import Need
from utility_node.market.limits import Limits
from utility_node.operations.timetable import Timetable


class Cause(StrEnum):
    """Why a negotiation is due, in words that follow "negotiating, as"."""

    NO_PLAN = "no plan is in force"
    SCHEDULED = "it is scheduled"
    PRICES_CAME = "the late prices have come"
    HOMES_JOINED = "homes have joined"
    LIMITS_CHANGED = "a limit has changed"
    PRICES_CHANGED = "prices have changed"
    RESERVE = "the reserve cannot be kept"
    RESTART = "an aggregator has restarted"
    FEEDER_DRIFT = "the load has drifted from the plan"
    MANY_HOMES = "many homes have asked"
    SOME_HOMES = "a home has asked"

    @classmethod
    def of(cls, need: Need) -> "Cause":
        """The cause that answers a need of live control."""
        return cls[need.name]

    @property
    def is_correction(self) -> bool:
        """Whether the prices and the homes are still those of the plan in force."""
        is_need = self.name in Need.__members__ and self is not Cause.HOMES_JOINED
        return is_need or self is Cause.LIMITS_CHANGED


_FEW_HOMES_WAIT, _MOST_DOUBLINGS = 6, 4


@dataclass(frozen=True)
class Attempt:
    """What the triggers remember of a negotiation."""

    opened: datetime
    horizon: Horizon
    lacking_prices: int = 0
    # The true limits and the wholesale prices that it was opened with.
    limits: Limits | None = field(default=None, compare=False)
    price_per_kwh: Floats | None = field(default=None, compare=False)


@dataclass
class Triggers:
    """The state behind the rules at the top of this file."""

    timetable: Timetable
    wait_for_prices: timedelta
    pause: timedelta
    least_age: timedelta = timedelta(0)  # with none, only limits and the reserve count as changes
    plan: Attempt | None = None  # the last to be committed
    last: Attempt | None = None  # the last to be opened
    is_overloaded: bool = False  # whether the plan in force is outside a limit
    _invited: dict[str, float] = field(default_factory=dict)  # homes, by member
    last_cause: Cause | None = None
    _repeats: int = 0  # how many in a row had that cause

    def cause(
        self,
        now: datetime,
        online: Mapping[str, int],
        *,
        has_prices: bool,
        changes: Iterable[Cause] = (),
    ) -> Cause | None:
        """What calls for a negotiation, be it held back or not.

        `online` is homes by member, and `changes` is what has happened since the plan was made.
        """
        if self.plan is None or not self.has_plan(now):
            return Cause.NO_PLAN
        age = now - self.plan.opened
        due = (each for each in changes if has_prices or each is not Cause.PRICES_CHANGED)
        change = next((each for each in due if age >= self._wait_for(each)), None)
        # A change does not wait for late prices, as a scheduled negotiation would.
        if self.plan.opened < self.timetable.last_due(now) and (has_prices or not change):
            return Cause.SCHEDULED
        if change:
            return change
        if self.plan.lacking_prices and has_prices:
            return Cause.PRICES_CAME
        if any(homes > self._invited.get(name, 0) for name, homes in online.items()):
            return Cause.HOMES_JOINED
        return None

    def _wait_for(self, change: Cause) -> timedelta:
        repeats = self._repeats * (change is self.last_cause)
        if change is Cause.LIMITS_CHANGED or (change is Cause.RESERVE and not repeats):
            return timedelta(0)
        if not self.least_age or change is Cause.RESERVE:  # one retry is all that can help
            return timedelta.max
        if change is Cause.FEEDER_DRIFT and self.is_overloaded:  # shedding is then no news
            return self.least_age * _FEW_HOMES_WAIT
        if change in (Cause.FEEDER_DRIFT, Cause.RESTART):
            return self.least_age * (1 << min(repeats, _MOST_DOUBLINGS))
        return self.least_age * (_FEW_HOMES_WAIT if change is Cause.SOME_HOMES else 1)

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
        self._repeats = self._repeats + 1 if cause is self.last_cause else 1
        self.last, self.last_cause = attempt, cause
        if cause in (Cause.NO_PLAN, Cause.SCHEDULED):
            self._invited = {}

    def invite(self, homes: Mapping[str, float]) -> None:
        """These members have had their chance to take part."""
        for name, count in homes.items():
            self._invited[name] = max(count, self._invited.get(name, 0))

    def committed(self, *, is_overloaded: bool = False) -> None:
        """Note that the last negotiation to be opened has committed a plan."""
        self.plan, self.is_overloaded = self.last, is_overloaded
