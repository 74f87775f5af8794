"""The home's half of `threshold`: its jobs run when the posted price is low enough."""

from collections.abc import Sequence
from itertools import count, takewhile

import numpy as np

from home_node.home import Home
from home_node.policy_devices.jobs import Arrivals, Jobs
from home_node.responses.base import Answer, Offer
from home_node.responses.steering import SteeringResponse, lacking, steered
from protocol.common.arrays import Floats


class ThresholdResponse(SteeringResponse):
    """Each offer holds all the prices so far, so a missed one loses nothing."""

    @classmethod
    def misfit(cls, homes: Sequence[Home]) -> str | None:
        """It needs at least one negotiated `jobs` device."""
        return lacking(homes, Jobs, "threshold.toml")

    def respond(self, offer: Offer) -> Answer:
        """Run each job at the first price under its threshold, and declare the jobs if asked."""
        names = takewhile(offer.numbers.__contains__, (f"threshold_{n}" for n in count(1)))
        published = [offer.numbers[name] for name in names] or [0.0]
        devices, choices = steered(self.home, Jobs), {}
        for number, jobs in devices.items():
            thresholds = np.array(jobs.thresholds_per_kwh or published)
            served_in = jobs.arrivals.served_in(offer.price_per_kwh, thresholds)
            choices[number] = jobs.arrivals.chosen(served_in)
        schedule, other_kw = self.steer(offer, choices)
        if not offer.numbers.get("declare"):
            return Answer(schedule)
        arriving_kw = np.zeros((len(published), self.horizon.slots))
        for jobs in devices.values():
            self._declare(jobs.arrivals, arriving_kw)
        profiles = {f"arriving_{n}": row for n, row in enumerate(arriving_kw, start=1) if row.any()}
        return Answer(schedule, profiles={**profiles, "other_kw": other_kw})

    def _declare(self, arrivals: Arrivals, arriving_kw: Floats) -> None:
        """A job with more slots to go than there are levels counts once it comes within them."""
        levels, slots = arriving_kw.shape
        deadline = np.minimum(arrivals.deadline, levels)
        slot = np.minimum(arrivals.slot + arrivals.deadline - deadline, slots - 1)
        np.add.at(arriving_kw, (deadline - 1, slot), arrivals.energy_kwh / self.horizon.slot_hours)
