"""Read the folder that `gridparley provision` made for one node."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import Field

from gridparley.toml_files import Table, beside, read_toml, validated
from protocol.settings import Id, Positive, Settings
from protocol.topics import UTILITY
from protocol.transport.broker import Broker


class _Connection(Settings):
    version: Literal[1]
    id: Id
    group: Id = UTILITY
    broker: Broker


class _Enrolment(Settings):
    version: Literal[1]
    aggregators: list[Id] = Field(default=[])
    connection_kw: dict[Id, Positive]


@dataclass(frozen=True)
class Bundle:
    """Who a node is and how it reaches its broker; for a leader, also who its members are."""

    id: str
    group: str  # the leader that the node answers to
    broker: Broker
    enrolment: dict[str, float] | None  # a leader's members, and their connection sizes in kW
    aggregators: list[str]  # those of them that may speak for several homes


def read_bundle(folder: Path) -> Bundle:
    """Read a bundle's `connection.toml`, and its `enrolment.toml` if it has one."""
    path, members = folder / "connection.toml", folder / "enrolment.toml"
    connection = validated(_Connection, read_toml(path), path)
    identity = connection.id, connection.group, files_beside(folder, connection.broker)
    if not members.exists():
        return Bundle(*identity, None, [])
    enrolment = validated(_Enrolment, read_toml(members), members)
    return Bundle(*identity, enrolment.connection_kw, enrolment.aggregators)


def files_beside(folder: Path, table: Table) -> Table:
    """A table with its paths taken from the folder of the file that gave them."""
    paths = {key: beside(folder, value) for key, value in table if isinstance(value, Path)}
    return table.model_copy(update=paths)
