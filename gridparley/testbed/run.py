"""Negotiate one scenario from start to end."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TypedDict, Unpack

from gridparley.mechanism import DEFAULT_MECHANISM, Mechanism, find_mechanism
from gridparley.result import Result
from gridparley.runtime.links import run_loop
from gridparley.scenario.resolve import Scenario
from gridparley.scenario.tables import MechanismTable
from gridparley.testbed.batch.choice import layout_for
from gridparley.testbed.faults.plan import FaultPlan
from gridparley.testbed.layout import EMBEDDED, MEMORY, Connection
from gridparley.testbed.networks import run_over_memory, run_over_mqtt
from gridparley.testbed.own_prices import itemised_connection, recalled_locations
from gridparley.testbed.run_state import RunOutcome, RunState
from gridparley.testbed.summary import result_of
from gridparley.testbed.wiring import Wiring, last_plans, warm_start
from gridparley.toml_files import validated
from protocol.common.errors import InputError, naming
from protocol.messages import Demand
from protocol.topics import DEFAULT_PREFIX
from protocol.transport.broker import Broker
from utility_node.rounds.negotiation import NegotiationTask


class RunOptions(TypedDict, total=False):
    """What is left out, or None, comes from the scenario or else from the default."""

    mechanism: str | Mechanism | None
    broker: str  # "embedded" (the default), "memory", or an mqtt:// or mqtts:// URL
    max_rounds: int | None
    gap: float | None
    workers: int | None
    connection: Connection | str | None
    after: Result | None  # an earlier result of the same homes, to start warm from
    on_round: Callable[[Demand], None]
    metrics_port: int | None  # serves /metrics on loopback while the run lasts


def run(scenario: Scenario, **options: Unpack[RunOptions]) -> Result:
    """Negotiate a scenario. It may be called where an event loop is running, as in Jupyter.

    An option that is left out, or None, comes from the scenario or else from its default.

    Args:
        scenario: The homes and the supply, from `load_scenario` or `build_scenario`.
        **options: Any of the following.
            mechanism: A name, `path.py:Name` or a `Mechanism`. The default is `proximal`.
            broker: `embedded` (the default), `memory`, or an mqtt:// or mqtts:// URL.
            max_rounds: The most rounds to run, usually 200.
            gap: The certified gap to stop at, as a share of the cost: 0.001 is 0.1%.
            workers: The number of processes that host homes; by default, one for each core.
            connection: `home`, `shard` or `aggregator`: which homes share a connection. With
                `batch`, the default among many homes, they are also solved together as arrays.
            after: An earlier result of the same homes, to start warm from.
            on_round: Called with each round's total load and gap as the round closes.
            metrics_port: A loopback port that serves /metrics while the run lasts.

    Raises:
        InputError: An option is wrong, or the mechanism does not fit the homes.
    """
    return prepare(scenario, **options).run()


async def run_async(scenario: Scenario, **options: Unpack[RunOptions]) -> Result:
    """Negotiate a scenario without blocking the event loop.

    Args:
        scenario: The homes and the supply, from `load_scenario` or `build_scenario`.
        **options: `mechanism`, `broker`, `max_rounds`, `gap`, `workers`, `connection`, `after`,
            `on_round` and `metrics_port`, as for `run`.
    """
    return await prepare(scenario, **options).run_async()


@dataclass(frozen=True)
class Run:
    """A run whose input has been checked, and whose nodes are not yet connected."""

    state: RunState
    broker_name: str
    broker: Broker | None

    def run(self) -> Result:
        """Negotiate, and wait for the result."""
        began = time.perf_counter()
        if self.broker_name == MEMORY:
            return self.result(run_over_memory(self.state, self.state.wiring.fleet(0)), began)
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:
            with ThreadPoolExecutor(1) as thread:
                return thread.submit(self.run).result()
        return run_loop(self.run_async())

    async def run_async(self) -> Result:
        """Negotiate without blocking the event loop."""
        began = time.perf_counter()
        if self.broker_name == MEMORY:
            return await asyncio.to_thread(self.run)
        return self.result(await run_over_mqtt(self.state, self.broker), began)

    def result(self, outcome: RunOutcome, began: float) -> Result:
        """Build the result. `began` is the `time.perf_counter()` at the run's start."""
        wiring = self.state.wiring
        layout = {"broker": self.broker_name, **vars(wiring.layout)}
        result = result_of(wiring.scenario, outcome, time.perf_counter() - began, layout)
        table = wiring.mechanism.table(self.state.task)
        return result.model_copy(update={"mechanism_table": table})


