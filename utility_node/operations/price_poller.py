"""When to fetch prices, and what to say about those that are late."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime, timedelta

from protocol.horizon import Horizon
from utility_node.operations.price_cache import KEPT_DAYS, PriceCache, Priced

_log = logging.getLogger("gridparley.utility")
_REREAD = timedelta(hours=1)  # so that a corrected price is seen


@dataclass(frozen=True)
class PriceFetch:
    """What the source gave: perhaps some prices, perhaps a problem, perhaps both."""

    per_kwh: Mapping[datetime, float]  # by the start of the slot
    problem: str | None = None
    unpublished: str | None = None  # the publisher's word that some are not out yet; no fault
    retry_after: timedelta = timedelta(0)  # how long the source asks to be left alone
    warnings: tuple[str, ...] = ()  # doubts about prices that are still used


@dataclass
class PricePoller:
    """Fetches for each scheduled negotiation, hourly, and every `poll` while prices are missing."""

    start_fetch: Callable[[Horizon], Future[PriceFetch]]
    cache: PriceCache
    poll: timedelta
    may_estimate: bool
    on_change: Callable[[PriceCache], None] = lambda cache: None
    problem: str | None = None
    unpublished: str | None = None
    warnings: tuple[str, ...] = ()
    failed_fetches: int = 0
    _pending: Future[PriceFetch] | None = None
    _fetched_at: datetime | None = None
    _retry_after: timedelta = timedelta(0)

    def is_current(self, now: datetime, horizon: Horizon, due: datetime) -> bool:
        """Start a fetch if one is due, and return False while one is under way."""
        if self._pending is None and self._should_fetch(now, horizon, due):
            self._pending = self.start_fetch(self._with_missed_slots(horizon))
        if self._pending is not None and self._pending.done():
            fetch, self._pending, self._fetched_at = self._pending.result(), None, now
            self._take(fetch, now)
        return self._pending is None

    def add(self, per_kwh: Mapping[datetime, float], now: datetime) -> None:
        """Take in prices, from a fetch or from a source that sends them unasked."""
        if self.cache.add(per_kwh, now):
            self.on_change(self.cache)

    def priced(self, horizon: Horizon) -> Priced | None:
        """The slots that can be negotiated with the prices at hand, or None if there are none."""
        return self.cache.estimated(horizon) if self.may_estimate else self.cache.shortened(horizon)

    def _should_fetch(self, now: datetime, horizon: Horizon, due: datetime) -> bool:
        if self._fetched_at and self._fetched_at <= now < self._fetched_at + self._retry_after:
            return False
        if self._fetched_at is None or not due <= self._fetched_at <= now:
            return True
        is_wanting = self.problem is not None or bool(self.cache.missing(horizon))
        return now - self._fetched_at >= (self.poll if is_wanting else max(self.poll, _REREAD))

    def _with_missed_slots(self, horizon: Horizon) -> Horizon:
        """After an outage, ask for its prices too, since the bills need them."""
        latest = max(self.cache.per_kwh, default=horizon.start)
        since = max(latest, horizon.start - timedelta(days=KEPT_DAYS))
        if (missed := int(-horizon.position(since)) - 1) <= 0:
            return horizon
        slots = {"start": horizon.slot_start(-missed), "slots": horizon.slots + missed}
        return horizon.model_copy(update=slots)

    def _take(self, fetch: PriceFetch, now: datetime) -> None:
        if fetch.problem and fetch.problem != self.problem:
            _log.warning("prices: %s", fetch.problem)
        elif self.problem and not fetch.problem:
            _log.info("prices: the source can be read again")
        if fetch.unpublished and not self.unpublished:
            _log.info("prices: %s", fetch.unpublished)
        self.problem, self.unpublished = fetch.problem, fetch.unpublished
        for warning in fetch.warnings:
            if warning not in self.warnings:
                _log.warning("prices: %s", warning)
        self.warnings, self._retry_after = fetch.warnings, fetch.retry_after
        self.failed_fetches += fetch.problem is not None
        self.add(fetch.per_kwh, now)
