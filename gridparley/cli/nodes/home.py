"""`gridparley home`."""

from contextlib import closing, nullcontext
from typing import Annotated

import typer

from gridparley.cli import node_options, options
from gridparley.runtime.http_server import LOOPBACK


def command(
    scenario_path: options.ScenarioPath = None,
    home_id: Annotated[
        str | None,
        typer.Option("--id", help="Which of the scenario's homes; by default, the bundle's."),
    ] = None,
    config: node_options.Config = None,
    check: node_options.Check = False,
    broker: node_options.BrokerUrl = None,
    bundle: node_options.Bundle = None,
    state: node_options.State = None,
    prefix: node_options.Prefix = None,
    mechanism: node_options.OwnMechanism = None,
    seed: options.Seed = None,
    metrics_port: node_options.MetricsPort = None,
    metrics_host: node_options.MetricsHost = LOOPBACK,
    json_logs: node_options.JsonLogs = False,
) -> None:
    """Run a real home (--config), or one of a scenario's, until it is stopped.

    Example: gridparley home examples/street.toml --id a --broker mqtt://127.0.0.1:1883
    """
    node_options.check_mode(scenario_path, config, check, state)
    if config is not None:
        node_options.refuse_with_config(
            id=home_id,
            broker=broker,
            bundle=bundle,
            prefix=prefix,
            seed=seed,
            metrics_port=metrics_port,
            metrics_host=metrics_host,
        )
        from gridparley.services.home.footprint import keep_memory_small

        keep_memory_small()
        from gridparley.services.home.service import main

        return main(config, check=check, json_logs=json_logs, mechanism=mechanism)

    from gridparley.runtime.process import run_until_stopped, start_logging
    from gridparley.services.bundle import read_bundle
    from gridparley.services.simulated_homes import one_home, serve_fleet
    from home_node.store import HomeStore

    start_logging(as_json=json_logs)
    host = node_options.chosen_host(broker, bundle, prefix, metrics_port, metrics_host)
    scenario = options.chosen_scenario(scenario_path, seed)
    own = read_bundle(bundle) if bundle else None
    with closing(HomeStore(state)) if state else nullcontext() as store:
        fleet = one_home(scenario, home_id, mechanism, host, own, store)
        run_until_stopped(serve_fleet(fleet, host))
    return None