def prepare(scenario: Scenario, **options: Unpack[RunOptions]) -> Run:
    """Check the options of `run`, and make the nodes' wiring without connecting anything."""
    check_names(options)
    mechanism, task = task_for(scenario, **options)
    name, broker, prefix = options.get("broker", EMBEDDED), None, DEFAULT_PREFIX
    if name not in (MEMORY, EMBEDDED):
        broker = validated(Broker, {"url": name}, "--broker (or embedded, or memory)")
        # Others may use this broker, and a pilot's homes must never answer a simulation.
        prefix = f"{DEFAULT_PREFIX}/run-{secrets.token_hex(4)}"
    connection = options.get("connection")
    if scenario.network is not None and scenario.network.enforce:
        connection = itemised_connection(scenario, connection)
    layout = layout_for(scenario, mechanism, name, options.get("workers"), connection)
    wiring = Wiring(
        scenario, mechanism, layout, prefix, fault_plan=fault_plan_of(scenario), must_plan=True
    )
    if (earlier := options.get("after")) is not None:
        wiring = replace(wiring, last_plans=last_plans(earlier))
        warm = warm_start(earlier, scenario.horizon)
        location_per_kwh = recalled_locations(earlier, scenario.horizon)
        task = replace(task, warm_start=replace(warm, location_per_kwh=location_per_kwh))
    on_round = options.get("on_round", lambda _: None)
    return Run(RunState(wiring, task, on_round, options.get("metrics_port")), name, broker)


def check_names(options: RunOptions) -> None:
    """Refuse a misspelled option, as Python would refuse a keyword."""
    if unknown := options.keys() - RunOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")


def fault_plan_of(scenario: Scenario, day_starts: Sequence[datetime] = ()) -> FaultPlan | None:
    """The scenario's faults, if it has any. `day_starts` are those of a live run."""
    if (faults := scenario.tables.faults) is None:
        return None
    parents = {tier.id: tier.parent for tier in scenario.tiers}
    with naming(scenario.source):
        homes, timezone = list(scenario.leaders), scenario.horizon.timezone
        return FaultPlan.of(faults, homes, parents, scenario.seed, day_starts, timezone)


def task_for(
    scenario: Scenario, **options: Unpack[RunOptions]
) -> tuple[Mechanism, NegotiationTask]:
    """The mechanism that the options or the scenario name, and its task for the utility."""
    table = scenario.tables.mechanism
    mechanism = find_mechanism(options.get("mechanism") or table.name or DEFAULT_MECHANISM)
    if misfit := mechanism.response.misfit(scenario.homes):
        raise InputError(f"{scenario.source}: {mechanism.name} does not fit: {misfit}")
    limits = {"max_rounds": options.get("max_rounds"), "gap": options.get("gap")}
    asked = validated(MechanismTable, limits, "the run's options")
    # The file's options are those of the mechanism that it names.
    is_meant = table.name is None or find_mechanism(table.name) == mechanism
    task = mechanism.task(
        scenario.horizon,
        scenario.supply,
        table.options if is_meant else {},
        scenario.source,
        seed=scenario.seed,
        max_rounds=asked.max_rounds or table.max_rounds,
        gap=table.gap if asked.gap is None else asked.gap,
    )
    return mechanism, replace(task, network=scenario.network)
