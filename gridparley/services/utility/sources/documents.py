"""Read prices from a file, an address or a named publisher, as values over spans of time."""

import json
import re
import tempfile
import time
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from gridparley.data.formats.openadr_events import Steps, overlaid
from gridparley.data.read import read_prices
from gridparley.data.series import PriceSeries
from gridparley.data.unpublished import is_empty_list, not_published
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.download import Reply, StatusError, download_pages
from gridparley.services.utility.sources.publishers import PriceApi
from gridparley.services.utility.sources.settings import PriceKeys
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from utility_node.operations.price_cache import KEPT_DAYS

SETTLE_S = 1.0  # a file that was written to more recently may not be finished
_SETTLE_TRIES = 3
_ENTSOE_AREA = re.compile(rb"<in_Domain\.mRID[^>]*>\s*([\w-]+)")
_PACKED = (b"PK", b"\x1f\x8b", b"PAR1", b"\xd0\xcf")  # these formats notice a cut themselves


@dataclass
class PriceReader:
    """The reading of one fetch. Each method gives prices per kWh, or raises InputError."""

    table: PriceKeys
    horizon: Horizon
    warnings: list[str] = field(default_factory=list)  # doubts about prices that are still used

    def from_file(self, path: Path) -> Steps:
        """Read a file once it has rested, and again if it changed meanwhile."""
        for _ in range(_SETTLE_TRIES):
            before = stamp(path)
            time.sleep(max(0, SETTLE_S - abs(time.time() - before[0])))
            try:
                steps = self._read(path)
            except InputError:
                if stamp(path) == before:
                    raise
            if stamp(path) == before:
                return steps
        raise InputError(f"{path}: it is still being written; write it elsewhere, then rename it")

    def from_url(self, url: str) -> Steps:
        """Download every page of a document, and read it as a file would be."""
        return self._read_bodies(_joined(self._download(url)))

    def from_api(self, api: PriceApi, url: str) -> Steps:
        """Ask a named publisher at one of its addresses."""
        query = self.table.query(self.horizon)
        try:
            replies = self._download(url)
        except StatusError as error:
            if error.status == api.status_if_unpublished:
                raise not_published(str(error)) from None
            raise
        if api.parse is None:
            found = {area for reply in replies for area in _ENTSOE_AREA.findall(reply.body)}
            if others := found - {query.area.encode()}:
                raise InputError(f"its answer is for {min(others).decode()}, not {query.area}")
            return self._read_bodies(_joined(replies))
        if None in (pages := [reply.json() for reply in replies]):
            raise InputError("its answer is not JSON; it may be down for maintenance")
        return api.steps(pages, query)

    def _download(self, url: str) -> list[Reply]:
        """Raises NotPublishedError for an answer that says, in any usual way, "nothing yet"."""
        headers = {
            name: placeholders.filled(value.get_secret_value(), self.horizon)[0]
            for name, value in self.table.price_headers.items()
        }
        try:
            replies = download_pages(url, headers, self.table.timeout_s)
        except StatusError as error:
            if "no matching data" in error.reason.lower():  # ENTSO-E has sent this with 400 too
                raise not_published(f"ENTSO-E says: {error.reason}") from None
            raise
        if not replies[0].body.strip():
            raise not_published("the answer has no content")
        if all(is_empty_list(reply.json()) for reply in replies):
            raise not_published("the answer is an empty list")
        return replies

    def _read_bodies(self, bodies: list[bytes]) -> Steps:
        with tempfile.TemporaryDirectory(prefix="gridparley-") as folder:
            path, parts = Path(folder, "prices"), []
            try:
                for body in bodies:
                    path.write_bytes(body)
                    parts.append(self._read(path))
            except InputError as error:
                error.args = (str(error).removeprefix(f"{path}: "),)
                raise
        return overlaid(parts)

    def _read(self, path: Path) -> Steps:
        series = read_prices(path, self.table)
        self.table.check_currency(series.currency)
        self.warnings += series.warnings_in(self.table.currency)
        if _stops_in_a_line(path):
            zone = self.horizon.local_starts()[0].tzinfo
            if series.end.astimezone(zone).time() != self.horizon.end.astimezone(zone).time():
                # 85.31 cut short reads as 8, and nothing else would show it.
                series = replace(series, values=series.values[:, :-1])
        return _steps_of(series)


def _joined(replies: list[Reply]) -> list[bytes]:
    """Pages of JSON as one document, since a page alone may be too short to be understood."""
    first, *others = documents = [reply.json() for reply in replies]
    if others and all(isinstance(each, list) for each in documents):
        return [json.dumps([entry for each in documents for entry in each]).encode()]
    if not others or not all(isinstance(each, dict) for each in documents):
        return [reply.body for reply in replies]
    for key, entries in first.items():
        if isinstance(entries, list):
            entries += [entry for each in others for entry in each.get(key) or []]
    return [json.dumps(first).encode()]


def _steps_of(series: PriceSeries) -> Steps:
    prices = series.values[0]
    starts = int(series.start.timestamp()) + series.step_seconds * np.arange(len(prices))
    return Steps(starts, starts + series.step_seconds, prices).where(~np.isnan(prices))


def slot_prices(steps: Steps, horizon: Horizon) -> dict[datetime, float]:
    """The mean in each slot that is covered whole, from a week before a horizon to a day after."""
    prices, slot_s = {}, 60 * horizon.slot_minutes
    for start in map(horizon.slot_start, _slots_around(horizon)):
        start_s = int(start.timestamp())
        first = np.searchsorted(steps.end_s, start_s, side="right")
        part = steps.where(slice(first, np.searchsorted(steps.start_s, start_s + slot_s)))
        seconds = np.minimum(part.end_s, start_s + slot_s) - np.maximum(part.start_s, start_s)
        if seconds.sum() == slot_s:
            prices[start] = float(part.values @ (seconds / slot_s))
    return prices


def _slots_around(horizon: Horizon) -> range:
    per_day = 1440 // horizon.slot_minutes
    return range(-KEPT_DAYS * per_day, horizon.slots + per_day)


def stamp(path: Path) -> tuple[float, int, int]:
    """A file's time, size and inode, which change whenever it is written or replaced."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0  # the reader says why
    return status.st_mtime, status.st_size, status.st_ino


def _stops_in_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4).startswith(_PACKED):
            return False
        file.seek(max(0, path.stat().st_size - 8))
        return not file.read().rstrip(b"\0 ").endswith((b"\n", b"\r", b"}", b"]", b">"))
