"""The home's half of OpTar: the best plan at the posted prices."""

from home_node.responses.averaging import AveragingResponse
from home_node.responses.base import Answer, Offer


class OptarResponse(AveragingResponse):
    def respond(self, offer: Offer) -> Answer:
        latest = self.planner.cheapest(offer.price_per_kwh).values
        return self.answer_with(latest, 2 / (offer.round + 1), offer)
