"""The field's utility service and aggregators, given a scenario's prices, limits and events."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import TypeVar

from gridparley.mechanism import Mechanism
from gridparley.scenario.daily_profiles import moved
from gridparley.scenario.resolve import Scenario, supply_over
from gridparley.scenario.tiers import Tier
from gridparley.services.simulation.configuration import utility_tables
from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.config import UtilityConfig
from gridparley.services.utility.setup import UtilitySetup
from gridparley.toml_files import validated
from home_node.ems.clock_check import TimeSource
from protocol.common.database import IN_MEMORY
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.messages import Commitment, Demand
from protocol.node import Node
from protocol.settings import MAX_MAGNITUDE
from protocol.topics import UTILITY, Topics
from utility_node.aggregator import Aggregator
from utility_node.leader.roster import Roster
from utility_node.live.control import LiveControl
from utility_node.live.events import Curtailment, LimitSchedule
from utility_node.market.limits import Limits
from utility_node.operations.price_poller import PriceFetch
from utility_node.operations.scheduler import Enrolment
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.store import UtilityStore

Value = TypeVar("Value")
_BEAT_S = 60.0


@dataclass(frozen=True)
class ScenarioPrices:
    """The scenario's prices as a market publishes them: none past the horizon that is asked for."""

    scenario: Scenario
    # The utility asks for mostly the same slots every hour.
    _read: dict[tuple[datetime, int], float | None] = field(default_factory=dict, init=False)

    def fetch(self, horizon: Horizon) -> PriceFetch:
        """The prices of the horizon and of the day before, as far as the scenario has them."""
        before = timedelta(days=1) // timedelta(minutes=horizon.slot_minutes)
        span = horizon.model_copy(
            update={"start": horizon.slot_start(-before), "slots": horizon.slots + before}
        )
        starts, file = map(span.slot_start, range(span.slots)), self.scenario.prices
        if file is None:
            table = moved(self.scenario.tables.supply, self.scenario.horizon, span)
            prices = supply_over(span, table, None).price_per_kwh
            return PriceFetch(dict(zip(starts, prices.tolist(), strict=True)))
        per_kwh = {}
        for start in starts:
            if (slot := (start, span.slot_minutes)) not in self._read:
                try:
                    self._read[slot] = float(file.per_kwh(*slot, 1)[0])
                except InputError:
                    self._read[slot] = None  # before or after the run, whose slots were checked
            if (price := self._read[slot]) is not None:
                per_kwh[start] = price
        return PriceFetch(per_kwh)


@dataclass
class Negotiations:
    """What the utility has decided, over all its restarts."""

    on_round: Callable[[Demand], None]
    decisions: list[NegotiationDecision] = field(default_factory=list)  # of the present day
    in_force: NegotiationDecision | None = None


class _WatchedService(UtilityService):
    negotiations: Negotiations

    def round_closed(self, demand: Demand) -> None:
        super().round_closed(demand)
        self.negotiations.on_round(demand)

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        super().decided(decision, commitments)
        self.negotiations.decisions.append(decision)
        if commitments:
            self.negotiations.in_force = decision


class Leaders:
    """Starts the utility and the aggregators, at first and after each restart.

    `load_kw` gives the power of some homes, by their ids, for a feeder meter.
    """

    def __init__(
        self,
        scenario: Scenario,
        mechanism: Mechanism,
        task: NegotiationTask,
        clock: TimeSource,
        load_kw: Callable[[tuple[str, ...]], float],
        on_round: Callable[[Demand], None],
    ) -> None:
        self.negotiations = Negotiations(on_round)
        self.services: list[UtilityService] = []  # the running one last
        self._scenario, self._clock, self._load_kw = scenario, clock, load_kw
        table = mechanism.table(task)
        if task.max_rounds == task.rule.rounds_needed(task.horizon.slots, task.options):
            del table["max_rounds"]  # the service's horizons are longer, and may need more
        tables = utility_tables(scenario, table)
        # The setup is handed its prices and is never linked, but a configuration must name both.
        tables["supply"]["synthetic_prices"], tables["broker"] = True, {"url": "mqtt://127.0.0.1"}
        if "network" in tables:
            raise InputError(f"{scenario.source}: [live.utility]: move its network to [network]")
        tables["network"] = scenario.tables.network
        self.config = validated(UtilityConfig, tables, f"{scenario.source}: [live.utility]")
        self._setup = UtilitySetup(
            Path(scenario.source),
            self.config,
            mechanism=mechanism,
            network=scenario.network,
            fetch_prices=ScenarioPrices(scenario).fetch,
            enrolment=self._enrolment(UTILITY),
        )
        self._store = UtilityStore(IN_MEMORY, keep=8)
        self._unannounced = dict(enumerate(scenario.events, start=1))

    def close(self) -> None:
        """Release the utility's store."""
        self._store.close()

    def start_utility(self) -> Node:
        """A new utility on the same store."""
        service = _WatchedService(
            self._setup,
            self._store,
            clock=self._clock,
            start_fetch=_at_once,
            beat_s=_BEAT_S,
            feeder_kw=self._meter(tuple(self._scenario.leaders)),
        )
        service.negotiations = self.negotiations
        self.services.append(service)
        self._unannounced = dict(enumerate(self._scenario.events, start=1))
        self.announce_events()
        return service.node()

    def start_aggregator(self, tier: Tier) -> Node:
        """A new aggregator, which has no store."""
        first = self._scenario.horizon

        def limits(horizon: Horizon) -> Limits:
            lowest_kw, highest_kw = tier.limits.lowest_kw, tier.limits.highest_kw
            return Limits(horizon.recalled(lowest_kw, first), horizon.recalled(highest_kw, first))

        schedule = LimitSchedule(limits, first.timezone)
        return Aggregator(
            tier.id,
            Topics(group=tier.parent),
            Roster(*self._enrolment(tier.id)),
            self.config.rounds,
            homes_expected=len(tier.home_ids),
            live=LiveControl(
                schedule, self._clock, self.config.control, feeder_kw=self._meter(tier.home_ids)
            ),
        )

    def announce_events(self) -> None:
        """Tell the utility of each event whose time to be known has come."""
        now = self._clock.now()
        for number, event in list(self._unannounced.items()):
            if event.is_known(now):
                del self._unannounced[number]
                limits_kw = event.import_limit_kw, event.export_limit_kw
                curtailment = Curtailment(f"event-{number}", event.start, event.end, *limits_kw)
                if event.end > now:
                    self.services[-1].limits.add(curtailment, now)

    def _meter(self, home_ids: tuple[str, ...]) -> Callable[[], float] | None:
        has_meter = self._scenario.tables.live.feeder_meter
        return (lambda: self._load_kw(home_ids)) if has_meter else None

    def _enrolment(self, leader: str) -> Enrolment:
        scenario = self._scenario
        homes = [name for name, own in scenario.leaders.items() if own == leader]
        aggregators = [tier.id for tier in scenario.tiers if tier.parent == leader]
        return Enrolment(dict.fromkeys([*homes, *aggregators], MAX_MAGNITUDE), aggregators)


def _at_once(work: Callable[[], Value]) -> Future[Value]:
    future: Future[Value] = Future()
    future.set_result(work())
    return future
