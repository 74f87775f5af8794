"""The simulated homes of one process, and what they report to the testbed afterwards."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from gridparley.result import HomeResult
from gridparley.testbed.faults.injector import NodeSet
from gridparley.testbed.layout import Connection
from home_node.controller import HomeController
from home_node.home import Home
from home_node.planning.planner import Planner
from home_node.planning.schedule import HomePlan, schedule_of
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import Report
from protocol.node import Node, Traffic
from protocol.transport.shard import Shard
from utility_node.aggregator import Aggregator

if TYPE_CHECKING:
    from gridparley.testbed.batch.member import BatchMember, GroupOutcome


class PlanId(NamedTuple):
    """Names one plan: who made it, in which of its processes, and in which round."""

    member: str
    instance: str
    round: int


def plan_ids(reports: Mapping[str, Report]) -> list[PlanId]:
    """The plans that these reports, by member, stand for."""
    return [PlanId(name, report.instance, report.round) for name, report in reports.items()]


def plans_below(plans: Iterable[PlanId], aggregators: Iterable[Aggregator]) -> list[PlanId]:
    """The same plans, with each sum of one of these aggregators taken apart."""
    known = {(each.name, each.instance): each for each in aggregators}
    pending, found = list(plans), []
    while pending:
        plan = pending.pop()
        if (aggregator := known.get((plan.member, plan.instance))) is None:
            found.append(plan)
        else:
            pending += plan_ids(aggregator.sums[plan.round].reports)
    return found


@dataclass(frozen=True)
class OutcomeRequest:
    """What the testbed asks its homes at the end. None of the answer crosses the broker."""

    horizon: Horizon
    wholesale_per_kwh: Floats
    committed: list[PlanId]  # whether or not the commitments arrived


@dataclass(frozen=True)
class HomeOutcome:
    """A home's plan after a run, beside its baselines."""

    plan: HomeResult
    is_agreed: bool  # else the home plans alone
    baselines: dict[str, tuple[Floats, float]]  # load and own cost


@dataclass(frozen=True)
class FleetOutcome:
    """A fleet's homes after a run, its message counts and the faults that it was given."""

    singles: dict[str, HomeOutcome]  # the homes that have a controller each
    groups: "list[GroupOutcome]"  # those in batches, as arrays
    traffic: Traffic
    injected: Counter[str]

    @cached_property
    def homes(self) -> dict[str, HomeOutcome]:
        """All of the homes, by id."""
        homes = dict(self.singles)
        for group in self.groups:
            baselines = [
                [(name, each) for each in zip(loads_kw, own_costs.tolist(), strict=True)]
                for name, (loads_kw, own_costs) in group.baselines.items()
            ]
            for (name, plan), *own in zip(group.plans.results().items(), *baselines, strict=True):
                homes[name] = HomeOutcome(plan, group.is_agreed, dict(own))
        return homes


@dataclass(frozen=True)
class Fleet:
    """The simulated homes of one process, with the nodes that stand for them."""

    homes: list[Home]  # those that have a controller each
    node_set: NodeSet
    connection: Connection
    batches: "Sequence[BatchMember]" = ()  # the nodes that stand for the other homes

    @property
    def controllers(self) -> list[HomeController]:
        """The running controller of each home, in the order of `homes`."""
        return self.node_set.running(HomeController)

    def nodes(self) -> list[Node]:
        """The nodes to connect to a broker: one for each connection."""
        if self.connection is Connection.HOME:
            return self.node_set.nodes
        aggregators = self.node_set.running(Aggregator)
        private = tuple(f"{each.group.topics.root}/" for each in aggregators)
        for member in (*self.controllers, *self.batches, *aggregators):
            member.traffic.private = private
        return [Shard(self.node_set.nodes, private=private)]

    def outcome(self, request: OutcomeRequest) -> FleetOutcome:
        """Collect each home's committed plan, or else the one that it makes alone."""
        controllers = self.node_set.instances(HomeController)
        aggregators = self.node_set.instances(Aggregator)
        traffic = Traffic()
        for member in (*controllers, *self.batches, *aggregators):
            traffic.add(member.traffic)
        makers = {(each.name, each.instance): each for each in controllers}
        committed = plans_below(request.committed, aggregators)
        agreed = {
            plan.member: maker.schedules[plan.round].describe()
            for plan in committed
            if (maker := makers.get((plan.member, plan.instance)))
        }
        homes = {
            home.id: _outcome(home, controller, agreed.get(home.id), request)
            for home, controller in zip(self.homes, self.controllers, strict=True)
        }
        rounds = {(plan.member, plan.instance): plan.round for plan in committed}
        groups = [
            group
            for batch in self.batches
            for group in batch.outcomes(
                rounds.get((batch.name, batch.instance)), request.wholesale_per_kwh
            )
        ]
        return FleetOutcome(homes, groups, traffic, self.node_set.injected())


def _outcome(
    home: Home, controller: HomeController, agreed: HomePlan | None, request: OutcomeRequest
) -> HomeOutcome:
    response = controller.response
    planner = response.planner if response else Planner(home, request.horizon)
    program = planner.program
    baselines = {
        "no_control": schedule_of(program, program.uncontrolled),
        "price_only": schedule_of(program, planner.alone(request.wholesale_per_kwh)),
    }
    plan = agreed or baselines["price_only"].describe()
    held = controller.memory.committed
    own = {"name": home.name, "price_per_kwh": held.price_per_kwh if agreed and held else None}
    return HomeOutcome(
        HomeResult.model_validate({**dict(plan), **own}),
        agreed is not None,
        {name: (each.load_kw.copy(), each.own_cost) for name, each in baselines.items()},
    )
