"""Get the prices of a horizon from whichever source is configured, however broken it is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Self
from urllib.parse import quote, urlsplit

from gridparley.data.formats.openadr_events import Steps
from gridparley.data.unpublished import NotPublishedError, not_published
from gridparley.scenario import shapes
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.documents import PriceReader, slot_prices, stamp
from gridparley.services.utility.sources.download import StatusError
from gridparley.services.utility.sources.settings import OpenAdrTable, PriceKeys, by_clock
from gridparley.services.utility.sources.ven import Ven
from gridparley.services.utility.sources.vtn_events import vtn_prices
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from utility_node.operations.price_poller import PriceFetch
from utility_node.operations.timetable import local

__all__ = ["PriceSource", "stamp"]


@dataclass(frozen=True)
class PriceSource:
    """The source of wholesale prices that `[supply]` names. `ven` is that of `[openadr.ven]`."""

    table: PriceKeys
    ven: Ven | None = None

    @classmethod
    def of(cls, table: PriceKeys, openadr: OpenAdrTable | None) -> Self:
        """The configured source. Raises InputError if a variable with a secret is not set."""
        source = cls(table, Ven(openadr.ven) if openadr and openadr.ven else None)
        source._secrets()
        return source

    @property
    def name(self) -> str:
        """A name that is safe to log. Of a URL, it is only the host."""
        table = self.table
        if table.api is not None:
            return f"{table.api.title} ({table.area})"
        if self.ven and table.price_source:
            return self.ven.name
        if table.price_url is not None:
            return urlsplit(table.price_url.get_secret_value()).hostname or ""
        if table.price_file is not None:
            return str(table.price_file)
        return "the synthetic daily shape" if table.synthetic_prices else "price_per_kwh"

    def fetch(self, horizon: Horizon) -> PriceFetch:
        """Read the source once. A failure is returned as the fetch's problem, and never raised."""
        table, reader = self.table, PriceReader(self.table, horizon)
        if reads := self._reads(reader):
            return self._gather(reads, reader)
        # A daily shape is known as far ahead as a plan can look.
        slots = horizon.slots + 1500 // horizon.slot_minutes
        horizon = horizon.model_copy(update={"slots": slots})
        if table.price_per_kwh is None:
            prices = shapes.day_ahead_per_kwh(horizon)
        else:
            prices = by_clock(table.price_per_kwh, horizon)
        return PriceFetch(
            {horizon.slot_start(slot): price for slot, price in enumerate(prices.tolist())}
        )

    def _reads(self, reader: PriceReader) -> list[Callable[[], Steps]]:
        """One for each document. There are none if the prices are a daily shape."""
        table, horizon, ven = self.table, reader.horizon, self.ven
        if table.api is not None:
            urls = table.api.urls(table.query(horizon))
            return [partial(reader.from_api, table.api, url) for url in urls]
        if ven and table.price_source:
            return [lambda: vtn_prices(ven.events(), table, horizon)]
        if table.price_url is not None:
            template = table.price_url.get_secret_value()
            urls = placeholders.filled(template, horizon, lambda text: quote(text, safe=":/"))
            return [partial(reader.from_url, url) for url in urls]
        paths = placeholders.filled(str(table.price_file), horizon) if table.price_file else []
        return [partial(reader.from_file, Path(path)) for path in paths]

    def _gather(self, reads: Iterable[Callable[[], Steps]], reader: PriceReader) -> PriceFetch:
        """Tomorrow's document may be missing while today's is good."""
        per_kwh: dict[datetime, float] = {}
        problem = unpublished = retry_after_s = None
        for read in reads:
            try:
                per_kwh |= slot_prices(read(), reader.horizon)
            except NotPublishedError as error:
                unpublished = str(error)
            except StatusError as error:
                problem = problem or f"{self.name}: {error}; {self._remedy(error)}"
                if retry_after_s := error.retry_after_s:
                    break
            except InputError as error:
                is_named = self.table.price_file is not None
                problem = problem or (str(error) if is_named else f"{self.name}: {error}")
            except Exception as error:  # no document from outside may end the service
                problem = problem or f"{self.name}: reading it failed with {error!r}"
        last = max(per_kwh, default=None)
        if self.table.price_source and last and not (problem or unpublished):
            end = last + timedelta(minutes=reader.horizon.slot_minutes)
            if end < reader.horizon.end:
                unpublished = str(
                    not_published(f"it has none after {local(end, reader.horizon.timezone)}")
                )
        secrets = self._secrets()
        return PriceFetch(
            per_kwh,
            problem and placeholders.shown(problem, secrets),
            unpublished and placeholders.shown(unpublished, secrets),
            timedelta(seconds=retry_after_s or 0),
            tuple(placeholders.shown(each, secrets) for each in dict.fromkeys(reader.warnings)),
        )

    def _remedy(self, error: StatusError) -> str:
        keys = "price_url" if self.table.price_url else "price_source and its keys"
        if error.retry_after_s:
            return f"it is left alone for {error.retry_after_s:.0f} s, as it asks"
        return {
            401: "check the credentials",
            403: "check the credentials",
            404: f"the prices may not be out yet; else check {keys}",
            429: "raise poll_minutes",
        }.get(error.status, f"check {keys} if that goes on")

    def _secrets(self) -> list[str]:
        """What an error page might repeat, and a reader's message then quote."""
        table = self.table
        texts = [value.get_secret_value() for value in table.price_headers.values()]
        if table.price_url is not None:
            _, _, *after_host = urlsplit(table.price_url.get_secret_value())
            texts += after_host
        if table.api is not None and table.api.needs_token:
            texts.append(table.price_token.get_secret_value())
        return placeholders.secrets_in(texts) + (self.ven.secrets() if self.ven else [])
