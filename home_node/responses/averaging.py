"""The home's halves of `optar` and `iterative-lp`, whose plans are running averages of answers."""

import numpy as np

from home_node.planning.planner import Planner
from home_node.planning.schedule import schedule_of
from home_node.policy_devices.day import on_day
from home_node.responses.base import Answer, Offer, Response
from protocol import signals
from protocol.common.arrays import Floats


class AveragingResponse(Response):
    """Keeps the `average`. Linear devices jump from slot to slot at each price, and only that
    settles.
    """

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
            signals.LATEST_KW: planner.load_kw(latest) - schedule.load_kw,
            signals.RELAXED_KW: planner.load_kw(average) - schedule.load_kw,
        }
        return Answer(schedule, profiles={key: kw for key, kw in profiles.items() if kw.any()})


class OptarResponse(AveragingResponse):
    """The best plan at the posted prices (Huang et al., eq. 3)."""

    def respond(self, offer: Offer) -> Answer:
        """Average in the cheapest plan or, in daily adjustment, live one day at the tariff."""
        if signals.DAY in offer.numbers:
            return self._live_a_day(offer)
        planner, price_per_kwh = self.planner, offer.price_per_kwh
        latest = planner.cheapest(price_per_kwh).values
        # A strictly concave home has one best answer to each price, which settles as prices do.
        is_smooth = all(device.kind == "elastic" for device in self.home.devices)
        answer = self.answer_with(latest, 1 if is_smooth else 2 / (offer.round + 1), offer)
        if not offer.numbers.get(signals.REGRET) or self.average is None:
            return answer
        regret = planner.bill(self.average, price_per_kwh) - planner.bill(latest, price_per_kwh)
        return Answer(answer.schedule, {signals.REGRET: regret}, answer.profiles)

    def _live_a_day(self, offer: Offer) -> Answer:
        """In daily-adjustment mode the home draws its condition, and follows the tariff alone."""
        tariff, day = offer.price_per_kwh, int(abs(offer.numbers[signals.DAY]))
        seed = int(np.random.default_rng((*self._seed, day)).integers(2**53))
        today = on_day(self.home, self.horizon, tariff, np.zeros(len(tariff)), seed)
        if today is not self.home:
            self.planner = Planner(today, self.horizon)
        return Answer(schedule_of(self.planner.program, self.planner.alone(tariff)))


class IterativeLpResponse(AveragingResponse):
    """A step towards the best plan of a linearised utility (Kanakakis et al.)."""

    def respond(self, offer: Offer) -> Answer:
        """Solve the linear program at the average, and move by the signalled step."""
        if self.average is None:
            latest = self.planner.cheapest(offer.price_per_kwh).values
        else:
            latest = self.planner.cheapest_linearised(offer.price_per_kwh, self.average)
        return self.answer_with(latest, min(max(offer.numbers.get(signals.STEP, 1), 0), 1), offer)
