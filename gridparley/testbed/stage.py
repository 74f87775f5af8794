"""What a run is, whichever network carries it: its leaders, and how its end is noticed."""

from collections.abc import Callable
from dataclasses import dataclass

from gridparley.testbed.fleet import FleetOutcome, Inquiry
from gridparley.testbed.wiring import Wiring
from protocol.messages import Demand
from protocol.node import Node, Traffic
from utility_node.negotiation import Decision, Task
from utility_node.utility import Observer


@dataclass(frozen=True)
class Ending:
    """All that the nodes have to tell after a run."""

    decision: Decision
    history: list[Demand]
    unacknowledged: list[str]
    fleets: list[FleetOutcome]
    traffic: Traffic


class Stage(Observer):
    def __init__(self, wiring: Wiring, task: Task, on_round: Callable[[Demand], None]) -> None:
        self.wiring = wiring
        self.utility = wiring.utility((self,))
        self.utility.open(task)
        self.aggregators = wiring.aggregators()
        self.is_over = False
        self.on_over: Callable[[], object] = lambda: None
        self._on_round = on_round
        self._history: list[Demand] = []

    @property
    def leaders(self) -> list[Node]:
        return [self.utility, *self.aggregators]

    def round_closed(self, demand: Demand) -> None:
        self._history.append(demand)
        self._on_round(demand)

    def closed(self, unacknowledged: list[str]) -> None:
        self.is_over = True
        self.on_over()

    def inquiry(self) -> Inquiry:
        decision, scenario = self._decision, self.wiring.scenario
        unacknowledged = decision.reports.keys() & self.utility.group.unacknowledged
        return Inquiry(
            decision.announcement.negotiation,
            scenario.horizon,
            scenario.supply.price_per_kwh,
            {name: decision.reports[name].round for name in unacknowledged},
        )

    def ending(self, fleets: list[FleetOutcome]) -> Ending:
        traffic = Traffic()
        traffic.add(self.utility.traffic)
        for part in [*(each.traffic for each in self.aggregators), *(f.traffic for f in fleets)]:
            traffic.add(part)
        unacknowledged = self.utility.group.unacknowledged
        return Ending(self._decision, self._history, unacknowledged, fleets, traffic)

    @property
    def _decision(self) -> Decision:
        assert self.utility.last_decision is not None
        return self.utility.last_decision
