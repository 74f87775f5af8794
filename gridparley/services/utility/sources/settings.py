"""The keys of the utility's configuration that name its prices and its OpenADR partners."""

from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit

import numpy as np
from pydantic import Field, SecretStr, field_validator, model_validator

from gridparley.scenario.tables import SupplyTable
from gridparley.services.utility.sources import placeholders
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import Settings


class PriceKeys(SupplyTable):
    """The keys under `[supply]` that say where prices come from, and how long to wait for them."""

    price_url: SecretStr | None = None
    price_headers: dict[str, SecretStr] = Field(default={}, max_length=20)
    timeout_s: float = Field(default=30, gt=0, le=600)
    poll_minutes: float = Field(default=5, gt=0, le=1440)
    wait_minutes: float = Field(default=120, ge=0, le=1440)
    if_late: Literal["estimate", "shorten"] = "estimate"

    @field_validator("price_headers", "price_url", mode="wrap")
    @classmethod
    def _is_never_shown(cls, value: Any, parse: Any) -> Any:
        """An ordinary error would quote the value."""
        texts = value.values() if isinstance(value, dict) else [value]
        try:
            parsed = parse(value)
        except ValueError:
            raise ValueError("give the URL as text, and headers as { Name = 'text' }") from None
        for text in texts:
            placeholders.check_names(text)
        return parsed

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = (self.price_url, self.price_file, self.price_per_kwh, self.synthetic_prices or None)
        if sum(source is not None for source in given) != 1:
            raise ValueError("give one of price_file, price_url, price_per_kwh, synthetic_prices")
        if self.price_url is not None and not _is_web_address(self.price_url.get_secret_value()):
            raise ValueError(
                "write price_url as https://host/path; a password goes in price_headers"
            )
        placeholders.check_names(str(self.price_file))
        return self


class OpenAdrTable(Settings):
    """The `[openadr]` table."""

    file: Path
    program_id: str = Field(default="gridparley", pattern=r"^[A-Za-z0-9_-]{1,128}$")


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
