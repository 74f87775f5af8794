"""One appliance with random demands and deadlines, and its own small programme (Liang, chapter 4).

Its state is the number of periods left: 0 is idle and 1 must run. An appliance that is idle or has
just run takes the next arrival; one that waits loses it. Periods count from 0, and nothing is owed
after the last.
"""

import numpy as np
from numpy.typing import ArrayLike

from protocol.common.argument_checks import check_period, counts, distribution, numbers, series
from protocol.common.arrays import Bools, Floats, Ints
from protocol.common.errors import InputError

_TIE = 1e-12  # relative; rounding must not turn a tie into a wait


class DeadlineAppliance:
    """An appliance with random demands and deadlines, over a day of T periods (section 4.2).

    Args:
        energy_kwh: The energy ψ of one run, in kWh. All of it is used in one period.
        arrival_chance: The chance λ of a new demand at the start of each period and after the last,
            so T + 1 values.
        delay_chance: The chance μ that a new demand has 1 to L periods left; one row, or one for
            each arrival chance.
        deferral_cost: The cost φ of each period of waiting, in money; one number, or T.
        lost_arrival_cost: The cost π of a demand that finds another waiting, in money; one number,
            or T + 1.
    """

    def __init__(
        self,
        *,
        energy_kwh: float,
        arrival_chance: ArrayLike,
        delay_chance: ArrayLike,
        deferral_cost: ArrayLike,
        lost_arrival_cost: ArrayLike,
    ) -> None:
        self.energy_kwh = float(numbers("energy_kwh", energy_kwh, (), least=0))
        arrival = series("arrival_chance", arrival_chance, least=0, most=1)
        self.periods = len(arrival) - 1
        if self.periods == 0:
            raise InputError("arrival_chance needs a value for each period and one after the last.")
        self.max_delay = int(np.atleast_1d(numbers("delay_chance", delay_chance)).shape[-1])
        delay = distribution("delay_chance", delay_chance, (len(arrival), self.max_delay))
        self.deferral_cost = numbers("deferral_cost", deferral_cost, (self.periods,), least=0)
        self.lost_cost = numbers("lost_arrival_cost", lost_arrival_cost, arrival.shape, least=0)
        # Eq. 4.3: the expected discomfort of waiting through each period.
        self.wait_cost: Floats = self.deferral_cost + self.lost_cost[1:] * arrival[1:]
        # Row t: the chance of each state after period t, for an appliance left free in it.
        coming = arrival[1:, None]
        self.next_state_chance: Floats = np.hstack([1 - coming, coming * delay[1:]])

    def checked_state(self, periods_left: ArrayLike) -> Ints:
        """Return states as whole numbers, or raise InputError if this appliance cannot be in one.

        Args:
            periods_left: One state or several, each from 0 (idle) to the longest delay.
        """
        return counts("periods_left", periods_left, most=self.max_delay)

    def draw_arrivals(self, days: int, rng: np.random.Generator) -> Ints:
        """Return the delay of the demand that arrives after each [day, period], or 0 for none.

        Args:
            days: How many days to draw.
            rng: The source of the random draws.
        """
        bounds = np.cumsum(self.next_state_chance, axis=1)[:, :-1]
        drawn: Ints = (rng.random((days, self.periods, 1)) >= bounds).sum(axis=2)
        return drawn


def next_state(periods_left: Ints, runs: Bools, arrival: Ints) -> Ints:
    """Return the periods left in the next period: the transition H of section 4.2.

    Args:
        periods_left: The state of each appliance now, where 0 is idle.
        runs: Whether each runs now.
        arrival: The delay of each one's new demand in periods, or 0 for none.
    """
    return np.where(runs | (periods_left == 0), arrival, periods_left - 1)


def best_response(
    appliance: DeadlineAppliance, price_per_kwh: Floats, period: int = 0
) -> tuple[Bools, Floats]:
    """Solve one appliance's dynamic programme at given prices (eqs. 4.4 to 4.6). A tie runs.

    Args:
        appliance: The appliance's energy, chances and costs.
        price_per_kwh: The prices per kWh from `period` on, along the last axis. Leading axes are
            separate problems, and come last in both results.
        period: The first period, counted from 0.

    Returns:
        Whether to run, by [periods from now, state], and the expected cost to go J in money, by
        state.
    """
    check_period(period, appliance.periods)
    ahead = price_per_kwh.shape[-1]
    if period + ahead > appliance.periods:
        raise InputError(
            f"The prices cover {period + ahead} periods and the appliance {appliance.periods}: "
            f"give it {period + ahead + 1} arrival chances."
        )
    batch = price_per_kwh.shape[:-1]
    run_costs = appliance.energy_kwh * price_per_kwh.reshape(-1, ahead).T
    tie = _TIE * np.abs(run_costs).max(axis=0)
    value = np.zeros((appliance.max_delay + 1, run_costs.shape[1]))
    runs = np.zeros((ahead, *value.shape), dtype=np.bool_)
    runs[:, 1] = True
    for step in reversed(range(ahead)):
        free = appliance.next_state_chance[period + step] @ value
        running = run_costs[step] + free
        waiting = appliance.wait_cost[period + step] + value[1:-1]
        runs[step, 2:] = running - tie <= waiting
        value[0], value[1], value[2:] = free, running, np.minimum(running, waiting)
    return runs.reshape(ahead, len(value), *batch), value.reshape(len(value), *batch)


def expected_load(
    appliance: DeadlineAppliance, runs: Bools, periods_left: Ints, period: int = 0
) -> Floats:
    """Return the mean kWh of each period from now on, if a policy is followed.

    Args:
        appliance: The appliance's energy, chances and costs.
        runs: The policy, as `best_response` returns it.
        periods_left: The state now; one, or one for each of the policy's separate problems.
        period: The period now, counted from 0.
    """
    ahead, states, *batch = runs.shape
    runs = runs.reshape(ahead, states, -1)
    start = np.broadcast_to(periods_left, batch).ravel()
    chance = (np.arange(states)[:, None] == start).astype(np.float64)
    run_chance = np.empty((ahead, len(start)))
    for step in range(ahead):
        running = chance * runs[step]
        run_chance[step] = running.sum(axis=0)
        waiting = (chance - running)[2:]
        free = chance[0] + run_chance[step]
        chance = appliance.next_state_chance[period + step][:, None] * free
        chance[1:-1] += waiting
    return appliance.energy_kwh * run_chance.T.reshape(*batch, ahead)
