"""The publishers that `price_source` can name: how to ask each, and how to read its answer.

All of them sell the day from midnight to midnight in Central European time, so every request is
for whole days of that zone, whatever the utility's own.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from urllib.parse import quote, urlencode
from zoneinfo import ZoneInfo

import numpy as np

from gridparley.data.formats.openadr_events import FOR_EVER_S, Steps, overlaid
from gridparley.data.times.iso8601 import instant_seconds
from gridparley.data.unpublished import not_published
from gridparley.services.utility.sources import areas
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion

MARKET_ZONE = ZoneInfo("Europe/Brussels")
_Price = tuple[int, int, float | None]  # a start and an end in seconds since 1970, and per kWh
_LARGEST_PER_KWH = 1000  # above the market's cap in any of these currencies


@dataclass(frozen=True)
class PriceQuery:
    """What is asked of a publisher. `area` is in the publisher's own spelling."""

    server: str | None
    area: str
    currency: str
    product: str
    series: str | None
    token: str
    start: datetime
    end: datetime

    def days(self) -> list[date]:
        """The market's days that the span touches."""
        first = self.start.astimezone(MARKET_ZONE).date()
        last = (self.end - timedelta(seconds=1)).astimezone(MARKET_ZONE).date()
        return [first + timedelta(days=n) for n in range((last - first).days + 1)]

    def whole_days(self) -> tuple[datetime, datetime]:
        """The start and the end of those days, in UTC."""
        days = self.days()
        start, end = (days[0], days[-1] + timedelta(days=1))
        return _midnight(start), _midnight(end)


@dataclass(frozen=True)
class PriceApi:
    """One publisher. With no `parse`, its answers go to the general reader of files."""

    title: str
    server: str  # may hold {area}
    areas: Mapping[str, str]  # from the names that gridparley uses to the publisher's
    currencies: tuple[str, ...]  # the default first
    requests: Callable[[PriceQuery], list[tuple[str, dict[str, object]]]]  # paths and parameters
    parse: Callable[[Any, PriceQuery], Iterable[_Price]] | None = None
    series: tuple[str, ...] | None = ()  # what `series` may be; None for anything
    needs_token: bool = False
    needs_product: bool = False
    status_if_unpublished: int | None = None
    published_by: time | None = None  # in the market's zone, if later than 14:00
    other_areas: str | None = None  # a pattern for codes that are passed on as they are

    def area_code(self, area: str) -> str:
        """The publisher's code for an area, in either spelling. Raises ValueError."""
        for name, code in self.areas.items():
            if _squeezed(area) in (_squeezed(name), _squeezed(code)):
                return code
        if self.other_areas and re.fullmatch(self.other_areas, area):
            return area
        raise ValueError(f"{self.title} has no area {area!r}; use one of: {', '.join(self.areas)}")

    def check(
        self, area: str | None, product: str | None, currency: str, series: str | None
    ) -> None:
        """Raise ValueError, with the remedy, if the keys do not fit this publisher."""
        if area is None:
            raise ValueError(f"{self.title} needs an area; give one of: {', '.join(self.areas)}")
        self.area_code(area)
        if self.needs_product and not product:
            raise ValueError(f'{self.title} needs the code of a product, such as "AGILE-24-10-01"')
        if product and not self.needs_product:
            raise ValueError(f"{self.title} has no products; leave product out")
        if currency not in self.currencies:
            offered = " or ".join(self.currencies)
            raise ValueError(f"{self.title} gives prices in {offered}; set currency to that")
        if series and self.series is not None and series not in self.series:
            remedy = suggestion(series, self.series) if self.series else "leave series out"
            raise ValueError(f"{self.title} has no series {series!r}; {remedy}")

    def urls(self, query: PriceQuery) -> list[str]:
        """The addresses that together cover the query's span."""
        server = query.server or self.server.format(area=query.area)
        return [
            f"{server}{path}?{urlencode(parameters, quote_via=quote, safe=':')}"
            for path, parameters in self.requests(query)
        ]

    def steps(self, pages: list[Any], query: PriceQuery) -> Steps:
        """The prices per kWh in the parsed pages of one answer. Raises InputError."""
        assert self.parse is not None
        try:
            prices = [price for page in pages for price in self.parse(page, query)]
            layers = [
                Steps(np.array([int(start_s)]), np.array([int(end_s)]), np.array([per_kwh]))
                for start_s, end_s, per_kwh in prices
                if per_kwh is not None and end_s > start_s
            ]
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            detail = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"its answer is not in the form known to gridparley ({detail}); "
                "upgrade gridparley, or use price_url"
            ) from None
        if not layers:
            raise not_published("the answer has no price for this area")
        return overlaid(layers)


