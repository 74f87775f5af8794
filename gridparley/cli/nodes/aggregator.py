"""`gridparley aggregator`."""

from pathlib import Path
from typing import Annotated

import typer

from gridparley.cli import node_options
from gridparley.runtime.http_server import LOOPBACK
from protocol.common.errors import InputError
from protocol.topics import UTILITY


def command(
    name: Annotated[
        str | None,
        typer.Option("--id", help="Its id, and so its group's; by default, the bundle's."),
    ] = None,
    parent: Annotated[
        str | None, typer.Option(help="The aggregator that it answers to; by default, the utility.")
    ] = None,
    homes: Annotated[int, typer.Option(min=0, help="How many homes are below it, if known.")] = 0,
    import_limit_kw: Annotated[
        float | None, typer.Option(min=0, help="Its transformer's limit.")
    ] = None,
    export_limit_kw: Annotated[
        float | None, typer.Option(min=0, help="The same, for feed-in.")
    ] = None,
    broker: node_options.BrokerUrl = None,
    bundle: node_options.Bundle = None,
    prefix: node_options.Prefix = None,
    metrics_port: node_options.MetricsPort = None,
    metrics_host: node_options.MetricsHost = LOOPBACK,
    json_logs: node_options.JsonLogs = False,
    config: Annotated[
        Path | None, typer.Option(help="A file with its control, meter and clock tables, if any.")
    ] = None,
) -> None:
    """Stand for a group of homes or aggregators, and send up only their sum.

    Example: gridparley aggregator --id north --import-limit-kw 40 --broker mqtt://127.0.0.1:1883
    """
    from gridparley.runtime.process import run_until_stopped, start_logging
    from gridparley.scenario.tables import AggregatorTable
    from gridparley.services.aggregator import serve_aggregator
    from gridparley.services.bundle import read_bundle
    from gridparley.toml_files import validated
    from utility_node.leader.roster import Roster

    own = read_bundle(bundle) if bundle else None
    if own and own.enrolment is None:
        raise InputError(f"{bundle} has no enrolment.toml; give an aggregator's whole bundle")
    flags = {
        "id": name or (own and own.id),
        "parent": parent or (own.group if own else UTILITY),
        "import_limit_kw": import_limit_kw,
        "export_limit_kw": export_limit_kw,
    }
    if own and (flags["id"], flags["parent"]) != (own.id, own.group):
        raise InputError(f"{bundle} is for {own.id!r} under {own.group!r}; drop --id and --parent")
    if flags["id"] in (None, UTILITY, flags["parent"]):
        raise InputError("an aggregator needs an id of its own; give --id or --bundle")
    table = validated(AggregatorTable, flags, "the flags")
    start_logging(as_json=json_logs)
    host = node_options.chosen_host(broker, bundle, prefix, metrics_port, metrics_host)
    roster = Roster(own.enrolment, own.aggregators) if own else Roster()
    run_until_stopped(serve_aggregator(table, roster, homes, host, config))
