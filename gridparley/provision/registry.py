"""Who is enrolled and who was revoked. Every other file but the keys follows from this."""

import ipaddress
import re
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from protocol.common.errors import InputError
from protocol.topics import DEFAULT_PREFIX, ID_PATTERN, UTILITY

DEFAULT_CONNECTION_KW = 25.0  # covers 3 x 35 A and 1 x 100 A at 230 V
HOST_NAME = re.compile(r"(?!.{254})(?![\d.]+$)(\w[\w-]{0,62}\.)*\w[\w-]{0,62}", re.ASCII)

# A fleet sums its simulated homes within its process, so on the broker it leads nobody.
Role = Literal["utility", "aggregator", "fleet", "home"]
LEADING_ROLES = ("utility", "aggregator")


def _host(host: str) -> str:
    try:
        return _address(host)
    except ValueError:
        if not HOST_NAME.fullmatch(host):
            raise ValueError(f"{host!r} is not a bare host name or address") from None
    return host.lower()


def _address(address: str) -> str:
    if "%" in address:
        raise ValueError("an IPv6 scope means nothing on another machine")
    return str(ipaddress.ip_address(address))


Id = Annotated[str, Field(pattern=f"^{ID_PATTERN}$")]
Serial = Annotated[str, Field(pattern="^[1-9a-f][0-9a-f]{0,39}$")]


class RegistryEntry(BaseModel):
    """The base of all parts of `registry.json`, which refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class BrokerEntry(RegistryEntry):
    """Where the broker listens, and the names by which the nodes know it."""

    # The nodes connect to the first; the certificate is valid for all.
    hosts: list[Annotated[str, AfterValidator(_host)]] = Field(
        default=["127.0.0.1", "localhost"], min_length=1
    )
    port: int = Field(default=8883, ge=1, le=65535)
    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1"
    prefix: str = Field(default=DEFAULT_PREFIX, pattern=f"^{ID_PATTERN}(/{ID_PATTERN})*$")
    # Where the broker's folder will be copied to, if it is not used in place.
    installed_at: str | None = Field(default=None, pattern=r"^(/|[A-Za-z]:)[^\x00-\x1f]*$")

    @property
    def url(self) -> str:
        """The URL that the nodes connect to."""
        host = self.hosts[0]
        return f"mqtts://{f'[{host}]' if ':' in host else host}:{self.port}"


class NodeEntry(RegistryEntry):
    """One enrolled node: its place in the tree, its size in kW and its certificates."""

    role: Role
    group: Id | None = None
    connection_kw: float | None = Field(default=None, gt=0, le=1e9)  # None: the members' sum
    serial: Serial
    watch_serial: Serial | None = None
    expires: datetime

    @property
    def leads(self) -> bool:
        """Whether it leads a group on the broker."""
        return self.role in LEADING_ROLES

    @property
    def serials(self) -> list[str]:
        """The serial numbers of its certificates, in hexadecimal."""
        return [serial for serial in (self.serial, self.watch_serial) if serial]


class Revocation(RegistryEntry):
    """The certificates of one node that were revoked, and when."""

    id: Id
    serials: list[Serial] = Field(min_length=1)
    at: datetime


class Registry(RegistryEntry):
    """The whole of `registry.json`."""

    version: Literal[1]
    broker: BrokerEntry
    nodes: dict[Id, NodeEntry]  # a leader comes before its members
    revoked: list[Revocation]

    @classmethod
    def empty(cls) -> Self:
        """Make the registry of a new installation."""
        return cls(version=1, broker=BrokerEntry(), nodes={}, revoked=[])

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        leaders: set[str | None] = set()
        for name, node in self.nodes.items():
            if node.group not in leaders and (name, node.group) != (UTILITY, None):
                raise ValueError(f"{name} is in the group {node.group}, which has no leader")
            if node.leads:
                leaders.add(name)
        return self

    def enrolments(self) -> dict[str, dict[str, float]]:
        """For each leader, its members' connection sizes in kW."""
        groups: dict[str, dict[str, float]] = defaultdict(dict)
        for name, node in reversed(self.nodes.items()):
            members_kw = sum(groups[name].values()) if node.leads else 0
            if node.group:
                groups[node.group][name] = node.connection_kw or members_kw or DEFAULT_CONNECTION_KW
        return {name: dict(reversed(members.items())) for name, members in groups.items()}


def read_registry(path: Path) -> Registry:
    """Read `registry.json`. Raises InputError if it is damaged or of another version."""
    try:
        return Registry.model_validate_json(path.read_text(encoding="utf-8-sig", errors="replace"))
    except ValidationError as error:
        problems = error.errors()
    if any((each["loc"], each["type"]) == (("version",), "literal_error") for each in problems):
        raise InputError(f"{path} is not of version 1; use the gridparley that wrote it")
    place = ".".join(map(str, problems[0]["loc"])) or "the file"
    raise InputError(
        f"{path} is damaged ({place}: {problems[0]['msg']}); restore it from a backup. "
        "Nothing was changed"
    )
