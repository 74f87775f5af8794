"""Check what was asked for and apply it to a registry. Nothing here touches a file."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from pydantic import ValidationError

from gridparley.provision.registry import (
    DEFAULT_CONNECTION_KW,
    LEADING_ROLES,
    BrokerEntry,
    NodeEntry,
    Registry,
    Revocation,
    Role,
)
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.topics import UTILITY, check_id

MAX_NUMBERED_HOMES = 20_000
MAX_CONNECTION_KW = 1e9
# No id holds a dot, so no node can be named like another's watcher.
WATCH_SUFFIX = ".watch"
MAX_LEADER_ID = 64 - len(WATCH_SUFFIX)  # X.509's limit on a name
BROKER_REMEDIES = {
    "hosts": "--host takes a bare name or address, like broker.example.org",
    "port": "--port takes a number from 1 to 65535",
    "listen": "--listen takes an address of the broker's machine, or 0.0.0.0 for all",
    "prefix": "--prefix takes letters, digits, '_' and '-', in levels joined by '/'",
    "installed_at": "--broker-dir takes an absolute path, like /etc/mosquitto/gridparley",
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The changes that one run of `provision` asks for. What is left out stays as it is."""

    homes: Sequence[str] = ()
    numbered_homes: int = 0
    aggregators: Sequence[str] = ()
    fleets: Mapping[str, int] = field(default_factory=dict)  # how many homes each hosts
    tree: Sequence[tuple[str, Role, str]] = ()  # id, role and group; leaders before their members
    group: str | None = None
    connection_kw: float | None = None
    revoke: Sequence[str] = ()
    replace: Sequence[str] = ()
    hosts: Sequence[str] | None = None
    port: int | None = None
    listen: str | None = None
    prefix: str | None = None
    installed_at: str | None = None


@dataclass
class Changes:
    """Edits the registry that it is given, and notes which nodes gain and lose certificates."""

    registry: Registry
    now: datetime
    expires: datetime
    issued: list[str] = field(default_factory=list)
    revoked: list[str] = field(default_factory=list)

    def apply(self, request: Request) -> None:
        """Carry out a request on the registry. Raises InputError if it cannot be done."""
        _check(request)
        self.registry.broker = _changed_broker(self.registry.broker, request)
        self._revoke(request.revoke)
        for name in dict.fromkeys(request.replace):
            node = self._enrolled(name)
            self._cancel(name)
            self._issue(name, node.role, node.group, node.connection_kw)
        if UTILITY not in self.registry.nodes:
            self._issue(UTILITY, "utility", None, None)
        self._check_group(request.group or UTILITY)
        for name in request.aggregators:
            self._enrol(name, "aggregator", request)
        for name in (*request.homes, *self._numbered(request)):
            self._enrol(name, "home", request)
        for name, homes in request.fleets.items():
            size_kw = homes * (request.connection_kw or DEFAULT_CONNECTION_KW)
            self._enrol(name, "fleet", replace(request, connection_kw=size_kw))
        self._enrol_tree(request)
        self._check_case()

    def _enrol_tree(self, request: Request) -> None:
        gone = self._gone()
        for name, role, group in request.tree:
            if name in gone or group in gone:
                gone.add(name)
                continue
            size_kw = request.connection_kw if role == "home" else None
            self._enrol(name, role, Request(group=group, connection_kw=size_kw))

    def _gone(self) -> set[str]:
        """Running the same command again must not bring a revoked node back."""
        return {revocation.id for revocation in self.registry.revoked} - set(self.registry.nodes)

    def _enrolled(self, name: str) -> NodeEntry:
        if name not in self.registry.nodes:
            near = list(self.registry.nodes)
            remedy = suggestion(name, near) if 0 < len(near) < 30 else "see registry.json for ids"
            raise InputError(f"no node {name!r} is enrolled; {remedy}")
        return self.registry.nodes[name]

    def _revoke(self, names: Sequence[str]) -> None:
        if UTILITY in names:
            raise InputError("the utility cannot be left out; for a new key use --replace utility")
        gone = {revocation.id for revocation in self.registry.revoked}
        for name in dict.fromkeys(names):
            if name in self.registry.nodes or name not in gone:
                self._cancel(name)
                del self.registry.nodes[name]
        for name, node in self.registry.nodes.items():
            if node.group in names:
                raise InputError(
                    f"{node.group} still leads {name}; revoke its members too, "
                    f"or give it a new key with --replace {node.group}"
                )

    def _cancel(self, name: str) -> None:
        serials = self._enrolled(name).serials
        self.registry.revoked.append(Revocation(id=name, serials=serials, at=self.now))
        self.revoked.append(name)

    def _check_group(self, group: str) -> None:
        leaders = [name for name, node in self.registry.nodes.items() if node.leads]
        if group not in leaders:
            raise InputError(
                f"there is no group {group!r}; first add it with --aggregator, "
                f"or else {suggestion(group, leaders)}"
            )

    def _numbered(self, request: Request) -> list[str]:
        stem = "home" if request.group in (None, UTILITY) else request.group
        gone = self._gone()
        names = (f"{stem}-{number}" for number in range(1, request.numbered_homes + 1))
        return [name for name in names if name not in gone]

    def _enrol(self, name: str, role: Role, request: Request) -> None:
        node = self.registry.nodes.get(check_id(name))
        if node is None:
            if role == "aggregator" and len(name) > MAX_LEADER_ID:
                raise InputError(f"{name}: use at most {MAX_LEADER_ID} characters for a group")
            default_kw = DEFAULT_CONNECTION_KW if role == "home" else None
            self._issue(name, role, request.group or UTILITY, request.connection_kw or default_kw)
        elif node.role != role:
            raise InputError(f"{name!r} is the id of the {node.role} already; choose another")
        elif request.group not in (None, node.group):
            raise InputError(
                f"{name} is in the group {node.group}; to move it, add --revoke {name}, "
                "and give it its new bundle"
            )
        elif request.connection_kw:
            node.connection_kw = request.connection_kw

    def _issue(self, name: str, role: Role, group: str | None, size_kw: float | None) -> None:
        self.registry.nodes[name] = NodeEntry(
            role=role,
            group=group,
            connection_kw=size_kw,
            serial=_new_serial(),
            watch_serial=_new_serial() if role in LEADING_ROLES else None,
            expires=self.expires,
        )
        self.issued.append(name)

    def _check_case(self) -> None:
        """Such bundles would be one folder on macOS and Windows."""
        seen: dict[str, str] = {}
        for name in self.registry.nodes:
            if (other := seen.setdefault(name.lower(), name)) != name:
                raise InputError(f"{name!r} differs from {other!r} only in case; choose another id")


