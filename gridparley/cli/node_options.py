"""Arguments that the long-running nodes share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridparley.runtime.http_server import LOOPBACK
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.runtime.hosting import Host

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_KEYS = {
    "id": "id or bundle",
    "bundle": "bundle",
    "broker": "url under [broker]",
    "prefix": "prefix under [broker]",
    "metrics_port": "port under [http]",
    "metrics_host": "host under [http]",
}

BrokerUrl = Annotated[
    str | None,
    typer.Option(
        envvar="GRIDPARLEY_BROKER", help=f"An mqtt:// or mqtts:// URL; default {DEFAULT_BROKER}."
    ),
]
Bundle = Annotated[
    Path | None,
    typer.Option(help="This node's folder from `gridparley provision`, for mutual TLS."),
]
OwnMechanism = Annotated[
    str | None,
    typer.Option(help="A path.py:Name that the utility may announce, besides those installed."),
]
Config = Annotated[
    Path | None, typer.Option(help="Run as a field service, set up by this TOML file alone.")
]
State = Annotated[
    Path | None, typer.Option(help="An SQLite file that keeps its commitments across restarts.")
]
Check = Annotated[bool, typer.Option("--check", help="Check the --config file, and stop.")]
Prefix = Annotated[str | None, typer.Option(help="The first topic level; default gridparley.")]
MetricsPort = Annotated[
    int | None, typer.Option(min=1, max=65535, help="Serve /metrics and /healthz on this port.")
]
MetricsHost = Annotated[str, typer.Option(help="The address to serve them on.")]
JsonLogs = Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")]


def check_mode(
    scenario_path: Path | None, config: Path | None, check: bool, state: Path | None
) -> None:
    """Refuse arguments that mix a field service with a simulated node."""
    if config is not None and state is not None:
        raise InputError("with --config, the file says where the state is kept; leave out --state")
    if config is not None and scenario_path is not None:
        raise InputError("a scenario and --config are both given; keep one")
    if check and config is None:
        raise InputError("--check needs a file to check; give --config FILE")


def refuse_with_config(**flags: object) -> None:
    """Refuse the flags that were given, as a field service takes those settings from its file."""
    unset = {"broker": os.environ.get("GRIDPARLEY_BROKER"), "metrics_host": LOOPBACK}
    for name, value in flags.items():
        if value not in (None, unset.get(name)):
            raise InputError(
                f"with --config, the file gives all settings; leave out --{name.replace('_', '-')}"
                + (f", and set {_KEYS[name]} in the file" if name in _KEYS else "")
            )


def chosen_host(
    broker: str | None, bundle: Path | None, prefix: str | None, port: int | None, address: str
) -> "Host":
    """Work out where a node connects and listens. Flags win over the bundle's settings."""
    from gridparley.runtime.hosting import Host
    from gridparley.services.bundle import read_bundle
    from gridparley.toml_files import validated
    from protocol.transport.broker import Broker

    table = dict(read_bundle(bundle).broker) if bundle else {"url": DEFAULT_BROKER}
    flags = {key: value for key, value in (("url", broker), ("prefix", prefix)) if value}
    return Host(validated(Broker, table | flags, "--broker"), port, address)
