"""The file that `gridparley home --config` reads."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridparley.runtime.http_server import HttpTable
from gridparley.services.bundle import files_beside, read_bundle
from gridparley.services.clock import Clock
from gridparley.toml_files import beside, read_toml, validated
from home_node.drivers.meters.settings import MeterSettings, MqttSettings
from home_node.drivers.switches.ocpp_charger import OCPP_TOPICS, Ocpp
from home_node.ems.settings import HouseholdSettings
from home_node.responses.base import Response
from protocol.common.errors import InputError
from protocol.common.plugins import file_of
from protocol.settings import Id
from protocol.topics import UTILITY, Topics
from protocol.transport.broker import Broker

LOCAL_ENVIRONMENT = "GRIDPARLEY_LOCAL"  # so that the utility's password stays with the utility


class PageTable(HttpTable):
    """The `[page]` table: where the householder's page is served, and the secret for changes."""

    port: int = Field(default=8080, ge=1, le=65535)
    secret_file: Path
    names: list[str] = Field(default=[])  # public DNS names by which it may be reached


class OcppTable(HttpTable):
    """The `[ocpp]` table: where chargers connect, their password, and who may start a charge."""

    port: int = Field(default=9000, ge=1, le=65535)
    password_file: Path
    id_tags: list[Annotated[str, Field(min_length=1, max_length=20)]] = Field(default=[])
    cert_file: Path | None = None  # with it, chargers connect by wss://
    key_file: Path | None = None


class HomeFile(HouseholdSettings):
    """All tables and keys of a home's configuration. docs/home-service.md explains them."""

    version: Literal[1]
    bundle: Path | None = None
    id: Id | None = None
    group: Id | None = None
    broker: Broker | None = None
    state_dir: Path = Path("state")
    local_broker: Broker | None = None
    meter: MeterSettings | None = None
    http: HttpTable = HttpTable()
    page: PageTable | None = None
    ocpp: OcppTable | None = None
    mechanism: str | None = None  # a path.py:Name that the utility may announce
    clock: Clock = Clock()

    @property
    def ocpp_switches(self) -> list[Ocpp]:
        """The switches of those devices that have an OCPP charger."""
        return [device.switch for device in self.devices if isinstance(device.switch, Ocpp)]

    @model_validator(mode="after")
    def _has_its_ports(self) -> Self:
        if self.ocpp_switches and self.ocpp is None:
            raise ValueError(
                'an OCPP charger connects to this home; add [ocpp] with host = "0.0.0.0" and a '
                "password_file"
            )
        ports = [table.port for table in (self.http, self.page, self.ocpp) if table and table.port]
        if len(set(ports)) < len(ports):
            raise ValueError("[http], [page] and [ocpp] each need a port of their own; change one")
        return self

    @model_validator(mode="after")
    def _has_its_brokers(self) -> Self:
        if self.bundle is not None and (self.id or self.group or self.broker):
            raise ValueError("the bundle gives id, group and [broker]; remove those, or the bundle")
        if self.bundle is None and (self.id is None or self.broker is None):
            raise ValueError(
                "give bundle, a folder from `gridparley provision`, or id and [broker]"
            )
        parts = [self.meter, *(part for device in self.devices for _, part in device)]
        if self.local_broker is None and any(map(_is_on_a_broker, parts)):
            raise ValueError(
                "switches, sensors and MQTT meters are on the home's own broker; add "
                '[local_broker] with url = "mqtt://127.0.0.1:1883"'
            )
        return self


def _is_on_a_broker(part: object) -> bool:
    if isinstance(part, dict):
        return any(map(_is_on_a_broker, part.values()))
    topic = getattr(part, "topic", None)
    return isinstance(part, MqttSettings) or bool(topic and not topic.startswith(OCPP_TOPICS))


@dataclass(frozen=True)
class HomeConfig:
    """The file, with its bundle read and its paths resolved."""

    path: Path
    tables: HomeFile
    id: str
    topics: Topics
    broker: Broker
    local_broker: Broker | None
    state_file: Path
    page: PageTable | None
    ocpp: OcppTable | None

    def responses(self) -> dict[str, type[Response]]:
        """Load the mechanism that the file names, if any, and return its half for the home."""
        if (reference := self.tables.mechanism) is None:
            return {}
        # This brings in the utility's code too, which a home otherwise does without.
        from gridparley.mechanism import find_mechanism

        mechanism = find_mechanism(reference)
        return {mechanism.name: mechanism.response}


def read_config(path: Path, mechanism: str | None = None) -> HomeConfig:
    """Read a home's file and its bundle. `mechanism` takes the place of the file's key."""
    table, folder = read_toml(path), path.parent
    devices = table["device"] if isinstance(table.get("device"), list) else []
    for holder, key in [(table, "mechanism"), *((device, "kind") for device in devices)]:
        name = holder.get(key) if isinstance(holder, dict) else None
        if isinstance(name, str) and file_of(name):
            holder[key] = str(beside(folder, Path(name)))
    tables = validated(HomeFile, table | ({"mechanism": mechanism} if mechanism else {}), path)
    if tables.bundle is None:
        assert tables.id is not None and tables.broker is not None
        name, group, broker = tables.id, tables.group, files_beside(folder, tables.broker)
    else:
        if not (place := beside(folder, tables.bundle)).is_dir():
            raise InputError(
                f"{path}: bundle: {place} is no folder; copy this home's folder from "
                "`gridparley provision` (nodes/ID) there, or correct the path"
            )
        bundle = read_bundle(place)
        if bundle.enrolment is not None:
            raise InputError(f"{path}: bundle: {place} is a leader's; use this home's own")
        name, group, broker = bundle.id, bundle.group, bundle.broker
    return HomeConfig(
        path,
        tables,
        name,
        Topics(broker.prefix, group or UTILITY),
        broker,
        tables.local_broker and files_beside(folder, tables.local_broker),
        beside(folder, tables.state_dir) / "home.db",
        tables.page and files_beside(folder, tables.page),
        tables.ocpp and files_beside(folder, tables.ocpp),
    )
