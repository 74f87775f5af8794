"""A round with no solving, through the real nodes: each home answers with its base load."""

from statistics import median

import gridparley
from gridparley.mechanism import _Guarded
from gridparley.runtime.links import collect_garbage_seldom
from home_node.planning.schedule import schedule_of

ROUNDS = 6


class SamePrice(gridparley.PricingRule):
    certifies, converged_on = False, "the rounds are done"

    def first(self):
        return gridparley.Quote(self.supply.price_per_kwh)

    def next(self, totals, standing):
        return self.first() if totals.round < ROUNDS else None


class SamePlan(gridparley.Response):
    def __init__(self, home, horizon, seed):
        super().__init__(home, horizon, seed)
        self.plan = schedule_of(self.planner.program, self.planner.fallback)

    def respond(self, offer):
        return gridparley.Answer(self.plan)


def round_seconds(homes, connection, broker):
    """The median of the rounds after the first."""
    collect_garbage_seldom()  # as the command line does
    tables = {
        "horizon": {"start": "2025-04-09T12:00:00"},
        "supply": {"synthetic_prices": True},
        "population": {"count": homes},
    }
    result = gridparley.run(
        gridparley.build_scenario(tables),
        mechanism=_Guarded("empty", SamePrice, SamePlan),  # taken as built in: no plugin checks
        broker=broker,
        connection=connection,
    )
    assert all(each.answered == homes for each in result.history)
    assert not result.repeated_requests, "the broker dropped replies"
    return median(each.seconds for each in result.history[1:])
