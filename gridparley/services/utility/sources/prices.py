"""Get the prices of a horizon from whichever source is configured, however broken it is."""

import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from gridparley.data.read import read_prices
from gridparley.data.series import PriceSeries
from gridparley.scenario import shapes
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.download import download
from gridparley.services.utility.sources.settings import PriceKeys, by_clock
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from utility_node.operations.price_cache import KEPT_DAYS
from utility_node.operations.price_poller import PriceFetch

SETTLE_S = 1.0  # a file that was written to more recently may not be finished
_SETTLE_TRIES = 3
_SHORTEST_SECRET = 8


@dataclass(frozen=True)
class PriceSource:
    """The source of wholesale prices that `[supply]` names."""

    table: PriceKeys

    @property
    def name(self) -> str:
        """A name that is safe to log. Of a URL, it is only the host."""
        table = self.table
        if table.price_url is not None:
            return urlsplit(table.price_url.get_secret_value()).hostname or ""
        if table.price_file is not None:
            return str(table.price_file)
        return "the synthetic daily shape" if table.synthetic_prices else "price_per_kwh"

    def check_environment(self) -> None:
        """Raises if a variable that a placeholder names is not set."""
        self._secrets()

    def fetch(self, horizon: Horizon) -> PriceFetch:
        """Read the source once. A failure is returned as the fetch's problem, and never raised."""
        table = self.table
        if table.price_url is not None:
            template = table.price_url.get_secret_value()
            urls = placeholders.filled(template, horizon, lambda text: quote(text, safe=":/"))
            return self._gather(urls, self._from_url, horizon)
        if table.price_file is not None:
            paths = placeholders.filled(str(table.price_file), horizon)
            return self._gather(paths, self._from_file, horizon)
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

    def _gather(
        self, places: list[str], read: Callable[[str, Horizon], PriceSeries], horizon: Horizon
    ) -> PriceFetch:
        """Tomorrow's document may be missing while today's is good."""
        per_kwh: dict[datetime, float] = {}
        problem = None
        for place in places:
            try:
                per_kwh |= _slot_prices(read(place, horizon), horizon)
            except InputError as error:
                problem = problem or str(error)
            except Exception as error:  # no document from outside may end the service
                problem = problem or f"{self.name}: reading it failed with {error!r}"
        for secret in self._secrets():
            problem = problem and problem.replace(secret, "***")
        return PriceFetch(per_kwh, problem)

    def _from_file(self, place: str, horizon: Horizon) -> PriceSeries:
        path = Path(place)
        for _ in range(_SETTLE_TRIES):
            before = stamp(path)
            time.sleep(max(0, SETTLE_S - abs(time.time() - before[0])))
            try:
                series = self._read(path, horizon)
            except InputError:
                if stamp(path) == before:
                    raise
            if stamp(path) == before:
                return series
        raise InputError(f"{path}: it is still being written; write it elsewhere, then rename it")

    def _from_url(self, url: str, horizon: Horizon) -> PriceSeries:
        headers = {
            name: placeholders.filled(value.get_secret_value(), horizon)[0]
            for name, value in self.table.price_headers.items()
        }
        with tempfile.TemporaryDirectory(prefix="gridparley-") as folder:
            path = Path(folder, "prices")
            try:
                path.write_bytes(download(url, headers, self.table.timeout_s))
                return self._read(path, horizon)
            except InputError as error:
                raise InputError(f"{self.name}: {str(error).removeprefix(f'{path}: ')}") from None

    def _read(self, path: Path, horizon: Horizon) -> PriceSeries:
        series = read_prices(path, self.table)
        zone = horizon.local_starts()[0].tzinfo
        ends_a_day = series.end.astimezone(zone).time() == horizon.end.astimezone(zone).time()
        if ends_a_day or not _stops_in_a_line(path):
            return series
        # 85.31 cut short reads as 8, and nothing else would show it.
        return replace(series, values=series.values[:, :-1])

    def _secrets(self) -> list[str]:
        """What an error page might repeat, and a reader's message then quote. The longest first."""
        table = self.table
        texts = [value.get_secret_value() for value in table.price_headers.values()]
        if table.price_url is not None:
            _, _, *after_host = urlsplit(table.price_url.get_secret_value())
            texts += after_host
        given = [value for text in texts for value in placeholders.secrets_in(text)]
        words = [word for text in texts for word in re.split(r"[/?&=\s]", text)]
        found = given + [word for word in words if len(word) >= _SHORTEST_SECRET]
        forms = {form for each in found for form in (each, quote(each, safe=":/"), unquote(each))}
        return sorted(forms, key=len, reverse=True)


def _slot_prices(series: PriceSeries, horizon: Horizon) -> dict[datetime, float]:
    """For each slot that the series covers whole, from some days before the horizon to its end."""
    prices = {}
    before = timedelta(days=KEPT_DAYS) // timedelta(minutes=horizon.slot_minutes)
    for start in map(horizon.slot_start, range(-before, horizon.slots + before // KEPT_DAYS)):
        if series.start <= start < series.end:
            try:
                prices[start] = float(series.per_kwh(start, horizon.slot_minutes, 1)[0])
            except InputError:
                continue  # a gap, which the caller counts
    return prices


def stamp(path: Path) -> tuple[float, int, int]:
    """A file's time, size and inode, which change whenever it is written or replaced."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0  # the reader says why
    return status.st_mtime, status.st_size, status.st_ino


def _stops_in_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8))
        return not file.read().rstrip(b"\0 ").endswith((b"\n", b"\r", b"}", b"]", b">"))
