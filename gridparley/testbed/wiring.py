"""Make the nodes of a run, and say which of them share a connection."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, partial

from gridparley.mechanism import Mechanism
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.fleet import Fleet, simulated_home
from gridparley.testbed.layout import Connection, Layout
from home_node.home import Home
from home_node.schedule import CommittedPlan
from protocol.calendar import Horizon
from protocol.topics import Topics
from utility_node.aggregator import Aggregator
from utility_node.group import Timing
from utility_node.roster import Roster
from utility_node.utility import Observer, Utility


@dataclass(frozen=True)
class Wiring:
    scenario: Scenario
    mechanism: Mechanism
    layout: Layout
    prefix: str
    last_plans: dict[str, CommittedPlan] = field(default_factory=dict)  # for a warm start
    _announced: dict[Horizon, Scenario] = field(default_factory=dict, init=False)

    @cached_property
    def timing(self) -> Timing:
        """Nothing is lost here, so a slow machine must not change the plan by missing a round."""
        retry_s = 10 + len(self.scenario.homes) / 100
        return Timing(join_timeout_s=600, round_timeout_s=3600, retry_s=retry_s, quorum=1)

    def utility(self, observers: tuple[Observer, ...]) -> Utility:
        homes = len(self.scenario.homes)
        return Utility(
            Topics(self.prefix), Roster(), self.timing, homes_expected=homes, observers=observers
        )

    def aggregators(self) -> list[Aggregator]:
        """Those that the scenario names."""
        return [
            Aggregator(
                tier.id,
                Topics(self.prefix, tier.parent),
                Roster(),
                self.timing,
                homes_expected=len(tier.home_ids),
                import_limit_kw=tier.limits.highest_kw,
                export_limit_kw=-tier.limits.lowest_kw,
            )
            for tier in self.scenario.tiers
        ]

    def fleet(self, worker: int) -> Fleet:
        """One worker's share of the homes."""
        places = range(worker, len(self.scenario.homes), self.layout.workers)
        leaders = [self.scenario.leaders[self.scenario.homes[place].id] for place in places]
        aggregators = []
        if self.layout.connection is Connection.AGGREGATOR:
            numbered = enumerate(Counter(leaders).items(), start=1)
            aggregators = [
                self.shard_aggregator(
                    self._free_name(f"shard-{worker + 1}-{number}"), leader, count
                )
                for number, (leader, count) in numbered
            ]
            between = {each.topics.group: each.name for each in aggregators}
            leaders = [between[leader] for leader in leaders]
        return self.fleet_of(dict(zip(places, leaders, strict=True)), aggregators)

    def fleet_of(self, leaders: dict[int, str], aggregators: list[Aggregator]) -> Fleet:
        """The homes at these places in the scenario, each under the leader given."""
        homes = [self.scenario.homes[place] for place in leaders]
        controllers = [
            simulated_home(
                home.id,
                partial(self._home_over, place),
                Topics(self.prefix, leader),
                {self.mechanism.name: self.mechanism.response},
                self.last_plans.get(home.id),
            )
            for home, (place, leader) in zip(homes, leaders.items(), strict=True)
        ]
        return Fleet(homes, controllers, aggregators, self.layout.connection)

    def shard_aggregator(self, name: str, leader: str, homes: int) -> Aggregator:
        above = Topics(self.prefix, leader)
        return Aggregator(name, above, Roster(), self.timing, homes_expected=homes)

    def _free_name(self, name: str) -> str:
        while name in self.scenario.leaders or any(name == tier.id for tier in self.scenario.tiers):
            name += "_"
        return name

    def _home_over(self, place: int, horizon: Horizon) -> Home:
        """A utility in another process may announce other days than the scenario's."""
        if horizon not in self._announced:
            self._announced.clear()
            self._announced[horizon] = self.scenario.over(horizon)
        return self._announced[horizon].homes[place]
