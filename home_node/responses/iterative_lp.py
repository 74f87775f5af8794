"""The home's half of the iterative LP: a step towards the best plan of a linearised utility."""

from home_node.responses.averaging import AveragingResponse
from home_node.responses.base import Answer, Offer


class IterativeLpResponse(AveragingResponse):
    def respond(self, offer: Offer) -> Answer:
        if self.average is None:
            latest = self.planner.cheapest(offer.price_per_kwh).values
        else:
            latest = self.planner.cheapest_linearised(offer.price_per_kwh, self.average)
        return self.answer_with(latest, min(max(offer.numbers.get("step", 1), 0), 1), offer)
