"""`gridparley fleet`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli import node_options, options
from gridparley.runtime.http_server import LOOPBACK
from gridparley.testbed.layout import Connection, ControlMode
from protocol.common.errors import InputError


def command(
    scenario_path: options.ScenarioPath = None,
    shard: Annotated[str, typer.Option(help="K/N hosts every Nth home, from the Kth on.")] = "1/1",
    connection: options.ConnectionKind = None,
    broker: node_options.BrokerUrl = None,
    bundle: node_options.Bundle = None,
    prefix: node_options.Prefix = None,
    mechanism: node_options.OwnMechanism = None,
    seed: options.Seed = None,
    metrics_port: node_options.MetricsPort = None,
    metrics_host: node_options.MetricsHost = LOOPBACK,
    json_logs: node_options.JsonLogs = False,
    control: options.Control = None,
    clock: Annotated[
        Path | None, typer.Option(help="For live homes: a TOML file with the utility's fast clock.")
    ] = None,
) -> None:
    """Host a shard of a scenario's homes until it is stopped. Start one for each core.

    With a bundle, the shard's homes answer to the aggregator that it was made for. With
    --control live they are the field's full homes, on simulated meters and relays.

    Example: gridparley fleet examples/town.toml --shard 2/3 --broker mqtt://127.0.0.1:1883
    """
    from gridparley.runtime.process import run_until_stopped, start_logging
    from gridparley.services.bundle import read_bundle
    from gridparley.services.simulated_homes import one_shard, serve_fleet, serve_live_shard

    match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", shard)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {shard!r}: write it as K/N with K from 1 to N, such as 2/3")
    if bundle and connection and not connection.is_summed:
        raise InputError(
            "a bundle is one identity, so it goes with --connection aggregator or batch"
        )
    if connection is Connection.BATCH and control is ControlMode.LIVE:
        raise InputError("live homes have a controller each; leave out --connection batch")
    if clock and control is not ControlMode.LIVE:
        raise InputError("only live homes keep time; add --control live, or leave out --clock")
    start_logging(as_json=json_logs)
    host = node_options.chosen_host(broker, bundle, prefix, metrics_port, metrics_host)
    scenario, part = options.chosen_scenario(scenario_path, seed), (int(match[1]), int(match[2]))
    chosen = scenario, part, connection, mechanism, host, read_bundle(bundle) if bundle else None
    if control is ControlMode.LIVE:
        run_until_stopped(serve_live_shard(*chosen, clock))
    else:
        run_until_stopped(serve_fleet(one_shard(*chosen), host))
