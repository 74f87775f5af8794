"""The `[meter]` table of a home's configuration: one model for each `kind`."""

from pathlib import Path
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from home_node.drivers.kinds import one_kind_of
from home_node.drivers.meters.decoders import DEFAULT_TIMEZONE
from home_node.drivers.payloads import JsonPath, Topic
from protocol.horizon import ZoneName
from protocol.settings import Positive, Settings


def _listed(terms: Any) -> Any:
    return terms if isinstance(terms, list | tuple) else [terms]


Unit = TypeVar("Unit", bound=str)


class _Source(Settings):
    max_kw: Positive = 100.0  # more than this, either way, is not believed


class PortSettings(_Source):
    """A serial port, or a gateway that passes its bytes on over TCP."""

    device: str | None = Field(default=None, pattern=r"^[^\x00]+$")
    baud: int | None = Field(default=None, ge=300, le=4_000_000)
    host: str | None = Field(default=None, pattern=r"^[\w.:%-]+$")
    port: int | None = Field(default=None, ge=1, le=65535)
    silence_seconds: Positive = 30.0

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        serial = self.device is not None and self.host is None and self.port is None
        tcp = None not in (self.host, self.port) and self.device is None and self.baud is None
        if not (serial or tcp):
            raise ValueError("give either device (and baud, if you wish) or both host and port")
        return self


class P1Settings(PortSettings):
    kind: Literal["p1"] = "p1"
    timezone: ZoneName = DEFAULT_TIMEZONE
    key_file: Path | None = None


class SmlSettings(PortSettings):
    kind: Literal["sml"] = "sml"


class Term(Settings, Generic[Unit]):
    """A number in a message. With no path, the payload is the number."""

    unit: Unit
    topic: Topic | None = None
    path: JsonPath = ()
    subtract: bool = False


EnergyTerms = Annotated[tuple[Term[Literal["Wh", "kWh"]], ...], BeforeValidator(_listed)]
PowerTerms = Annotated[tuple[Term[Literal["W", "kW"]], ...], BeforeValidator(_listed)]


class MqttSettings(_Source):
    """Each value is one term, or the sum of a list of them."""

    kind: Literal["mqtt"] = "mqtt"
    topic: Topic | None = None  # for the terms that name none
    imported: EnergyTerms = ()
    exported: EnergyTerms = ()
    power: PowerTerms = ()
    time_path: JsonPath | None = None
    timezone: ZoneName | None = None  # for times that state no offset

    @model_validator(mode="after")
    def _has_topics(self) -> Self:
        if not (self.imported or self.power):
            raise ValueError('give power or imported, like power = { path = "Power", unit = "W" }')
        topics = [term.topic for term in self.imported + self.exported]
        if self.topic is None and None in topics + [term.topic for term in self.power]:
            raise ValueError("give a topic, for the meter or in each of its values")
        return self


class ReplaySettings(_Source):
    kind: Literal["replay"] = "replay"
    file: Path
    interval_seconds: Positive = 1.0  # between frames that carry no usable time
    timezone: ZoneName = DEFAULT_TIMEZONE


MeterSettings = Annotated[
    P1Settings | SmlSettings | MqttSettings | ReplaySettings,
    Field(discriminator="kind"),
    one_kind_of("p1", "sml", "mqtt", "replay"),
]
