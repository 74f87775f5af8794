"""The keys that wire any device to the home's broker."""

from typing import Self

from pydantic import Field, model_validator

from home_node.drivers.switches.sensors import Power, Sensor
from home_node.drivers.switches.settings import Charger, Relay, SwitchSettings
from home_node.ems.forecasts import ForecastSource, forecast_keys
from protocol.common.key_hints import key_hint
from protocol.settings import Id, Settings, by_clock


class Wired(Settings):
    """A `[[device]]` table in the field. A kind's class inherits from this and its `Device`."""

    id: Id
    kind: str
    name: str = Field(default="", max_length=200)
    switch: SwitchSettings
    power: Power | None = None
    forecast: dict[str, ForecastSource] = Field(default={})  # by the setting that is forecast
    may_fall_short: bool = False  # the owner lets its deadline or band give way to the feeder

    @property
    def is_on_relay(self) -> bool:
        """Whether its switch knows only on and off."""
        return isinstance(self.switch, Relay)

    @property
    def sensors(self) -> dict[str, Sensor]:
        """Its sensors by key. A charger brings those that the table leaves out."""
        brought = self.switch.sensors if isinstance(self.switch, Charger) else {}
        return {**brought, **{key: value for key, value in self if isinstance(value, Sensor)}}

    @model_validator(mode="after")
    def _suits_any_horizon(self) -> Self:
        by_clock(self)  # the utility chooses the slots, so a list can only be a day's values
        known = forecast_keys(type(self))
        for key in self.forecast:
            if key not in known:
                remedy = key_hint(key, known) if known else "remove it"
                raise ValueError(f"forecast: {key!r} is no setting that varies in time; {remedy}")
        if isinstance(self.switch, Charger) and self.kind != "ev":
            raise ValueError(
                "only a car can have a charger as its switch; use a relay or set_point"
            )
        return self
