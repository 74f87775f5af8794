"""The keys of the utility's configuration that name its prices and its OpenADR partners."""

import ipaddress
import re
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, SecretStr, field_validator, model_validator

from gridparley.scenario.tables import SupplyTable
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.publishers import APIS, MARKET_ZONE, PriceApi, PriceQuery
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.horizon import Horizon
from protocol.settings import Settings

OPENADR = "openadr"  # as the price_source: the VTN of [openadr.ven]
_OBJECT_ID = r"^[A-Za-z0-9_-]{1,128}$"
_CODES = {"€": "EUR", "£": "GBP"}


class PriceKeys(SupplyTable):
    """The keys under `[supply]` that say where prices come from, and how long to wait for them."""

    price_source: str | None = None  # a publisher in publishers.py, or "openadr"
    area: str | None = Field(default=None, max_length=40)
    product: str | None = Field(default=None, pattern=r"^[A-Z0-9-]{1,60}$")  # Octopus's
    price_token: SecretStr = SecretStr("{env:ENTSOE_TOKEN}")
    price_server: str | None = None  # in place of the publisher's own, as for a mirror
    price_url: SecretStr | None = None
    price_headers: dict[str, SecretStr] = Field(default={}, max_length=20)
    timeout_s: float = Field(default=30, gt=0, le=600)
    poll_minutes: float = Field(default=5, gt=0, le=1440)
    wait_minutes: float = Field(default=120, ge=0, le=1440)
    if_late: Literal["estimate", "shorten"] = "estimate"

    @field_validator("price_headers", "price_url", "price_token", mode="wrap")
    @classmethod
    def _is_never_shown(cls, value: Any, parse: Any) -> Any:
        """An ordinary error would quote the value."""
        texts = value.values() if isinstance(value, dict) else [value]
        try:
            parsed = parse(value)
        except ValueError:
            raise ValueError(
                "give a URL or a token as text, and headers as { Name = 'text' }"
            ) from None
        for text in texts:
            placeholders.check_names(text)
        return parsed

    @model_validator(mode="before")
    @classmethod
    def _takes_the_publishers_currency(cls, table: Any) -> Any:
        if isinstance(table, dict) and (api := APIS.get(_key(table.get("price_source")))):
            return {"currency": api.currencies[0]} | table
        return table

    @field_validator("price_source")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if _key(name) not in (known := [*APIS, OPENADR]):
            raise ValueError(f"there is no source {name!r:.40}; {suggestion(name, known)}")
        return _key(name)

    @model_validator(mode="after")
    def _fits_its_publisher(self) -> Self:
        if (api := self.api) is None:
            if given := self.model_fields_set & {"area", "product", "price_token", "price_server"}:
                raise ValueError(f"{min(given)} goes with a publisher's price_source; leave it out")
            return self
        api.check(self.area, self.product, self.currency_code, self.series)
        if self.price_server is not None:
            _check_server("price_server", self.price_server)
        return self

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = (self.price_source, self.price_url, self.price_file, self.price_per_kwh)
        if sum(source is not None for source in given) + self.synthetic_prices != 1:
            raise ValueError(
                "give one of price_file, price_url, price_per_kwh, synthetic_prices, price_source"
            )
        if self.price_url is not None and not _is_web_address(self.price_url.get_secret_value()):
            raise ValueError(
                "write price_url as https://host/path; a password goes in price_headers"
            )
        placeholders.check_names(str(self.price_file))
        return self

    @property
    def api(self) -> PriceApi | None:
        """The publisher that `price_source` names, if it names one."""
        return APIS.get(self.price_source or "")

    @property
    def currency_code(self) -> str:
        """The currency as an ISO 4217 code, or empty if it is given in another way."""
        code = _CODES.get(self.currency, self.currency.upper())
        return code if re.fullmatch("[A-Z]{3}", code) else ""

    def query(self, horizon: Horizon) -> PriceQuery:
        """What to ask the publisher for."""
        api = self.api
        assert api is not None and self.area is not None
        token = self.price_token.get_secret_value()
        return PriceQuery(
            server=self.price_server and self.price_server.rstrip("/"),
            area=api.area_code(self.area),
            currency=self.currency_code,
            product=self.product or "",
            series=self.series,
            token=placeholders.with_variables(token) if api.needs_token else "",
            start=horizon.start,
            end=horizon.end,
        )

    def check_currency(self, found: str) -> None:
        """Raise InputError if a named source's prices are not in the currency of `[supply]`."""
        code = self.currency_code
        if self.price_source and code and re.fullmatch("[A-Z]{3}", found) and found != code:
            raise InputError(f'its prices are in {found}, not {code}; set currency = "{found}"')

    def schedule_defaults(self, timezone: str) -> dict[str, time]:
        """The `[schedule]` keys that the publisher's day implies, where the usual do not fit.

        West of Central Europe the market's day ends before midnight, and a plan that waited for
        the last hour's price would wait until the next afternoon.
        """
        if (api := self.api) is None:
            return {}

        def local(clock_time: time) -> datetime:
            instant = datetime.combine(datetime.now().date(), clock_time, MARKET_ZONE)
            return instant.astimezone(ZoneInfo(timezone))

        defaults, midnight = {}, local(time(0))
        if (midnight.utcoffset() or timedelta()) < (
            midnight.astimezone(MARKET_ZONE).utcoffset() or timedelta()
        ):
            defaults["until"] = midnight.time()
        if api.published_by is not None:
            defaults["daily_at"] = local(api.published_by).time()
        return defaults


