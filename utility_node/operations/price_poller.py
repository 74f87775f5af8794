"""When to look for prices, and what to say about those that are late."""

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
    """Looks once for each scheduled negotiation, and regularly while prices are missing."""

    start_look: Callable[[Horizon], Future[PriceFetch]]
    cache: PriceCache
    poll: timedelta
    may_estimate: bool
    on_change: Callable[[PriceCache], None] = lambda cache: None
    problem: str | None = None
    failed_looks: int = 0
    _pending: Future[PriceFetch] | None = None
    _looked: datetime | None = None

    def is_current(self, now: datetime, horizon: Horizon, due: datetime) -> bool:
        """False while a look is under way; it starts one if one is called for."""
        if self._pending is None and self._should_look(now, horizon, due):
            self._pending = self.start_look(horizon)
        if self._pending is not None and self._pending.done():
            look, self._pending, self._looked = self._pending.result(), None, now
            self._take(look, now)
        return self._pending is None

    def priced(self, horizon: Horizon) -> Priced | None:
        return self.cache.estimated(horizon) if self.may_estimate else self.cache.shortened(horizon)

    def _should_look(self, now: datetime, horizon: Horizon, due: datetime) -> bool:
        if self._looked is None or not due <= self._looked <= now:
            return True
        is_wanting = self.problem is not None or bool(self.cache.missing(horizon))
        return is_wanting and now - self._looked >= self.poll

    def _take(self, look: PriceFetch, now: datetime) -> None:
        if look.problem and look.problem != self.problem:
            _log.warning("prices: %s", look.problem)
        elif self.problem and not look.problem:
            _log.info("prices: the source can be read again")
        self.problem = look.problem
        self.failed_looks += look.problem is not None
        if self.cache.add(look.per_kwh, now):
            self.on_change(self.cache)
