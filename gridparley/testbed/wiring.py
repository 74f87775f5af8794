"""Make the nodes of a run, and say which of them share a connection."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

from gridparley.mechanism import Mechanism
from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from gridparley.scenario.tiers import Tier
from gridparley.testbed.faults.injector import NodeSet
from gridparley.testbed.faults.plan import FaultPlan
from gridparley.testbed.fleet import Fleet
from gridparley.testbed.layout import Connection, Layout
from home_node.controller import HomeController, PlanStore
from home_node.home import Home
from home_node.planning.schedule import CommittedPlan, HomePlan
from protocol.horizon import Horizon
from protocol.messages import listed
from protocol.topics import UTILITY, Topics
from utility_node.aggregator import Aggregator
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.pricing.base import WarmStart
from utility_node.utility import Observer, Utility

if TYPE_CHECKING:
    from gridparley.testbed.batch.member import BatchMember


class ShardLeader(NamedTuple):
    """An aggregator that lives beside its homes, and has no limits of its own."""

    id: str
    parent: str
    homes: int


@dataclass(frozen=True)
class Wiring:
    """Makes the utility, the aggregators and the homes of one scenario."""

    scenario: Scenario
    mechanism: Mechanism
    layout: Layout
    prefix: str
    last_plans: dict[str, CommittedPlan] = field(default_factory=dict)  # for a warm start
    fault_plan: FaultPlan | None = None  # the faults to inject
    must_plan: bool = False  # a home that cannot plan ends the run, in place of staying out
    _announced: dict[Horizon, Scenario] = field(default_factory=dict, init=False)

    @cached_property
    def timing(self) -> Timing:
        """How long the leaders wait for their members."""
        if self.fault_plan is not None:
            return self.fault_plan.timing
        # Nothing is lost, so a slow machine must not change the plan by missing a round.
        retry_s = 10 + len(self.scenario.homes) / 500
        return Timing(join_timeout_s=600, round_timeout_s=3600, retry_s=retry_s, quorum=1)

    def utility(self, observers: tuple[Observer, ...], last_sequence: int = 0) -> Utility:
        """A new utility. `last_sequence` is that of its latest stored negotiation."""
        return Utility(
            Topics(self.prefix),
            self._roster(UTILITY),
            self.timing,
            homes_expected=len(self.scenario.homes),
            observers=observers,
            last_sequence=last_sequence,
        )

    def aggregator(self, tier: Tier) -> Aggregator:
        """A new aggregator for one of the scenario's `[[aggregator]]` tables."""
        return Aggregator(
            tier.id,
            Topics(self.prefix, tier.parent),
            self._roster(tier.id),
            self.timing,
            homes_expected=len(tier.home_ids),
            import_limit_kw=tier.limits.highest_kw,
            export_limit_kw=-tier.limits.lowest_kw,
        )

    def fleet(self, worker: int) -> Fleet:
        """One worker's share of the homes."""
        return self.fleet_of(*self._placement(worker))

    def fleet_of(
        self,
        leaders: Mapping[int, str],
        shard_leaders: Sequence[ShardLeader] = (),
        memories: Mapping[str, PlanStore] | None = None,
    ) -> Fleet:
        """The homes at these places in the scenario, each under the leader given."""
        node_set, homes = NodeSet(self.fault_plan), []
        for shard_leader in shard_leaders:
            node_set.add(partial(self._shard_aggregator, shard_leader))
        batches, others = self._batches(leaders)
        for place, leader in others.items():
            homes.append(home := self.scenario.homes[place])
            memory = (memories or {}).get(home.id) or PlanStore(self.last_plans.get(home.id))
            node_set.add(partial(self._controller, place, leader, memory))
        node_set.nodes.extend(batches)
        return Fleet(homes, node_set, self.layout.connection, batches)

    def _placement(self, worker: int) -> tuple[dict[int, str], list[ShardLeader]]:
        scenario = self.scenario
        places = range(worker, len(scenario.homes), self.layout.workers)
        leaders = {place: scenario.leaders[scenario.homes[place].id] for place in places}
        if not self.layout.connection.is_summed:
            return leaders, []
        between = {
            leader: ShardLeader(self._free_name(f"shard-{worker + 1}-{number}"), leader, count)
            for number, (leader, count) in enumerate(Counter(leaders.values()).items(), start=1)
        }
        return {place: between[each].id for place, each in leaders.items()}, [*between.values()]

    def _roster(self, leader: str) -> Roster:
        """Where a presence may be lost, a leader knows its members, as it does in the field."""
        return Roster() if self.fault_plan is None else Roster(dict.fromkeys(self._members[leader]))

    @cached_property
    def _members(self) -> dict[str, list[str]]:
        members = defaultdict(list)
        for tier in self.scenario.tiers:
            members[tier.parent].append(tier.id)
        for leaders, shard_leaders in map(self._placement, range(self.layout.workers)):
            for place, leader in leaders.items():
                members[leader].append(self.scenario.homes[place].id)
            for shard_leader in shard_leaders:
                members[shard_leader.parent].append(shard_leader.id)
        return members

    def _controller(self, place: int, leader: str, memory: PlanStore) -> HomeController:
        """The field's controller, on a home whose base load is known."""
        return HomeController(
            self.scenario.homes[place].id,
            Topics(self.prefix, leader),
            partial(self._home_over, place),
            memory=memory,
            responses={self.mechanism.name: self.mechanism.response},
            must_plan=self.must_plan,
        )

    def _batches(self, leaders: Mapping[int, str]) -> "tuple[list[BatchMember], Mapping[int, str]]":
        """A batch under each leader if the layout asks for that, and the homes that are left."""
        if self.layout.connection is not Connection.BATCH:
            return [], leaders
        # A single home's process has no use for these imports.
        from gridparley.testbed.batch.choice import batched_places
        from gridparley.testbed.batch.member import BatchMember

        by_leader, others = defaultdict(list), dict(leaders)
        for place in batched_places(self.scenario, self.mechanism, leaders):
            by_leader[others.pop(place)].append(place)
        batches = [
            BatchMember(
                self._free_name("batch"),
                Topics(self.prefix, leader),
                partial(self._homes_over, places),
                len(places),
                last_plans=self.last_plans,
                threads=self.layout.threads,
                must_plan=self.must_plan,
            )
            for leader, places in by_leader.items()
        ]
        return batches, others

    def _shard_aggregator(self, leader: ShardLeader) -> Aggregator:
        above, roster = Topics(self.prefix, leader.parent), self._roster(leader.id)
        return Aggregator(leader.id, above, roster, self.timing, homes_expected=leader.homes)

    def _free_name(self, name: str) -> str:
        while name in self.scenario.leaders or any(name == tier.id for tier in self.scenario.tiers):
            name += "_"
        return name

    def _home_over(self, place: int, horizon: Horizon) -> Home:
        return self._homes_over([place], horizon)[0]

    def _homes_over(self, places: list[int], horizon: Horizon) -> list[Home]:
        """A utility in another process may announce other days than the scenario's."""
        if horizon not in self._announced:
            self._announced.clear()
            self._announced[horizon] = self.scenario.over(horizon)
        homes = self._announced[horizon].homes
        return [homes[place] for place in places]


def warm_start(earlier: Result, horizon: Horizon) -> WarmStart:
    """The load and congestion price that the utility would recall from an earlier run."""
    before = _horizon(earlier)
    return WarmStart(
        horizon.recalled(earlier.load_kw, before),
        horizon.recalled(earlier.congestion_per_kwh, before),
    )


def last_plans(earlier: Result) -> dict[str, CommittedPlan]:
    """The plan that each home would recall from an earlier run, by its id."""
    horizon, price_per_kwh = _horizon(earlier), listed(earlier.price_per_kwh)
    return {
        name: CommittedPlan(
            negotiation="earlier",
            round=earlier.rounds,
            status=earlier.status,
            horizon=horizon,
            price_per_kwh=price_per_kwh,
            plan=HomePlan(load_kw=listed(home.load_kw), own_cost=home.own_cost, devices=[]),
        )
        for name, home in earlier.homes.items()
    }


def _horizon(result: Result) -> Horizon:
    starts = result.slot_starts
    return Horizon(start=starts[0], slot_minutes=result.slot_minutes, slots=len(starts))