def _midnight(day: date) -> datetime:
    return datetime.combine(day, time(), MARKET_ZONE).astimezone(UTC)


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name).upper()


def _per_kwh(value: object, divisor: float) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or not abs(per_kwh := float(str(value)) / divisor) <= _LARGEST_PER_KWH:
        raise ValueError(f"{value!r:.30} is no price")
    return per_kwh


def _check_unit(stated: object, wanted: str) -> None:
    if _squeezed(str(stated)) != _squeezed(wanted):
        raise InputError(f"its prices are in {stated!r:.30}, not {wanted}, and are not used")


def _until_the_next(starts_s: list[int], prices: list[float | None]) -> Iterator[_Price]:
    """Prices that have only a start. Each lasts as long as the shorter step beside it."""
    order = sorted(range(len(starts_s)), key=starts_s.__getitem__)
    gaps_s = [3600, *np.diff([starts_s[n] for n in order]).tolist(), 3600]
    for place, n in enumerate(order):
        before_s, after_s = gaps_s[place : place + 2]
        length_s = min(before_s, after_s, 3600) if len(order) > 1 else 900
        yield starts_s[n], starts_s[n] + length_s, prices[n]


def _entsoe_requests(query: PriceQuery) -> list[tuple[str, dict[str, object]]]:
    start, end = query.whole_days()
    parameters: dict[str, object] = {
        "documentType": "A44",
        "in_Domain": query.area,
        "out_Domain": query.area,
        "periodStart": f"{start:%Y%m%d%H%M}",
        "periodEnd": f"{end:%Y%m%d%H%M}",
        "contract_MarketAgreement.type": "A01",
        "securityToken": query.token,
    }
    return [("/api", parameters)]


def _nord_pool_requests(query: PriceQuery) -> list[tuple[str, dict[str, object]]]:
    fixed = {"market": "DayAhead", "deliveryArea": query.area, "currency": query.currency}
    return [("/api/DayAheadPrices", {"date": day, **fixed}) for day in query.days()]


def _nord_pool_prices(page: Any, query: PriceQuery) -> Iterator[_Price]:
    _check_unit(page["currency"], query.currency)
    for entry in page["multiAreaEntries"]:
        start_s, end_s = (instant_seconds(entry[key]) for key in ("deliveryStart", "deliveryEnd"))
        yield start_s, end_s, _per_kwh(entry["entryPerArea"].get(query.area), 1000)


def _awattar_requests(query: PriceQuery) -> list[tuple[str, dict[str, object]]]:
    start_ms, end_ms = (1000 * int(at.timestamp()) for at in query.whole_days())
    return [("/v1/marketdata", {"start": start_ms, "end": end_ms})]


def _awattar_prices(page: Any, query: PriceQuery) -> Iterator[_Price]:
    for entry in page["data"]:
        _check_unit(entry["unit"], "EUR/MWh")
        start_s, end_s = entry["start_timestamp"] // 1000, entry["end_timestamp"] // 1000
        yield start_s, end_s, _per_kwh(entry["marketprice"], 1000)


def _octopus_requests(query: PriceQuery) -> list[tuple[str, dict[str, object]]]:
    start, end = (f"{at:%Y-%m-%dT%H:%MZ}" for at in query.whole_days())
    tariff = f"E-1R-{query.product}-{query.area}"
    path = f"/v1/products/{query.product}/electricity-tariffs/{tariff}/standard-unit-rates/"
    return [(path, {"period_from": start, "period_to": end})]


