"""What a run is, whichever network carries it: its leaders, and how its end is noticed."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from gridparley.faults.cast import Cast
from gridparley.faults.victim import Victim
from gridparley.testbed.fleet import Fleet, FleetOutcome, Inquiry, plan_ids, plans_below
from gridparley.testbed.wiring import Wiring
from protocol.messages import Commitment, Demand
from protocol.node import Node, Traffic
from utility_node.aggregator import Aggregator
from utility_node.negotiation import Decision, Task
from utility_node.store import UtilityStore
from utility_node.utility import Observer, Utility


@dataclass(frozen=True)
class Ending:
    """All that the nodes have to tell after a run."""

    decision: Decision
    history: list[Demand]
    unacknowledged: list[str]
    fleets: list[FleetOutcome]
    traffic: Traffic
    injected: Counter[str]


class Stage(Observer):
    def __init__(
        self,
        wiring: Wiring,
        task: Task,
        on_round: Callable[[Demand], None],
        metrics_port: int | None = None,
    ) -> None:
        self.wiring, self.task = wiring, task
        self.is_over = False
        self.on_over: Callable[[], object] = lambda: None
        self.on_broker_restart: Callable[[float], object] = lambda down_s: None
        self.cast = Cast(wiring.script)
        self._on_round = on_round
        self._metrics_port = metrics_port
        self._history: list[Demand] = []
        self._decision: Decision | None = None
        self._committed: Mapping[str, Commitment] = {}
        self._rounds_abandoned = 0

    @property
    def utility(self) -> Utility:
        return self.cast.running(Utility)[0]

    @contextmanager
    def leading(self, fleet: Fleet | None) -> Iterator[list[Node]]:
        """The utility and the scenario's aggregators. `fleet` is this process's, if it has one."""
        wiring, script = self.wiring, self.wiring.script
        with ExitStack() as stack:
            store = None
            if script is not None and script.restarts_utility:
                folder = Path(stack.enter_context(TemporaryDirectory(prefix="gridparley-")))
                store = stack.enter_context(closing(UtilityStore(folder / "utility.db")))
            if isinstance(utility := self.cast.add(partial(self._start_utility, store)), Victim):
                utility.on_broker_restart = lambda down_s: self.on_broker_restart(down_s)
            for tier in wiring.scenario.tiers:
                self.cast.add(partial(wiring.aggregator, tier))
            if self._metrics_port is not None:
                from gridparley.testbed.monitoring import monitoring

                stack.enter_context(monitoring(self.cast, fleet, self._metrics_port))
            yield self.cast.nodes

    def round_closed(self, demand: Demand) -> None:
        self._history.append(demand)
        self._on_round(demand)

    def decided(self, decision: Decision, commitments: Mapping[str, Commitment]) -> None:
        self._decision = replace(decision, rounds=self._rounds_abandoned + decision.rounds)
        self._committed = commitments

    def closed(self, unacknowledged: list[str]) -> None:
        self.is_over = True
        self.on_over()

    def inquiry(self) -> Inquiry:
        assert self._decision is not None
        scenario = self.wiring.scenario
        plans = plan_ids({name: self._decision.reports[name] for name in self._committed})
        committed = plans_below(plans, self.cast.lives(Aggregator))
        return Inquiry(scenario.horizon, scenario.supply.price_per_kwh, committed)

    def ending(self, fleets: list[FleetOutcome]) -> Ending:
        assert self._decision is not None
        traffic, injected = Traffic(), self.cast.injected()
        for part in (
            *(each.traffic for each in self.cast.lives(Utility)),
            *(each.traffic for each in self.cast.lives(Aggregator)),
            *(fleet.traffic for fleet in fleets),
        ):
            traffic.add(part)
        injected = sum((fleet.injected for fleet in fleets), injected)
        unacknowledged = self.utility.group.unacknowledged
        return Ending(self._decision, self._history, unacknowledged, fleets, traffic, injected)

    def _start_utility(self, store: UtilityStore | None) -> Utility:
        """After a restart it has only its store: it delivers what was decided, or begins again."""
        if store is None:
            utility = self.wiring.utility((self,))
        else:
            utility = self.wiring.utility((store, self), store.last_sequence)
        if store is not None and (record := store.load()) is not None:
            utility.resume(record.announcement, record.pending)
            return utility
        earlier = [life.negotiation for life in self.cast.lives(Utility) if life.negotiation]
        self._rounds_abandoned, self._history = sum(each.price.round for each in earlier), []
        rounds_left = max(1, self.task.max_rounds - self._rounds_abandoned)
        utility.open(replace(self.task, max_rounds=rounds_left))
        return utility
