"""The home's half of `threshold`: its jobs run when the posted price is low enough."""

from collections.abc import Sequence
from itertools import count, takewhile

import numpy as np

from home_node.home import Home
from home_node.policy_devices.jobs import Arrivals, Jobs
from home_node.responses.base import Answer, Offer
from home_node.responses.steering import DeadlineJob, SteeringResponse, lacking, steered
from protocol.common.arrays import Floats


class ThresholdResponse(SteeringResponse):
    """Each offer holds all the prices so far, so a missed one loses nothing."""

    @classmethod
    def misfit(cls, homes: Sequence[Home]) -> str | None:
        """It needs a car, an appliance or a negotiated `jobs` device."""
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
        starts = {
            number: _arrivals(jobs).served_in(offer.price_per_kwh, np.array(published)).tolist()
            for number, jobs in self.jobs.items()
        }
        schedule, other_kw = self.steer(offer, choices, starts)
        if not offer.numbers.get("declare"):
            return Answer(schedule)
        arriving_kw = np.zeros((len(published), self.horizon.slots))
        for jobs in devices.values():
            self._declare(jobs.arrivals, arriving_kw)
        for own in self.jobs.values():
            self._declare(_arrivals(_by_slot(own), self.horizon.slot_hours), arriving_kw)
        profiles = {f"arriving_{n}": row for n, row in enumerate(arriving_kw, start=1) if row.any()}
        return Answer(schedule, profiles={**profiles, "other_kw": other_kw})

    def _declare(self, arrivals: Arrivals, arriving_kw: Floats) -> None:
        """A job with more slots to go than there are levels counts once it comes within them."""
        levels, slots = arriving_kw.shape
        deadline = np.minimum(arrivals.deadline, levels)
        slot = np.minimum(arrivals.slot + arrivals.deadline - deadline, slots - 1)
        np.add.at(arriving_kw, (deadline - 1, slot), arrivals.energy_kwh / self.horizon.slot_hours)


def _arrivals(jobs: Sequence[DeadlineJob], slot_hours: float = 1) -> Arrivals:
    earliest, latest = np.array([(job.earliest, job.latest) for job in jobs]).T
    energy_kwh = slot_hours * np.array([job.power_kw.sum() for job in jobs])
    return Arrivals(earliest, latest - earliest + 1, energy_kwh, latest - earliest + 1)


def _by_slot(jobs: Sequence[DeadlineJob]) -> list[DeadlineJob]:
    """The utility's model knows only jobs of one slot, so a longer run is declared as several."""
    return [
        DeadlineJob(job.earliest + step, job.latest + step, job.power_kw[step : step + 1])
        for job in jobs
        for step in range(len(job.power_kw))
    ]