def _octopus_prices(page: Any, query: PriceQuery) -> Iterator[_Price]:
    for entry in page["results"]:
        if entry.get("payment_method") in (None, "DIRECT_DEBIT"):
            end_s = instant_seconds(entry["valid_to"]) if entry["valid_to"] else FOR_EVER_S
            pence = entry[query.series or "value_inc_vat"]
            yield instant_seconds(entry["valid_from"]), end_s, _per_kwh(pence, 100)


def _energinet_requests(query: PriceQuery) -> list[tuple[str, dict[str, object]]]:
    days = query.days()  # it takes its dates in Danish time, which is the market's
    parameters: dict[str, object] = {
        "start": f"{days[0]}T00:00",
        "end": f"{days[-1] + timedelta(days=1)}T00:00",
        "filter": json.dumps({"PriceArea": [query.area]}, separators=(",", ":")),
        "limit": 0,  # all records
    }
    return [("/dataset/DayAheadPrices", parameters)]


def _energinet_prices(page: Any, query: PriceQuery) -> Iterator[_Price]:
    records = [record for record in page["records"] if record["PriceArea"] == query.area]
    starts_s = [instant_seconds(record["TimeUTC"].removesuffix("Z") + "Z") for record in records]
    prices = [_per_kwh(record[f"DayAheadPrice{query.currency}"], 1000) for record in records]
    return _until_the_next(starts_s, prices)


def _energy_charts_requests(query: PriceQuery) -> list[tuple[str, dict[str, object]]]:
    start, end = query.whole_days()
    last = end - timedelta(minutes=1)  # its end is inclusive
    span = {"start": f"{start:%Y-%m-%dT%H:%MZ}", "end": f"{last:%Y-%m-%dT%H:%MZ}"}
    return [("/price", {"bzn": query.area, **span})]


def _energy_charts_prices(page: Any, query: PriceQuery) -> Iterator[_Price]:
    _check_unit(page["unit"], "EUR/MWh")
    if len(page["unix_seconds"]) != len(page["price"]):
        raise ValueError("it has not one price for each time")
    return _until_the_next(page["unix_seconds"], [_per_kwh(each, 1000) for each in page["price"]])


APIS = {
    "entsoe": PriceApi(
        "ENTSO-E",
        "https://web-api.tp.entsoe.eu",
        areas.ENTSOE,
        ("EUR", "PLN", "RON", "BGN", "GBP", "UAH"),
        _entsoe_requests,
        series=None,
        needs_token=True,
        other_areas=r"\d\dY[0-9A-Z-]{13}",
    ),
    "nordpool": PriceApi(
        "Nord Pool",
        "https://dataportal-api.nordpoolgroup.com",
        areas.NORD_POOL,
        ("EUR", "DKK", "NOK", "PLN", "RON", "SEK"),
        _nord_pool_requests,
        _nord_pool_prices,
    ),
    "awattar": PriceApi(
        "aWATTar",
        "https://api.awattar.{area}",
        {"AT": "at", "DE-LU": "de"},
        ("EUR",),
        _awattar_requests,
        _awattar_prices,
    ),
    "octopus": PriceApi(
        "Octopus Energy",
        "https://api.octopus.energy",
        {letter: letter for letter in "ABCDEFGHJKLMNP"},
        ("GBP",),
        _octopus_requests,
        _octopus_prices,
        series=("value_inc_vat", "value_exc_vat"),
        needs_product=True,
        published_by=time(17, 15),
    ),
    "energidataservice": PriceApi(
        "Energi Data Service",
        "https://api.energidataservice.dk",
        {name: name for name in ("DK1", "DK2", "NO2", "SE3", "SE4")} | {"DE-LU": "DE"},
        ("DKK", "EUR"),
        _energinet_requests,
        _energinet_prices,
    ),
    "energycharts": PriceApi(
        "Energy-Charts",
        "https://api.energy-charts.info",
        areas.ENERGY_CHARTS,
        ("EUR",),
        _energy_charts_requests,
        _energy_charts_prices,
        status_if_unpublished=404,
    ),
}