class VenTable(Settings):
    """The `[openadr.ven]` table: a VTN whose events the utility follows, and how it signs in."""

    url: str
    client_id: str = Field(min_length=1, max_length=4096)
    client_secret: SecretStr = SecretStr("{env:OPENADR_CLIENT_SECRET}")
    token_url: str | None = None
    scope: str | None = Field(default=None, max_length=4096)
    program_id: str | None = Field(default=None, pattern=_OBJECT_ID)
    targets: list[str] = Field(default=[], max_length=50)
    target_type: str | None = Field(default=None, max_length=128)  # OpenADR 3.0 needs it
    limits: bool = True  # whether capacity limits become events
    poll_minutes: float = Field(default=1, gt=0, le=1440)
    timeout_s: float = Field(default=30, gt=0, le=600)

    @field_validator("client_secret", mode="before")
    @classmethod
    def _is_text(cls, value: Any) -> Any:
        """An ordinary error would quote the value."""
        if not isinstance(value, str) or not value:
            raise ValueError('give it as text, such as "{env:OPENADR_CLIENT_SECRET}"')
        return value

    @model_validator(mode="after")
    def _keeps_its_secret(self) -> Self:
        _check_server("url", self.url)
        if self.token_url is not None:
            _check_server("token_url", self.token_url, may_have_query=True)
        if self.target_type and not self.targets:
            raise ValueError("target_type needs targets; give them, or leave it out")
        return self


class OpenAdrTable(Settings):
    """The `[openadr]` table: files for the committed prices and envelopes, and a VTN to follow."""

    file: Path | None = None
    envelopes_file: Path | None = None
    program_id: str = Field(default="gridparley", pattern=_OBJECT_ID)  # of the files' events
    ven: VenTable | None = None

    @model_validator(mode="after")
    def _has_a_use(self) -> Self:
        if self.file is not None and self.file == self.envelopes_file:
            raise ValueError("file and envelopes_file are the same; give each its own")
        if self.file is None and self.envelopes_file is None and self.ven is None:
            raise ValueError("give file, to write an event, or [openadr.ven], to follow a VTN")
        return self


def check_openadr(supply: PriceKeys, openadr: OpenAdrTable | None) -> None:
    """Raise ValueError if `[supply]` and `[openadr]` do not fit each other."""
    if supply.price_source == OPENADR and not (openadr and openadr.ven):
        raise ValueError('price_source = "openadr" needs an [openadr.ven] table; add one')
    if openadr and openadr.file and not re.fullmatch("[A-Z]{3}", supply.currency):
        raise ValueError('[openadr] needs a code such as currency = "EUR" under [supply]')


def may_carry_secrets(url: str) -> bool:
    """Whether an address is HTTPS, or plain HTTP that does not leave this machine."""
    if not _is_web_address(url):
        return False
    return urlsplit(url).scheme == "https" or is_loopback(urlsplit(url).hostname or "")


def is_loopback(host: str) -> bool:
    """Whether a name or an address is this machine's own."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _check_server(key: str, url: str, *, may_have_query: bool = False) -> None:
    if not may_carry_secrets(url) or "#" in url or ("?" in url and not may_have_query):
        raise ValueError(f"write {key} as https://host/path; plain http is only for loopback")


def _key(name: object) -> str:
    """A source's name however it is spelt: "ENTSO-E" and "Nord Pool" will do."""
    return re.sub(r"[\W_]", "", str(name).lower())


def by_clock(profile: float | Floats, horizon: Horizon) -> Floats:
    """Each slot's mean of a day's values, which divide it equally from local midnight."""
    values = np.atleast_1d(profile)
    by_minute = np.repeat(values, 1440 // len(values))
    starts = np.array([60 * start.hour + start.minute for start in horizon.local_starts()])
    minutes = by_minute[(starts[:, None] + np.arange(horizon.slot_minutes)) % 1440]
    # A mean of equal values can differ from them in the last digit.
    means: Floats = np.clip(minutes.mean(axis=1), minutes.min(axis=1), minutes.max(axis=1))
    return means


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        is_plain = "@" not in parts.netloc and "{" not in parts.netloc and parts.port != 0
    except ValueError:
        return False
    return is_plain and parts.scheme in ("http", "https") and bool(parts.hostname)
