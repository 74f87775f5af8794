"""One day's demands on a deadline appliance, as they came, and every way to meet them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from home_node.methods.deadlines.appliance import DeadlineAppliance
from protocol.common.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Options:
    """Each demand paired with each period in which it may run, by arrival and then by that period.

    Attributes:
        arrival: The period in which the demand arrives, counted from 0.
        run: The period in which it runs. It is the number of periods for a demand that still waits
            at the end.
        next: The period of the first arrival that finds the appliance free again, or the number of
            periods if there is none.
        cost: The cost of the wait and of the arrivals that it loses, in money.
    """

    arrival: Ints
    run: Ints
    next: Ints
    cost: Floats


@dataclass(frozen=True)
class Demands:
    """The demands on one appliance over one day, as they came.

    Attributes:
        appliance: The appliance's energy, chances and costs.
        delays: The periods left of the demand that comes at the start of each period, or 0 for
            none.
    """

    appliance: DeadlineAppliance
    delays: Ints

    @cached_property
    def options(self) -> Options:
        """Every way to meet each demand, with its cost."""
        appliance, periods = self.appliance, len(self.delays)
        arrivals = np.flatnonzero(self.delays)
        choices = np.minimum(self.delays[arrivals], periods + 1 - arrivals)
        arrival = np.repeat(arrivals, choices)
        run = arrival + np.arange(len(arrival)) - np.searchsorted(arrival, arrival)
        # Whether a demand comes after the day is not seen, so eq. 4.3's mean stands for it.
        losses = appliance.deferral_cost[:-1] + appliance.lost_cost[1:-1] * (self.delays[1:] > 0)
        waited = np.cumsum([0, *losses, appliance.wait_cost[-1]])
        following = np.append(arrivals, periods)[np.searchsorted(arrivals, run, side="right")]
        return Options(arrival, run, following, waited[run] - waited[arrival])

    def chosen(self, runs: Bools) -> Floats:
        """Return 1 for each of the `options` that a day's runs take, and 0 for the others.

        Args:
            runs: Whether the appliance runs in each period.
        """
        options, periods = self.options, len(self.delays)
        taken = np.zeros(len(options.run))
        ends = np.append(np.flatnonzero(runs), periods)
        arrival = int(options.arrival.min(initial=periods))
        while arrival < periods:
            run = ends[np.searchsorted(ends, arrival)]
            option = np.searchsorted(options.arrival, arrival) + run - arrival
            taken[option], arrival = 1, options.next[option]
        return taken
