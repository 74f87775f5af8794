"""What `/status` serves and `gridparley status` prints."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from gridparley.formatting import counted, some
from gridparley.services.utility.curtailment import Delivery
from gridparley.services.utility.monitoring.health import HEADINGS, HomeHealth
from gridparley.services.utility.network import NetworkStatus
from gridparley.services.utility.records.findings import OverloadSpan
from gridparley.services.utility.records.layout import aligned, duration
from protocol.horizon import Horizon, ZoneName
from protocol.messages import Status
from utility_node.operations.timetable import local, span
from utility_node.operations.triggers import Attempt
from utility_node.operations.verification import PlanDeviation
from utility_node.rounds.negotiation import NegotiationDecision, StopCause

_MOST_LISTED = 12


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
    stopped_by: str | None = None  # a StopCause; None if release 0.1 decided it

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
            stopped_by=decision.stopped_by,
        )

    def verdict(self) -> str:
        """How it ended, in one line for the log."""
        # A plan of on/off devices may be as good as can be told, though its bound cannot close.
        ending = "agreed" if self.stopped_by == StopCause.DUALITY_GAP else self.status
        text = f"{ending} after {self.rounds} round(s), {self.reason}"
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
    unpublished: str | None = None  # the source's word that they are not out yet
    warnings: list[str] = []  # doubts about prices that are still used


class VtnStatus(_Part):
    """The OpenADR server that the utility follows."""

    name: str
    last_read: datetime | None
    problem: str | None


class LiveStatus(_Part):
    """The feeder at this moment. What is not known, or has no limit, is None."""

    load_kw: float | None = None
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    shed_kw: float = 0.0
    overload_since: datetime | None = None  # while one has lasted for two minutes or more


class HouseholdCounts(_Part):
    """Counts, as who opts out or is left short is no matter for a page without a password."""

    overriding: int = 0
    short: int = 0  # homes with a shortfall that is to come, or was due in the last 24 hours
    missing_kwh: float = 0.0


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
    # These have defaults, so that a released utility's status can be read too.
    overloads: list[OverloadSpan] = []  # in the last 24 hours, by the slots' means
    live_overloads: list[OverloadSpan] = []  # the same, in live power
    live: LiveStatus = LiveStatus()
    events: list[Delivery] = []  # those in force and to come
    health: list[HomeHealth] = []
    households: HouseholdCounts = HouseholdCounts()
    vtn: VtnStatus | None = None
    network: NetworkStatus | None = None

    def lines(self) -> Iterator[str]:
        """The status as sentences for the terminal."""
        link = "connected to" if self.connected else "but has NO LINK to"
        phase = f"{self.phase}, round {self.round}" if self.round else self.phase
        yield f"The utility is running ({phase}), {link} {self.broker}."
        yield f"Its time: {local(self.time, self.timezone)}."
        yield from self.home_lines()
        yield self.last_negotiation.line() if self.last_negotiation else "Last negotiation: none."
        if self.held_because:
            yield f"A negotiation is due, but {self.held_because}."
        yield f"Next negotiation: {local(self.next_negotiation, self.timezone)}."
        yield f"Plan in force: {span(self.plan.horizon) if self.plan else 'none'}."
        if self.plan and self.plan.lacking_prices:
            yield f"It was made while {self.plan.lacking_prices} slots had no published price."
        yield from self._source_lines()
        for event in self.events[:_MOST_LISTED]:
            first, *others = event.lines(self.timezone)
            yield from (f"Curtailment {first}", *others)
        yield from self._meter_lines()
        yield from self.network.lines(self.timezone) if self.network else ()
        if overload := self.overload_line():
            yield overload
        yield from (f"  {line}" for line in self.overload_spans()[-_MOST_LISTED:])
        yield from self.household_lines()
        yield from self._health_lines()

    def health_line(self) -> str:
        """How many homes have a fault."""
        if not self.health:
            return "No home has reported its health."
        faulty = sum(bool(home.faults) for home in self.health)
        return (
            f"Health is known of {counted(self.health, 'home')}, {faulty or 'none'} with a fault."
        )

    def health_table(self) -> Iterator[str]:
        """Each home's health, a line for each."""
        return aligned([HEADINGS, *(home.cells(self.timezone) for home in self.health)])

    def overload_line(self) -> str | None:
        """One sentence, if the load is outside a limit, or was in the last 24 hours."""
        day, live = self.metering, self.live_overloads
        if since := self.live.overload_since:
            return f"The feeder is outside its limit NOW, since {local(since, self.timezone)}."
        if day.overload_minutes:
            what, minutes, worst_kw = (
                "The metered load",
                float(day.overload_minutes),
                day.worst_overload_kw,
            )
        elif live:
            what, minutes = "Live power", sum(each.minutes for each in live)
            worst_kw = max(each.worst_kw for each in live)
        else:
            return None
        return (
            f"{what} lay outside the limit for {duration(minutes)} of the last 24 hours, by up to "
            f"{worst_kw:,.2f} kW."
        )

    def overload_spans(self) -> list[str]:
        """When that was, by the slots' means and in live power."""
        return [f"Outside the limit {each.line()}." for each in self.overloads] + [
            f"Live power outside it {each.line()}." for each in self.live_overloads
        ]

    def household_lines(self) -> Iterator[str]:
        """How many households have taken control, and how many are left short."""
        homes = self.households
        if homes.overriding:
            yield f"The householder has taken control in {counted(homes.overriding, 'home')}."
        if homes.short:
            short = counted(homes.short, "home")
            yield f"Short, or about to be: {short}, by {homes.missing_kwh:,.1f} kWh in all."

    def _source_lines(self) -> Iterator[str]:
        prices, missing = self.prices, self.prices.missing_slots
        state = f"{missing} slots have none" if missing else "complete"
        yield f"Prices from {prices.source}: {state}."
        if missing and prices.unpublished:
            yield f"The source answers that {prices.unpublished}."
        if prices.problem:
            yield f"The last fetch failed: {prices.problem}."
        yield from (f"Warning: {warning}" for warning in prices.warnings)
        if vtn := self.vtn:
            read = (
                f"was last read at {local(vtn.last_read, self.timezone)}"
                if vtn.last_read
                else "has not been read yet"
            )
            yield f"OpenADR: {vtn.name} {read}."
            if vtn.problem:
                yield f"Warning: {vtn.problem}."

    def _health_lines(self) -> Iterator[str]:
        if not self.health:
            return
        faulty = [home for home in self.health if home.faults]
        versions = sorted({home.health.software or "unknown" for home in self.health})
        yield f"{self.health_line()} They run version {some(versions)}; --homes lists each."
        yield from (f"  {home.home}: {home.verdict()}" for home in faulty[:_MOST_LISTED])

    def home_lines(self) -> Iterator[str]:
        """Who is online, and who is not."""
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
        day, live = self.metering, self.live
        if live.load_kw is not None:
            limit = (
                ""
                if live.import_limit_kw is None
                else f" of a limit of {live.import_limit_kw:,.1f}"
            )
            shed = f", with {live.shed_kw:,.1f} kW shed" if live.shed_kw else ""
            yield f"Power now: {live.load_kw:,.1f} kW{limit}{shed}."
        if not day.slots:
            yield "Metered: no readings yet for the last 24 hours."
            return
        yield (
            f"Metered in {day.slots} slot(s) of the last 24 hours: {day.metered_kwh:,.1f} kWh "
            f"against {day.planned_kwh:,.1f} planned, {day.deviation_ratio:.0%} off slot by slot."
        )
        if abs(day.unplanned_kwh) >= 0.05:
            yield f"Of that, {day.unplanned_kwh:,.1f} kWh were drawn with no plan in force."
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
