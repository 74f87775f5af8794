"""A home that follows a posted tariff, and heeds nobody."""

from home_node.planning.planner import Planner
from home_node.planning.schedule import HomeSchedule, schedule_of
from home_node.responses.base import Answer, Offer, Response
from protocol import signals


class TariffResponse(Response):
    """Takes its cheapest plan at the posted prices."""

    def respond(self, offer: Offer) -> Answer:
        """The cheapest real plan, with ties going to the earliest slot."""
        return Answer(schedule_of(self.planner.program, self.planner.alone(offer.price_per_kwh)))


class CapacityChargeResponse(Response):
    """Takes its cheapest plan under the posted prices and the charge on its peak."""

    def respond(self, offer: Offer) -> Answer:
        """The charge only moves money between the home and the utility, so it is no own cost."""
        home, horizon = self.home, self.horizon
        cost_per_kw = home.peak_cost_per_kw + max(offer.numbers.get(signals.PEAK_COST, 0), 0)
        charged = home.model_copy(update={"peak_cost_per_kw": cost_per_kw})
        planner = Planner(charged, horizon)
        plan = schedule_of(planner.program, planner.alone(offer.price_per_kwh))
        paid, due = (
            terms.retail_cost(plan.load_kw, horizon, offer.price_per_kwh)
            for terms in (charged, home)
        )
        own_cost = plan.own_cost - paid + due
        own = {"own_cost": own_cost}
        return Answer(
            HomeSchedule(plan.load_kw, own_cost, lambda: plan.describe().model_copy(update=own))
        )
