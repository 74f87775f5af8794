"""`gridparley utility`."""

from contextlib import closing, nullcontext
from typing import Annotated

import typer

from gridparley.cli import node_options, options
from gridparley.runtime.http_server import LOOPBACK
from protocol.common.errors import InputError
from protocol.topics import UTILITY

_TIMEOUT_S, _QUORUM = 60, 0.5


def command(
    scenario_path: options.ScenarioPath = None,
    config: node_options.Config = None,
    check: node_options.Check = False,
    broker: node_options.BrokerUrl = None,
    bundle: node_options.Bundle = None,
    state: node_options.State = None,
    prefix: node_options.Prefix = None,
    mechanism: options.MechanismName = None,
    seed: options.Seed = None,
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    homes: Annotated[
        int | None,
        typer.Option(min=1, help="How many to wait for; by default, the enrolled or all."),
    ] = None,
    join_timeout: Annotated[
        float, typer.Option(min=0, help="Seconds to wait for them.")
    ] = _TIMEOUT_S,
    round_timeout: Annotated[
        float, typer.Option(min=0.01, help="A round's deadline, in seconds.")
    ] = _TIMEOUT_S,
    quorum: Annotated[
        float, typer.Option(help="The share of the homes that must answer a round.")
    ] = _QUORUM,
    stay: Annotated[bool, typer.Option("--stay", help="Keep serving metrics afterwards.")] = False,
    metrics_port: node_options.MetricsPort = None,
    metrics_host: node_options.MetricsHost = LOOPBACK,
    json_logs: node_options.JsonLogs = False,
    as_json: options.Json = False,
) -> None:
    """Run the utility: every day as a service (--config), or once on a scenario's supply.

    Example: gridparley utility examples/street.toml --broker mqtt://127.0.0.1:1883
    """
    node_options.check_mode(scenario_path, config, check, state)
    if config is not None:
        node_options.refuse_with_config(
            broker=broker,
            bundle=bundle,
            prefix=prefix,
            mechanism=mechanism,
            seed=seed,
            max_rounds=max_rounds,
            gap=gap,
            homes=homes,
            join_timeout=None if join_timeout == _TIMEOUT_S else join_timeout,
            round_timeout=None if round_timeout == _TIMEOUT_S else round_timeout,
            quorum=None if quorum == _QUORUM else quorum,
            metrics_port=metrics_port,
            metrics_host=metrics_host,
        )
        from gridparley.services.utility.service import main

        return main(config, check=check, json_logs=json_logs)

    from gridparley.report import terminal
    from gridparley.runtime.process import run_until_stopped, start_logging
    from gridparley.services.bundle import read_bundle
    from gridparley.services.simulated_utility import serve_scenario
    from gridparley.testbed.run import task_for
    from gridparley.toml_files import validated
    from utility_node.leader.group import Timing, retry_s_among
    from utility_node.leader.roster import Roster
    from utility_node.store import UtilityStore

    start_logging(as_json=json_logs)
    own = read_bundle(bundle) if bundle else None
    if own and own.id != UTILITY:
        raise InputError(f"{bundle} is the bundle of {own.id!r}; give the one named {UTILITY}")
    scenario = options.chosen_scenario(scenario_path, seed)
    _, task = task_for(scenario, mechanism=mechanism, max_rounds=max_rounds, gap=gap)
    enrolled = len(own.enrolment or ()) if own and not own.aggregators else 0
    homes = homes or enrolled or len(scenario.homes)
    waits = {"join_timeout_s": join_timeout, "round_timeout_s": round_timeout, "quorum": quorum}
    timing = validated(Timing, waits | {"retry_s": retry_s_among(homes)}, "the flags")
    host = node_options.chosen_host(broker, bundle, prefix, metrics_port, metrics_host)
    with closing(UtilityStore(state)) if state else nullcontext() as store:
        result = run_until_stopped(
            serve_scenario(
                scenario,
                task,
                host,
                Roster(own.enrolment, own.aggregators) if own else Roster(),
                timing,
                store=store,
                homes_expected=homes,
                stay=stay,
                on_round=(lambda _: None) if as_json else terminal.show_round,
                on_result=terminal.show_json if as_json else terminal.show_result,
            )
        )
    raise typer.Exit(0 if result is None or result.converged else 1)
