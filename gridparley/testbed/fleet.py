"""The simulated homes of one process, and what they report to the testbed afterwards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gridparley.result import HomeResult
from gridparley.testbed.layout import Connection
from home_node.controller import HomeController, Memory
from home_node.home import Home
from home_node.planner import Planner
from home_node.responses.base import Response
from home_node.schedule import CommittedPlan, HomePlan, schedule_of
from protocol.arrays import Floats
from protocol.calendar import Horizon
from protocol.node import Node, Traffic
from protocol.shard import Shard
from protocol.topics import Topics
from utility_node.aggregator import Aggregator


def simulated_home(
    name: str,
    home_for: Callable[[Horizon], Home],
    topics: Topics,
    responses: Mapping[str, type[Response]],
    last_plan: CommittedPlan | None = None,
) -> HomeController:
    """The field's controller, on a home whose base load is known."""
    memory = Memory()
    memory.committed = last_plan
    return HomeController(name, topics, home_for, memory=memory, responses=responses)


@dataclass(frozen=True)
class Inquiry:
    """What the testbed asks its homes at the end. None of the answer crosses the broker."""

    negotiation: str
    horizon: Horizon
    wholesale_per_kwh: Floats
    rounds: Mapping[str, int]  # the committed round, for members whose commitment went astray


@dataclass(frozen=True)
class HomeOutcome:
    plan: HomeResult
    is_agreed: bool  # else the home plans alone
    baselines: dict[str, tuple[Floats, float]]  # load and own cost


@dataclass(frozen=True)
class FleetOutcome:
    homes: dict[str, HomeOutcome]
    traffic: Traffic


@dataclass(frozen=True)
class Fleet:
    homes: list[Home]
    controllers: list[HomeController]
    aggregators: list[Aggregator]
    connection: Connection

    def nodes(self) -> list[Node]:
        """One for each connection."""
        if self.connection is Connection.HOME:
            return list(self.controllers)
        private = [aggregator.group.topics.root for aggregator in self.aggregators]
        return [Shard([*self.aggregators, *self.controllers], private=private)]

    def outcome(self, inquiry: Inquiry) -> FleetOutcome:
        traffic = Traffic()
        for member in (*self.controllers, *self.aggregators):
            traffic.add(member.traffic)
        pairs = zip(self.homes, self.controllers, strict=True)
        return FleetOutcome(
            {home.id: _outcome(home, each, inquiry) for home, each in pairs}, traffic
        )


def _outcome(home: Home, controller: HomeController, inquiry: Inquiry) -> HomeOutcome:
    response = controller.response
    planner = response.planner if response else Planner(home, inquiry.horizon)
    program = planner.program
    baselines = {
        "no_control": schedule_of(program, program.uncontrolled),
        "price_only": schedule_of(program, planner.alone(inquiry.wholesale_per_kwh)),
    }
    agreed = _agreed_plan(controller, inquiry)
    plan = agreed or baselines["price_only"].describe()
    return HomeOutcome(
        HomeResult.model_validate({**dict(plan), "name": home.name}),
        agreed is not None,
        {name: (each.load_kw.copy(), each.own_cost) for name, each in baselines.items()},
    )


def _agreed_plan(controller: HomeController, inquiry: Inquiry) -> HomePlan | None:
    committed = controller.memory.committed
    if committed is not None and committed.negotiation == inquiry.negotiation:
        return committed.plan
    schedule = controller.schedules.get(inquiry.rounds.get(controller.name, 0))
    return schedule.describe() if schedule else None
