"""What a run is, whichever network carries it: its leaders, and how its end is noticed."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from gridparley.progress import MANY_HOMES, log
from gridparley.testbed.faults.injector import FaultInjector, NodeSet
from gridparley.testbed.fleet import Fleet, FleetOutcome, OutcomeRequest, plan_ids, plans_below
from gridparley.testbed.wiring import Wiring
from protocol.messages import Commitment, Demand, Shares
from protocol.node import Node, Traffic
from utility_node.aggregator import Aggregator
from utility_node.live.network.commitments import envelopes_in
from utility_node.rounds.negotiation import NegotiationDecision, NegotiationTask
from utility_node.store import UtilityStore
from utility_node.utility import Observer, Utility

if TYPE_CHECKING:
    from prometheus_client.core import Metric


@dataclass(frozen=True)
class RunOutcome:
    """All that the nodes have to tell after a run."""

    decision: NegotiationDecision
    history: list[Demand]
    unacknowledged: list[str]
    fleets: list[FleetOutcome]
    traffic: Traffic
    injected: Counter[str]


class RunState(Observer):
    """Hosts a run's utility and aggregators, and records what the utility decides."""

    def __init__(
        self,
        wiring: Wiring,
        task: NegotiationTask,
        on_round: Callable[[Demand], None],
        metrics_port: int | None = None,
    ) -> None:
        self.wiring, self.task = wiring, task
        self.is_over = False
        self.on_over: Callable[[], object] = lambda: None
        self.on_broker_restart: Callable[[float], object] = lambda down_s: None
        self.node_set = NodeSet(wiring.fault_plan)
        self._on_round = on_round
        self._metrics_port = metrics_port
        self._history: list[Demand] = []
        self._decision: NegotiationDecision | None = None
        self._committed: Mapping[str, Commitment] = {}
        self._rounds_abandoned = 0

    @property
    def utility(self) -> Utility:
        """The running utility, which a restart replaces."""
        return self.node_set.running(Utility)[0]

    @contextmanager
    def leading(self, fleet: Fleet | None) -> Iterator[list[Node]]:
        """The utility and the scenario's aggregators. `fleet` is this process's, if it has one."""
        wiring, fault_plan = self.wiring, self.wiring.fault_plan
        with ExitStack() as stack:
            store = None
            if fault_plan is not None and fault_plan.restarts_utility:
                folder = Path(stack.enter_context(TemporaryDirectory(prefix="gridparley-")))
                store = stack.enter_context(closing(UtilityStore(folder / "utility.db")))
            if isinstance(
                utility := self.node_set.add(partial(self._start_utility, store)), FaultInjector
            ):
                utility.on_broker_restart = lambda down_s: self.on_broker_restart(down_s)
            for tier in wiring.scenario.tiers:
                self.node_set.add(partial(wiring.aggregator, tier))
            if self._metrics_port is not None:
                stack.enter_context(self._serving_metrics(fleet, self._metrics_port))
            yield self.node_set.nodes

    def round_closed(self, demand: Demand) -> None:
        """Add the round to the history, and pass it to `on_round`."""
        self._history.append(demand)
        self._on_round(demand)

    def decided(self, decision: NegotiationDecision, commitments: Mapping[str, Commitment]) -> None:
        """Keep the decision, counting the rounds that restarts abandoned too."""
        self._decision = replace(decision, rounds=self._rounds_abandoned + decision.rounds)
        self._committed = commitments

    def closed(self, unacknowledged: list[str]) -> None:
        """End the run."""
        self.is_over = True
        self.on_over()

    def request(self) -> OutcomeRequest:
        """What to ask the fleets once the run is over."""
        assert self._decision is not None
        scenario = self.wiring.scenario
        if len(scenario.homes) >= MANY_HOMES:
            log.info("Gathering the homes' plans, and working out their baselines")
        plans = plan_ids({name: self._decision.reports[name] for name in self._committed})
        committed = plans_below(plans, self.node_set.instances(Aggregator))
        return OutcomeRequest(scenario.horizon, scenario.supply.price_per_kwh, committed)

    def outcome(self, fleets: list[FleetOutcome]) -> RunOutcome:
        """Join the fleets' answers with what the leaders know."""
        assert self._decision is not None
        traffic, injected = Traffic(), self.node_set.injected()
        for part in (
            *(each.traffic for each in self.node_set.instances(Utility)),
            *(each.traffic for each in self.node_set.instances(Aggregator)),
            *(fleet.traffic for fleet in fleets),
        ):
            traffic.add(part)
        injected = sum((fleet.injected for fleet in fleets), injected)
        unacknowledged = self.utility.group.unacknowledged
        if envelopes := envelopes_in(self._committed):
            fleets = [_with_envelopes(fleet, envelopes) for fleet in fleets]
        return RunOutcome(self._decision, self._history, unacknowledged, fleets, traffic, injected)

    def _serving_metrics(self, fleet: Fleet | None, port: int) -> AbstractContextManager[None]:
        # Most runs serve no metrics, and need not wait for these imports.
        from gridparley.runtime.http_server import monitoring_pages, serving
        from home_node.metrics import home_metrics
        from utility_node.metrics import utility_metrics

        def metrics() -> Iterator["Metric"]:
            yield from utility_metrics(self.utility)
            if fleet is not None:
                yield from home_metrics(fleet.controllers, fleet.batches)

        return serving(monitoring_pages(metrics, lambda: None), port)

    def _start_utility(self, store: UtilityStore | None) -> Utility:
        """After a restart it has only its store: it delivers what was decided, or begins again."""
        if store is None:
            utility = self.wiring.utility((self,))
        else:
            utility = self.wiring.utility((store, self), store.last_sequence)
        if store is not None and utility.resume_from(store, envelopes_in(self._committed)):
            return utility
        earlier = [
            each.negotiation for each in self.node_set.instances(Utility) if each.negotiation
        ]
        self._rounds_abandoned, self._history = sum(each.price.round for each in earlier), []
        rounds_left = max(1, self.task.max_rounds - self._rounds_abandoned)
        utility.open(replace(self.task, max_rounds=rounds_left))
        return utility


def _with_envelopes(fleet: FleetOutcome, envelopes: Mapping[str, Shares]) -> FleetOutcome:
    homes = dict(fleet.homes)
    for name in homes.keys() & envelopes.keys():
        update = {
            "import_envelope_kw": np.array(envelopes[name].import_kw),
            "export_envelope_kw": np.array(envelopes[name].export_kw),
        }
        homes[name] = replace(homes[name], plan=homes[name].plan.model_copy(update=update))
    return replace(fleet, singles=homes, groups=[])
