"""Stand-ins for the six publishers of day-ahead prices, each with its own way of taking a span."""

import json
from datetime import UTC, date, datetime, time, timedelta
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

CET = ZoneInfo("Europe/Copenhagen")
QUARTER = timedelta(minutes=15)
NO_DATA = (
    '<Acknowledgement_MarketDocument xmlns="urn:x"><Reason><code>999</code><text>{}</text>'
    "</Reason></Acknowledgement_MarketDocument>"
)


def per_mwh(instant):
    """The same in each hour, different in the next, and at times negative."""
    return int(instant.timestamp()) // 3600 % 97 - 10.5


def midnight(day):
    return datetime.combine(day, time(), CET).astimezone(UTC)


def stamp(instant):
    return f"{instant:%Y-%m-%dT%H:%M:%SZ}"


class Publishers:
    """Prices are out up to the end of the Central European day `last_day`."""

    def __init__(self, last_day):
        self.end = midnight(date.fromisoformat(last_day) + timedelta(days=1))

    def __call__(self, asked):
        if asked.path.startswith("/v1/products/"):
            return self.octopus(asked)
        return {
            "/api": self.entsoe,
            "/api/DayAheadPrices": self.nord_pool,
            "/v1/marketdata": self.awattar,
            "/dataset/DayAheadPrices": self.energinet,
            "/price": self.energy_charts,
        }[asked.path](asked)

    def starts(self, start, end, step=QUARTER):
        return [start + n * step for n in range(-((start - min(end, self.end)) // step))]

    def entsoe(self, asked):
        if asked["securityToken"] != "the+token":
            return 401, NO_DATA.format(f"Unauthorized token {asked['securityToken']}")
        assert (asked["documentType"], asked["in_Domain"]) == ("A44", asked["out_Domain"])
        start, end = (
            datetime.strptime(asked[key], "%Y%m%d%H%M").replace(tzinfo=UTC)
            for key in ("periodStart", "periodEnd")
        )
        if not (starts := self.starts(start, end)):
            return 200, NO_DATA.format("No matching data found for Data item ENERGY_PRICES")
        points = "".join(
            f"<Point><position>{n}</position><price.amount>{per_mwh(at)}</price.amount></Point>"
            for n, at in enumerate(starts, 1)
            if at.minute == 0
        )
        return 200, (
            '<Publication_MarketDocument xmlns="urn:x"><TimeSeries><curveType>A03</curveType>'
            "<currency_Unit.name>EUR</currency_Unit.name>"
            "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>"
            f"<start>{stamp(start)}</start><end>{stamp(starts[-1] + QUARTER)}</end></timeInterval>"
            f"<resolution>PT15M</resolution>{points}</Period></TimeSeries>"
            "</Publication_MarketDocument>"
        )

    def nord_pool(self, asked):
        assert asked["market"] == "DayAhead"
        day, area = date.fromisoformat(asked["date"]), asked["deliveryArea"]
        entries = [
            {
                "deliveryStart": stamp(at),
                "deliveryEnd": stamp(at + QUARTER),
                "entryPerArea": {area: per_mwh(at)},
            }
            for at in self.starts(midnight(day), midnight(day + timedelta(days=1)))
        ]
        body = {"deliveryAreas": [area], "currency": asked["currency"], "multiAreaEntries": entries}
        return (200, body) if entries else (204, b"")

    def awattar(self, asked):
        start, end = (datetime.fromtimestamp(int(asked[k]) / 1000, UTC) for k in ("start", "end"))
        data = [
            {
                "start_timestamp": int(at.timestamp()) * 1000,
                "end_timestamp": int(at.timestamp() + 3600) * 1000,
                "marketprice": per_mwh(at),
                "unit": "Eur/MWh",
            }
            for at in self.starts(start, end, 4 * QUARTER)
        ]
        return 200, {"object": "list", "data": data}

    def octopus(self, asked):
        """The newest first, in pages. An odd size puts a page's edge inside an hour."""
        tariff = "/v1/products/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C"
        if asked.path != f"{tariff}/standard-unit-rates/":
            return 404, {"detail": "No EnergyTariff matches the given query."}
        span = {key: asked[key] for key in ("period_from", "period_to")}
        results = [
            {
                "value_exc_vat": per_mwh(at) / 10 / 1.05,
                "value_inc_vat": per_mwh(at) / 10,
                "valid_from": stamp(at),
                "valid_to": stamp(at + 2 * QUARTER),
                "payment_method": None,
            }
            for at in self.starts(*map(datetime.fromisoformat, span.values()), 2 * QUARTER)[::-1]
        ]
        page = int(asked.query.get("page", [1])[0])
        link = f"http://{asked.headers['Host']}{asked.path}?{urlencode(span | {'page': page + 1})}"
        return 200, {
            "count": len(results),
            "next": link if 25 * page < len(results) else None,
            "results": results[25 * (page - 1) : 25 * page],
        }

    def energinet(self, asked):
        """It takes Danish time, leaves the end out, and gives 100 records unless told otherwise."""
        start, end = (
            datetime.strptime(asked[key], "%Y-%m-%dT%H:%M").replace(tzinfo=CET).astimezone(UTC)
            for key in ("start", "end")
        )
        (area,) = json.loads(asked["filter"])["PriceArea"]
        records = [
            {
                "TimeUTC": stamp(at)[:-1],
                "TimeDK": stamp(at.astimezone(CET))[:-1],
                "PriceArea": area,
                "DayAheadPriceEUR": per_mwh(at) / 7.46,
                "DayAheadPriceDKK": per_mwh(at),
            }
            for at in self.starts(start, end)[::-1]
        ]
        limit = int(asked.query.get("limit", [100])[0]) or None
        return 200, {"total": len(records), "records": records[:limit]}

    def energy_charts(self, asked):
        start, last = (datetime.fromisoformat(asked[key]) for key in ("start", "end"))
        if not (starts := self.starts(start, last + timedelta(seconds=1))):
            return 404, "no content available"
        seconds, prices = [int(at.timestamp()) for at in starts], list(map(per_mwh, starts))
        return 200, {"unix_seconds": seconds, "price": prices, "unit": "EUR / MWh"}
