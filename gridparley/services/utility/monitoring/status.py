"""What `/status` serves and `gridparley status` prints."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from gridparley.formatting import some
from protocol.horizon import Horizon, ZoneName
from protocol.messages import Status
from utility_node.operations.timetable import local, span
from utility_node.operations.triggers import Attempt
from utility_node.operations.verification import PlanDeviation
from utility_node.rounds.negotiation import NegotiationDecision


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class NegotiationStatus(_Part):
    """How a negotiation ended."""

    id: str
    opened: datetime | None
    status: Status
    reason: str
    rounds: int
    gap: float | None
    horizon: Horizon
    homes: int
    peak_kw: float
    overload_kw: float
    lacking_prices: int

    @classmethod
    def of(cls, decision: NegotiationDecision, attempt: Attempt | None) -> Self:
        """Sum up a decision. `attempt` says when it opened, if that is known."""
        return cls(
            id=decision.announcement.negotiation,
            opened=attempt and attempt.opened,
            status=decision.status,
            reason=decision.reason,
            rounds=decision.rounds,
            gap=decision.gap,
            horizon=decision.announcement.horizon,
            homes=sum(getattr(report, "homes", 1) for report in decision.reports.values()),
            peak_kw=float(decision.load_kw.max()),
            overload_kw=decision.overload_kw,
            lacking_prices=attempt.lacking_prices if attempt else 0,
        )

    def verdict(self) -> str:
        """How it ended, in one line for the log."""
        text = f"{self.status} after {self.rounds} round(s), {self.reason}"
        if self.status is Status.NO_QUORUM:
            return f"{text}; nothing was committed"
        gap = "" if self.gap is None else f", gap {self.gap:.3%}"
        over = f", {self.overload_kw:.3g} kW outside a limit" if self.overload_kw else ""
        return f"{text}; {self.homes:,} home(s), peak {self.peak_kw:,.1f} kW{gap}{over}"

    def line(self) -> str:
        """The same with its time, as `gridparley status` prints it."""
        opened = f"{local(self.opened, self.horizon.timezone)}: " if self.opened else ""
        return f"Last negotiation: {opened}{self.verdict()}."


class Homes(_Part):
    """Who is enrolled, who is online, and who has yet to acknowledge a commitment."""

    online: int
    enrolled: int | None  # None if any home may join
    members_online: dict[str, int]  # homes by member, which may be an aggregator
    members_offline: list[str]
    unacknowledged: list[str]


class Prices(_Part):
    """Where the prices come from, and whether they are complete."""

    source: str
    missing_slots: int  # of those whose prices should be out
    problem: str | None


class PlanStatus(_Part):
    """The slots of a plan, and how many of them had no published price when it was made."""

    horizon: Horizon
    end: datetime
    lacking_prices: int


class Up(_Part):
    """The status of a utility that is running."""

    version: Literal[1] = 1
    running: Literal[True] = True
    time: datetime
    timezone: ZoneName
    broker: str
    connected: bool
    phase: str
    round: int | None
    homes: Homes
    prices: Prices
    plan: PlanStatus | None  # the one in force
    last_negotiation: NegotiationStatus | None
    next_negotiation: datetime
    held_because: str | None  # why one that is due has not begun
    metering: PlanDeviation

    def lines(self) -> Iterator[str]:
        """The status as sentences for the terminal."""
        link = "connected to" if self.connected else "but has NO LINK to"
        phase = f"{self.phase}, round {self.round}" if self.round else self.phase
        yield f"The utility is running ({phase}), {link} {self.broker}."
        yield f"Its time: {local(self.time, self.timezone)}."
        yield from self._home_lines()
        yield self.last_negotiation.line() if self.last_negotiation else "Last negotiation: none."
        if self.held_because:
            yield f"A negotiation is due, but {self.held_because}."
        yield f"Next negotiation: {local(self.next_negotiation, self.timezone)}."
        yield f"Plan in force: {span(self.plan.horizon) if self.plan else 'none'}."
        if self.plan and self.plan.lacking_prices:
            yield f"It was made while {self.plan.lacking_prices} slots had no published price."
        missing = self.prices.missing_slots
        state = f"{missing} slots have none" if missing else "complete"
        yield f"Prices from {self.prices.source}: {state}."
        if self.prices.problem:
            yield f"The last look failed: {self.prices.problem}."
        yield from self._meter_lines()

    def _home_lines(self) -> Iterator[str]:
        homes = self.homes
        enrolled = "" if homes.enrolled is None else f" of {homes.enrolled:,}"
        names = [
            name if count == 1 else f"{name} ({count:,} homes)"
            for name, count in homes.members_online.items()
        ]
        yield f"Homes online: {homes.online:,}{enrolled}{': ' if names else ''}{some(names)}."
        if homes.members_offline:
            yield f"Offline: {some(homes.members_offline)}."
        if homes.unacknowledged:
            yield f"Not acknowledged: {some(homes.unacknowledged)}."

    def _meter_lines(self) -> Iterator[str]:
        day = self.metering
        if not day.slots:
            yield "Metered: no readings yet for the last 24 hours."
            return
        yield (
            f"Metered in {day.slots} slot(s) of the last 24 hours: {day.metered_kwh:,.1f} kWh "
            f"against {day.planned_kwh:,.1f} planned, {day.deviation_ratio:.0%} off slot by slot."
        )
        if day.homes:
            over = f", {day.overload_kw:.3g} kW outside the limit" if day.overload_kw else ""
            yield (
                f"Latest slot: {day.metered_kw:,.1f} kW against {day.planned_kw:,.1f} planned, "
                f"from {day.homes:,} home(s){over}."
            )


class Down(_Part):
    """The status of a utility that did not answer."""

    version: Literal[1] = 1
    running: Literal[False] = False
    problem: str
    last_negotiation: NegotiationStatus | None = None  # from the state file

    def lines(self) -> Iterator[str]:
        """The status as sentences for the terminal."""
        yield f"The utility is not running, or not there: {self.problem}."
        if self.last_negotiation:
            yield self.last_negotiation.line()
