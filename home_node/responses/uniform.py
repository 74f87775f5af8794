"""A home that faces one price all day."""

from home_node.planning.schedule import schedule_of
from home_node.responses.base import Answer, Offer, Response


class UniformResponse(Response):
    """Follows the price and heeds nobody."""

    def respond(self, offer: Offer) -> Answer:
        """The cheapest real plan, with ties going to the earliest slot."""
        return Answer(schedule_of(self.planner.program, self.planner.alone(offer.price_per_kwh)))
