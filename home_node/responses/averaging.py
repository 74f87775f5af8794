"""What responses share whose plan is a running average of their answers."""

from home_node.responses.base import Answer, Offer, Response
from protocol.common.arrays import Floats


class AveragingResponse(Response):
    """Linear devices jump from slot to slot at each price; only the average settles."""

    average: Floats | None = None

    def answer_with(self, latest: Floats, weight: float, offer: Offer) -> Answer:
        """Move the average towards the latest answer, and offer a real plan near it."""
        planner = self.planner
        average = (
            latest if self.average is None else self.average + weight * (latest - self.average)
        )
        self.average = average = planner.program.completed(average)
        schedule = self.schedule(average, offer.price_per_kwh)
        profiles = {
            "latest_kw": planner.load_kw(latest) - schedule.load_kw,
            "relaxed_kw": planner.load_kw(average) - schedule.load_kw,
        }
        return Answer(schedule, profiles={key: kw for key, kw in profiles.items() if kw.any()})
