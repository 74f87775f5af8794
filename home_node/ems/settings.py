"""The `[control]`, `[home]` and `[[device]]` tables of a home in the field.

A device takes the keys that it has in a scenario, and those that wire it to the home's broker.
Each kind's table stands beside its controller, in `controllers/`.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from home_node.drivers.payloads import Topic
from home_node.ems.controllers.kinds import WiredDevice
from home_node.home import HomeTerms
from home_node.planning.forecast import USUAL_KW
from protocol.horizon import ZoneName
from protocol.settings import NonNegative, Positive, Settings, by_clock

MAX_DEVICES = 20
# No home comes near these, so a larger value was probably written in watts or watt-hours.
_MOST_BY_UNIT = {"_kw": (100, "kW", "watts"), "_kwh": (500, "kWh", "watt-hours")}


class Control(Settings):
    """The `[control]` table."""

    enabled: bool = False
    trust_clock: bool = False  # with nothing to check it against
    safe_after_minutes: Positive | None = None  # of a clock that cannot be trusted


class Premises(HomeTerms):
    """The `[home]` table: a scenario's limits and tariff, and what only the field needs."""

    name: str = Field(default="", max_length=200)
    timezone: ZoneName
    usual_kw: NonNegative = USUAL_KW
    share_readings: bool = True

    @model_validator(mode="after")
    def _suits_any_horizon(self) -> Self:
        by_clock(self)
        if self.import_limit_kw is not None and not np.max(self.import_limit_kw):
            raise ValueError("import_limit_kw is 0, so nothing could run; raise it or remove it")
        return self


def premises_of(home: HomeTerms, timezone: str, **keys: object) -> Premises:
    """The `[home]` table for a scenario's `home`, with further `keys`.

    A list by slot becomes its mean, so give such a setting as a forecast too.
    """
    terms = {key: getattr(home, key) for key in HomeTerms.model_fields}
    means = {key: float(each.mean()) for key, each in terms.items() if isinstance(each, np.ndarray)}
    return Premises.model_validate(terms | means | {"timezone": timezone} | keys)


class HomeAssistant(Settings):
    """The `[home_assistant]` table."""

    discovery: bool = True
    prefix: Topic = "homeassistant"
    currency: str = Field(default="EUR", min_length=1, max_length=8)


class HouseholdSettings(Settings):
    """All the tables that a `Household` reads."""

    home: Premises
    control: Control = Control()
    home_assistant: HomeAssistant = HomeAssistant()
    devices: list[WiredDevice] = Field(default=[], alias="device", max_length=MAX_DEVICES)

    def doubts(self) -> Iterator[str]:
        """Values that are allowed, but are probably in the wrong unit."""
        for place, table in [("[home]", self.home), *((each.id, each) for each in self.devices)]:
            for key, value in table:
                for ending, (most, unit, smaller) in _MOST_BY_UNIT.items():
                    is_amount = key.endswith(ending) and "_per_" not in key and value is not None
                    if is_amount and (highest := float(np.max(value))) > most:
                        yield (
                            f"{place}: {key} is {highest:g} {unit}, far more than a home has; if "
                            f"that is in {smaller}, write {highest / 1000:g}"
                        )

    @model_validator(mode="after")
    def _devices_are_distinct(self) -> Self:
        ids: set[str] = set()
        switched: dict[str, str] = {}
        for device in self.devices:
            if device.id in ids:
                raise ValueError(f"two devices have the id {device.id!r}; rename one")
            ids.add(device.id)
            other = device.switch and switched.setdefault(device.switch.address, device.id)
            if other and other != device.id:
                raise ValueError(
                    f"{other!r} and {device.id!r} have the same switch; correct its topic or relay"
                )
        return self
