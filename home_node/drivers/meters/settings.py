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
    max_kw: Positive = 100.0


class PortSettings(_Source):
    """A meter on a serial port, or behind a gateway.

    Args:
        device: The serial port, such as /dev/ttyUSB0. Give this, or else `host` and `port`.
        baud: The serial port's speed in bits a second. By default the usual speeds are tried.
        host: The name or address of a gateway that passes the meter's bytes on over TCP.
        port: The gateway's TCP port.
        silence_seconds: The port is reopened after this many seconds with no sound frame.
        max_kw: More power than this, in kW and in either direction, is not believed.
    """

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
    """A meter with a P1 port: DSMR 2 to 5, its national variants, or IEC 62056-21.

    Args:
        kind: Always "p1".
        device: The serial port, such as /dev/ttyUSB0. Give this, or else `host` and `port`.
        baud: The serial port's speed in bits a second. By default the usual speeds are tried.
        host: The name or address of a gateway that passes the meter's bytes on over TCP.
        port: The gateway's TCP port.
        silence_seconds: The port is reopened after this many seconds with no sound frame.
        timezone: The IANA time zone of the meter's clock.
        key_file: For encrypted telegrams, a file with the key as 32 hexadecimal digits.
        max_kw: More power than this, in kW and in either direction, is not believed.
    """

    kind: Literal["p1"] = "p1"
    timezone: ZoneName = DEFAULT_TIMEZONE
    key_file: Path | None = None


class SmlSettings(PortSettings):
    """A German meter that sends SML. It needs the extra `sml`.

    Args:
        kind: Always "sml".
        device: The serial port, such as /dev/ttyUSB0. Give this, or else `host` and `port`.
        baud: The serial port's speed in bits a second. By default the usual speeds are tried.
        host: The name or address of a gateway that passes the meter's bytes on over TCP.
        port: The gateway's TCP port.
        silence_seconds: The port is reopened after this many seconds with no sound frame.
        max_kw: More power than this, in kW and in either direction, is not believed.
    """

    kind: Literal["sml"] = "sml"


class Term(Settings, Generic[Unit]):
    """One number in an MQTT message.

    Args:
        unit: The number's unit: Wh or kWh for a total, and W or kW for a power.
        topic: The message's topic. By default it is the meter's.
        path: The keys that lead to the number in JSON. With none, the payload is the number.
        subtract: Whether the number counts negatively in its sum.
    """

    unit: Unit
    topic: Topic | None = None
    path: JsonPath = ()
    subtract: bool = False


EnergyTerms = Annotated[tuple[Term[Literal["Wh", "kWh"]], ...], BeforeValidator(_listed)]
PowerTerms = Annotated[tuple[Term[Literal["W", "kW"]], ...], BeforeValidator(_listed)]


class MqttSettings(_Source):
    """A meter that publishes to MQTT. Each value is one term, or the sum of a list of them.

    Args:
        kind: Always "mqtt".
        topic: The topic of the terms that name none.
        imported: The terms of the total energy taken from the grid, in Wh or kWh.
        exported: The terms of the total energy fed into the grid, in Wh or kWh.
        power: The terms of import less export, in W or kW.
        time_path: The keys that lead to the meter's time: ISO 8601, or seconds since 1970.
        timezone: The IANA time zone of times that state no offset.
        max_kw: More power than this, in kW and in either direction, is not believed.
    """

    kind: Literal["mqtt"] = "mqtt"
    topic: Topic | None = None
    imported: EnergyTerms = ()
    exported: EnergyTerms = ()
    power: PowerTerms = ()
    time_path: JsonPath | None = None
    timezone: ZoneName | None = None

    @model_validator(mode="after")
    def _has_topics(self) -> Self:
        if not (self.imported or self.power):
            raise ValueError('give power or imported, like power = { path = "Power", unit = "W" }')
        topics = [term.topic for term in self.imported + self.exported]
        if self.topic is None and None in topics + [term.topic for term in self.power]:
            raise ValueError("give a topic, for the meter or in each of its values")
        return self


class ReplaySettings(_Source):
    """A recording of a P1 or SML port, played back at its own pace.

    Args:
        kind: Always "replay".
        file: The recording.
        interval_seconds: The pause between frames that carry no usable time, in seconds.
        timezone: The IANA time zone of a P1 meter's clock.
        max_kw: More power than this, in kW and in either direction, is not believed.
    """

    kind: Literal["replay"] = "replay"
    file: Path
    interval_seconds: Positive = 1.0
    timezone: ZoneName = DEFAULT_TIMEZONE


MeterSettings = Annotated[
    P1Settings | SmlSettings | MqttSettings | ReplaySettings,
    Field(discriminator="kind"),
    one_kind_of("p1", "sml", "mqtt", "replay"),
]
