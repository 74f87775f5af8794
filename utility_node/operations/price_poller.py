"""When to fetch prices, and what to say about those that are late."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime, timedelta

from protocol.horizon import Horizon
from utility_node.operations.price_cache import PriceCache, Priced

_log = logging.getLogger("gridparley.utility")


@dataclass(frozen=True)
class PriceFetch:
    """What the source gave: perhaps some prices, perhaps a problem, perhaps both."""

    per_kwh: Mapping[datetime, float]  # by the start of the slot
    problem: str | None = None


@dataclass
class PricePoller:
    """Fetches once for each scheduled negotiation, and regularly while prices are missing."""

    start_fetch: Callable[[Horizon], Future[PriceFetch]]
    cache: PriceCache
    poll: timedelta
    may_estimate: bool
    on_change: Callable[[PriceCache], None] = lambda cache: None
    problem: str | None = None
    failed_fetches: int = 0
    _pending: Future[PriceFetch] | None = None
    _fetched_at: datetime | None = None

    def is_current(self, now: datetime, horizon: Horizon, due: datetime) -> bool:
        """Start a fetch if one is due, and return False while one is under way."""
        if self._pending is None and self._should_fetch(now, horizon, due):
            self._pending = self.start_fetch(horizon)
        if self._pending is not None and self._pending.done():
            fetch, self._pending, self._fetched_at = self._pending.result(), None, now
            self._take(fetch, now)
        return self._pending is None

    def priced(self, horizon: Horizon) -> Priced | None:
        """The slots that can be negotiated with the prices at hand, or None if there are none."""
        return self.cache.estimated(horizon) if self.may_estimate else self.cache.shortened(horizon)

    def _should_fetch(self, now: datetime, horizon: Horizon, due: datetime) -> bool:
        if self._fetched_at is None or not due <= self._fetched_at <= now:
            return True
        is_wanting = self.problem is not None or bool(self.cache.missing(horizon))
        return is_wanting and now - self._fetched_at >= self.poll

    def _take(self, fetch: PriceFetch, now: datetime) -> None:
        if fetch.problem and fetch.problem != self.problem:
            _log.warning("prices: %s", fetch.problem)
        elif self.problem and not fetch.problem:
            _log.info("prices: the source can be read again")
        self.problem = fetch.problem
        self.failed_fetches += fetch.problem is not None
        if self.cache.add(fetch.per_kwh, now):
            self.on_change(self.cache)
