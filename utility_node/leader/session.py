"""What a leader holds of one negotiation, and which answers fit it."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from protocol.messages import (
    Ack,
    Aggregate,
    Announcement,
    Commitment,
    Price,
    Reading,
    Reason,
    RejectedError,
    Report,
)
from protocol.node import check_lengths

_DEADLINES_KEPT = 64


@dataclass
class Session:
    """The questions that are out, each member's latest answer, and then the commitments."""

    announcement: Announcement
    reports: dict[str, Report] = field(default_factory=dict)  # each member's latest that counts
    price: Price | None = None
    commitments: Mapping[str, Commitment] | None = None
    unacknowledged: dict[str, list[str]] = field(default_factory=dict)  # by member
    _deadlines: deque[tuple[int, float]] = field(
        default_factory=lambda: deque(maxlen=_DEADLINES_KEPT)
    )
    _most_per_kwh: float = 1.0

    @property
    def round(self) -> int:
        """The number of the latest round, or 0 before the first."""
        return self.price.round if self.price else 0

    @property
    def most_per_kw(self) -> float:
        """What a kilowatt in every slot would cost at the highest price so far."""
        horizon = self.announcement.horizon
        return self._most_per_kwh * horizon.slots * horizon.slot_hours

    def price_for(self, name: str, homes_below: Iterable[str]) -> Price:
        """The open round's price as one member gets it, with nothing that is another's."""
        price = self.price
        assert price is not None
        if (prices := price.home_prices) is None:
            return price
        if name in prices:
            return price.model_copy(update=dict(prices[name], home_prices=None, itemise=None))
        others = (home for home in homes_below if home not in self.reports)
        below = {home: prices[home] for home in others if home in prices}
        return price.model_copy(update={"home_prices": below})

    def is_fixed(self, name: str) -> bool:
        """Whether others have prices of their own, while this member's plan stands as it is."""
        price, report = self.price, self.reports.get(name)
        if price is None or price.home_prices is None or report is None:
            return False
        is_itemised = isinstance(report, Aggregate) and report.plans is not None
        return not is_itemised and name not in price.home_prices

    def open_round(self, price: Price, now: float) -> None:
        """Note the price of a new round, and its deadline."""
        self.price = price
        self._deadlines.append((price.round, now + price.deadline_s))
        for each in price.questions():
            self._most_per_kwh = max(self._most_per_kwh, *map(abs, each.price_per_kwh))

    def asks_for(self, reading: Reading) -> bool:
        """Whether meter readings take the place of plans in this negotiation."""
        price = self.price
        return price is not None and price.metered and price.negotiation == reading.negotiation

    def is_owed_by(self, name: str) -> bool:
        """Whether this member has yet to answer the round, or to acknowledge."""
        if self.commitments is not None:
            return name in self.unacknowledged
        has_answered = name in self.reports and self.reports[name].round == self.round
        return not (has_answered or self.is_fixed(name))

    def is_in_time(self, report: Report, now: float) -> bool:
        """Whether it would have counted, had its round not closed before the deadline."""
        return any(report.round == number and now <= due for number, due in self._deadlines)

    def check_report(self, name: str, report: Report) -> None:
        """Raise RejectedError unless the report is of this negotiation, and the member's newest."""
        if report.negotiation != self.announcement.negotiation:
            raise RejectedError(Reason.STALE)
        check_lengths(report, self.announcement.horizon.slots)
        if (last := self.reports.get(name)) is not None and report.round <= last.round:
            raise RejectedError(Reason.DUPLICATE if report.round == last.round else Reason.LATE)
        if self.price is not None and report.round > self.round:
            raise RejectedError(Reason.UNEXPECTED)

    def check_ack(self, name: str, ack: Ack) -> None:
        """Raise RejectedError unless the acknowledgement names the member's commitment."""
        commitment = (self.commitments or {}).get(name)
        if commitment is None or commitment.negotiation != ack.negotiation:
            raise RejectedError(Reason.STALE)
        if commitment.round != ack.round:
            raise RejectedError(Reason.UNKNOWN_PLAN)

    def is_news(self, name: str, ack: Ack) -> bool:
        """An aggregator's list only ever shrinks, so a longer one has been overtaken."""
        before = self.unacknowledged.get(name, [])
        return before == [name] or len(ack.unacknowledged) < len(before)
