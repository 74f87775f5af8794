"""The home's half of OpTar: the best plan at the posted prices (Huang et al., eq. 3)."""

import numpy as np

from home_node.planning.planner import Planner
from home_node.planning.schedule import schedule_of
from home_node.policy_devices.day import on_day
from home_node.responses.averaging import AveragingResponse
from home_node.responses.base import Answer, Offer


class OptarResponse(AveragingResponse):
    def respond(self, offer: Offer) -> Answer:
        if "day" in offer.numbers:
            return self._live_a_day(offer)
        planner, price_per_kwh = self.planner, offer.price_per_kwh
        latest = planner.cheapest(price_per_kwh).values
        # A strictly concave home has one best answer to each price, which settles as prices do.
        is_smooth = all(device.kind == "elastic" for device in self.home.devices)
        answer = self.answer_with(latest, 1 if is_smooth else 2 / (offer.round + 1), offer)
        if not offer.numbers.get("regret") or self.average is None:
            return answer
        regret = planner.bill(self.average, price_per_kwh) - planner.bill(latest, price_per_kwh)
        return Answer(answer.schedule, {"regret": regret}, answer.profiles)

    def _live_a_day(self, offer: Offer) -> Answer:
        """In daily-adjustment mode the home draws its condition, and follows the tariff alone."""
        tariff, day = offer.price_per_kwh, int(abs(offer.numbers["day"]))
        seed = int(np.random.default_rng((*self._seed, day)).integers(2**53))
        today = on_day(self.home, self.horizon, tariff, np.zeros(len(tariff)), seed)
        if today is not self.home:
            self.planner = Planner(today, self.horizon)
        return Answer(schedule_of(self.planner.program, self.planner.alone(tariff)))
