"""The file that `gridparley home --config` reads."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from gridparley.runtime.http_server import HttpTable
from gridparley.services.bundle import files_beside, read_bundle
from gridparley.services.clock import Clock
from gridparley.toml_files import beside, read_toml, validated
from home_node.drivers.meters.settings import MeterSettings, MqttSettings
from home_node.ems.settings import HouseholdSettings
from protocol.common.errors import InputError
from protocol.settings import Id
from protocol.topics import UTILITY, Topics
from protocol.transport.broker import Broker

LOCAL_ENVIRONMENT = "GRIDPARLEY_LOCAL"  # so that the utility's password stays with the utility


class HomeFile(HouseholdSettings):
    version: Literal[1]
    bundle: Path | None = None
    id: Id | None = None
    group: Id | None = None
    broker: Broker | None = None
    state_dir: Path = Path("state")
    local_broker: Broker | None = None
    meter: MeterSettings | None = None
    http: HttpTable = HttpTable()
    clock: Clock = Clock()

    @model_validator(mode="after")
    def _has_its_brokers(self) -> Self:
        if self.bundle is not None and (self.id or self.group or self.broker):
            raise ValueError("the bundle gives id, group and [broker]; remove those, or the bundle")
        if self.bundle is None and (self.id is None or self.broker is None):
            raise ValueError(
                "give bundle, a folder from `gridparley provision`, or id and [broker]"
            )
        if self.local_broker is None and (self.devices or isinstance(self.meter, MqttSettings)):
            raise ValueError(
                "switches and MQTT meters are on the home's own broker; add [local_broker] with "
                'url = "mqtt://127.0.0.1:1883"'
            )
        return self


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


def read_config(path: Path) -> HomeConfig:
    tables, folder = validated(HomeFile, read_toml(path), path), path.parent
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
    )