def _new_serial() -> str:
    return f"{secrets.randbits(126) | 1 << 126:x}"


def _check(request: Request) -> None:
    adds = request.homes or request.numbered_homes or request.aggregators or request.fleets
    if not 0 <= request.numbered_homes <= MAX_NUMBERED_HOMES:
        raise InputError(f"--homes takes a number from 0 to {MAX_NUMBERED_HOMES}")
    if request.connection_kw is not None and not 0 < request.connection_kw <= MAX_CONNECTION_KW:
        raise InputError(f"--connection-kw must be above 0 and at most {MAX_CONNECTION_KW:g}")
    if not adds and (request.group or (request.connection_kw and not request.tree)):
        raise InputError(
            "--connection-kw and --group need --home, --homes, --aggregator or --fleet"
        )
    if len(request.tree) > MAX_NUMBERED_HOMES:
        raise InputError(f"--scenario takes at most {MAX_NUMBERED_HOMES} nodes; use --fleet")
    each_kw = request.connection_kw or DEFAULT_CONNECTION_KW
    for name, homes in request.fleets.items():
        if not 0 < homes * each_kw <= MAX_CONNECTION_KW:
            most = int(MAX_CONNECTION_KW / each_kw)
            raise InputError(f"--fleet {name}: give from 1 to {most:,} homes of that size")


def _changed_broker(broker: BrokerEntry, request: Request) -> BrokerEntry:
    asked = {key: value for key in BROKER_REMEDIES if (value := getattr(request, key)) is not None}
    try:
        return BrokerEntry.model_validate(broker.model_dump() | asked)
    except ValidationError as error:
        problem = error.errors()[0]
        remedy = BROKER_REMEDIES[str(problem["loc"][0])]
        raise InputError(f"{problem['input']!r} will not do: {remedy}") from None
