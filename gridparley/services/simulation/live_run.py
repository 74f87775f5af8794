"""Run the field's services day after day in virtual time, beside the same houses uncontrolled."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

from gridparley.scenario.resolve import Scenario
from gridparley.services.simulation.configuration import household_settings
from gridparley.services.simulation.home import SimulatedHome, give_past, name_the_home
from gridparley.services.simulation.leaders import Leaders
from gridparley.services.simulation.planned import PlansInForce
from gridparley.testbed.days.forecasts import BaseLoadForecasts
from gridparley.testbed.days.metering import metered_day
from gridparley.testbed.days.result import Day, DaysResult
from gridparley.testbed.days.span import RealDays
from gridparley.testbed.days.totals import total_of
from gridparley.testbed.faults.injector import FaultInjector, NodeSet
from gridparley.testbed.houses.house import House
from gridparley.testbed.layout import ControlMode
from gridparley.testbed.run import RunOptions, fault_plan_of, task_for
from gridparley.testbed.summary import traffic_fields
from home_node.store import HomeStore
from protocol.common.database import IN_MEMORY
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.node import Traffic
from protocol.topics import Topics
from protocol.transport.memory import MemoryNetwork
from utility_node.aggregator import Aggregator

_MOST_LOG_LINES_A_DAY = 100_000


class VirtualClock:
    """The time of a network in memory, as a clock that showed `start` when the network began."""

    speed = 1.0

    def __init__(self, network: MemoryNetwork, start: datetime) -> None:
        self._network, self._start = network, start
        self._shown = 0.0, start

    def now(self) -> datetime:
        """The virtual instant."""
        if self._shown[0] != (seconds := self._network.now):
            self._shown = seconds, self._start + timedelta(seconds=seconds)
        return self._shown[1]

    def monotonic(self) -> float:
        """The virtual seconds since the start."""
        return self._network.now


class LiveRun:
    """A live run whose input has been checked. It can be run once.

    While it runs, `houses`, `homes` and `leaders.services` show the state of everything.
    """

    def __init__(self, scenario: Scenario, horizons: list[Horizon], options: RunOptions) -> None:
        self.scenario, self._horizons = scenario, horizons
        self._days, self._network = RealDays(scenario), MemoryNetwork()
        self.clock = VirtualClock(self._network, scenario.horizon.start)
        self._mechanism, self._task = task_for(scenario, **options)
        if self._task.rule.simulates_time:
            raise InputError(
                f"{scenario.source}: {self._mechanism.name} plays simulated slots or days; use "
                "--control plan, or a mechanism that plans ahead, such as proximal"
            )
        places, step_s = range(len(scenario.homes)), scenario.tables.live.step_s
        self.houses = {scenario.homes[n].id: House(self._days, n, step_s) for n in places}
        self._uncontrolled = {
            scenario.homes[n].id: House(self._days, n, step_s, is_controlled=False) for n in places
        }
        self._settings = {x: household_settings(scenario, each) for x, each in self.houses.items()}
        self.homes: dict[str, SimulatedHome] = {}
        on_round = options.get("on_round", lambda _: None)
        self.leaders = Leaders(
            scenario, self._mechanism, self._task, self.clock, self._load_kw, on_round
        )
        fault_plan = fault_plan_of(scenario, [horizon.start for horizon in horizons])
        self._nodes = NodeSet(fault_plan and replace(fault_plan, timing=self.leaders.config.rounds))
        self._with_faults = set(fault_plan.by_node if fault_plan else ())
        self._stores: dict[str, HomeStore] = {}
        self._readings = BaseLoadForecasts(scenario)
        self._log: list[str] = []
        self._counted: tuple[Traffic, Counter[str]] = Traffic(), Counter()

    def run(
        self,
        *,
        on_day: Callable[[Day], None] = lambda _: None,
        on_minute: Callable[["LiveRun"], None] = lambda _: None,
    ) -> DaysResult:
        """Run all the days. `on_minute` is called half a minute into each one."""
        days = []
        with ExitStack() as stack:
            stack.enter_context(closing(self.leaders))
            stack.enter_context(self._logging())
            for name in self.houses:
                self._stores[name] = stack.enter_context(closing(HomeStore(IN_MEMORY, keep=8)))
            self._connect()
            for number in range(len(self._horizons)):
                days.append(self._run_day(self._days.day(number), on_minute))
                on_day(days[-1])
        return total_of(self.scenario, ControlMode.LIVE, days, [day.plan.homes for day in days])

    def _connect(self) -> None:
        if isinstance(utility := self._nodes.add(self.leaders.start_utility), FaultInjector):
            utility.on_broker_restart = lambda down_s: self._network.call_at(
                self._network.now, partial(self._network.restart_broker, down_s)
            )
        for tier in self.scenario.tiers:
            self._nodes.add(partial(self.leaders.start_aggregator, tier))
        for place, name in enumerate(self.houses):
            self._nodes.add(partial(self._start_home, name, place))
        for node in self._nodes.nodes:
            self._network.connect(node)

    def _start_home(self, name: str, place: int) -> SimulatedHome:
        home = SimulatedHome(
            self.houses[name],
            self._settings[name],
            self._stores[name],
            self.clock,
            Topics(group=self.scenario.leaders[name]),
            {self._mechanism.name: self._mechanism.response},
            may_restart=name in self._with_faults,
        )
        if name not in self.homes:
            give_past(home.household, self.scenario, place, self._readings)
        self.homes[name] = home
        return home

    def _run_day(self, day: Scenario, on_minute: Callable[["LiveRun"], None]) -> Day:
        horizon, began = day.horizon, time.perf_counter()
        start_s = (horizon.start - self.scenario.horizon.start).total_seconds()
        ids = {name: [each.id for each in house.devices] for name, house in self.houses.items()}
        plans, negotiations = PlansInForce(day, ids), self.leaders.negotiations
        for minute in range(horizon.slots * horizon.slot_minutes):
            self._network.run_to(start_s + 60 * minute)
            self.leaders.announce_events()
            self._network.run_to(start_s + 60 * minute + 30)
            slot, into = divmod(minute, horizon.slot_minutes)
            if into == horizon.slot_minutes // 2:
                held = {name: store.committed for name, store in self._stores.items()}
                plans.note(slot, held, negotiations.in_force)
            on_minute(self)
        self._network.run_to(start_s + 60 * horizon.slots * horizon.slot_minutes)
        controlled, uncontrolled = (
            {name: house.finish_day(horizon.end) for name, house in houses.items()}
            for houses in (self.houses, self._uncontrolled)
        )
        decisions, negotiations.decisions = negotiations.decisions, []
        plan = plans.result(
            controlled,
            decisions,
            **self._counts_since_last_day(),
            seconds=round(time.perf_counter() - began, 3),
            mechanism=self._mechanism.name,
            mechanism_table=self._mechanism.table(self._task),
            layout={"broker": "memory", "workers": 1, "connection": "home"},
        )
        error_kw = plans.forecast_error_kw(controlled)
        metered = metered_day(
            day,
            plan,
            controlled,
            uncontrolled,
            forecast_error_kw=error_kw,
            negotiations=len(decisions),
        )
        log, self._log = self._log, []
        return metered.model_copy(update={"log": log})

    def _counts_since_last_day(self) -> dict[str, object]:
        traffic, faults = Traffic(), self._nodes.injected()
        for part in (
            *(service.utility.traffic for service in self.leaders.services),
            *(aggregator.traffic for aggregator in self._nodes.instances(Aggregator)),
            *(home.member.traffic for home in self._nodes.instances(SimulatedHome)),
        ):
            traffic.add(part)
        (before, faults_before), self._counted = self._counted, (traffic, faults)
        new = Traffic(
            repeated=traffic.repeated - before.repeated, rejected=traffic.rejected - before.rejected
        )
        return traffic_fields(new) | {
            "messages": traffic.sent - before.sent,
            "bytes": traffic.sent_bytes - before.sent_bytes,
            "faults": dict(sorted((faults - faults_before).items())),
        }

    def _load_kw(self, home_ids: tuple[str, ...]) -> float:
        at_s, total_kw = self.clock.now().timestamp(), 0.0
        for name in home_ids:
            self.houses[name].advance(at_s)
            total_kw += self.houses[name].power_kw
        return total_kw

    @contextmanager
    def _logging(self) -> Iterator[None]:
        """Keep what the nodes log, under the virtual time, and off the terminal."""
        zone = ZoneInfo(self.scenario.horizon.timezone)

        def keep(record: logging.LogRecord) -> bool:
            if len(self._log) < _MOST_LOG_LINES_A_DAY:
                role, now = record.name.removeprefix("gridparley."), self.clock.now()
                text = f"{record.levelname} {role}: {record.getMessage()}"
                self._log.append(f"{now.astimezone(zone):%Y-%m-%d %H:%M:%S} {text}")
            return False

        handler, logger = logging.Handler(), logging.getLogger("gridparley")
        handler.addFilter(name_the_home)
        handler.addFilter(keep)
        level, propagate = logger.level, logger.propagate
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)
            logger.propagate = propagate
