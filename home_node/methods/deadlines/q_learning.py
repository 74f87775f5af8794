"""Q-learning for several deadline appliances, from sample days (Liang, eqs. 4.10 to 4.13)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.deadlines.appliance import DeadlineAppliance, next_state
from home_node.methods.deadlines.joint_policy import (
    TOO_LARGE,
    JointPolicy,
    all_states,
    is_feasible,
    start_index,
    state_shape,
)
from protocol.common.argument_checks import counts, numbers, refuse_above
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from protocol.load_price import LoadPrice

MAX_Q_FACTORS = 10_000_000
_BATCHES = 200
_HARMONIC = 2.0  # a of the step a / (a + k - 1)


def q_learning(
    appliances: Sequence[DeadlineAppliance],
    tariff: LoadPrice,
    periods_left: ArrayLike,
    arrivals: ArrayLike,
    rng: np.random.Generator,
    *,
    trace_decay: float = 0.3,
) -> JointPolicy:
    """Return the policy that Q-learning finds in one pass over sample days.

    The appliances' chances enter only through the discomfort of eq. 4.3. It explores by the
    Boltzmann distribution, whose temperature falls as the days run out.

    Args:
        appliances: The appliances that share the tariff.
        tariff: The price as a function of the total load. Its periods are the day.
        periods_left: The state in which each appliance starts every day, where 0 is idle.
        arrivals: The delay of the demand that comes after each [day, period, appliance], in
            periods, or 0 for none. Demands may be correlated.
        rng: The source of the random draws.
        trace_decay: The λ of TD(λ), from 0 to 1.
    """
    learner = _Learner(appliances, tariff)
    start = start_index(periods_left, learner.shape)
    days = _checked_arrivals(arrivals, tariff.periods, learner.shape)
    trace_decay = float(numbers("trace_decay", trace_decay, (), least=0, most=1))
    batches = np.array_split(days, min(_BATCHES, len(days)))
    for done, batch in enumerate(batches):
        heat = 1 - done / len(batches)
        learner.learn(learner.walk(start, batch, heat, rng), trace_decay)
    return learner.policy()


def _checked_arrivals(arrivals: ArrayLike, periods: int, shape: tuple[int, ...]) -> Ints:
    days = counts("arrivals", arrivals)
    if days.shape[1:] != (periods, len(shape)) or len(days) == 0:
        raise InputError(f"arrivals has shape {days.shape}: give (days, {periods}, {len(shape)}).")
    if (days >= shape).any():
        raise InputError("arrivals holds a delay longer than its appliance allows: shorten it.")
    return days


class _Learner:
    """Q-factors, each held as its known one-period cost plus a learnt value to go.

    What follows a decision depends only on which demands still wait, so all decisions that leave
    the same ones share one estimate.
    """

    def __init__(self, appliances: Sequence[DeadlineAppliance], tariff: LoadPrice) -> None:
        self.shape = state_shape(appliances, tariff.periods)
        size = tariff.periods * math.prod(self.shape) * 2 ** len(appliances)
        refuse_above(MAX_Q_FACTORS, size, "Q-factors (periods × states × decisions)", TOO_LARGE)
        self.states = all_states(self.shape)
        self.run_sets = np.array(list(itertools.product([True, False], repeat=len(appliances))))
        waits = (self.states[:, None] > 0) & ~self.run_sets
        self.left_waiting = self._index(np.where(waits, self.states[:, None] - 1, 0))
        load_kwh = self.run_sets @ np.array([appliance.energy_kwh for appliance in appliances])
        self.cost = np.stack(
            [
                tariff.bill(period, load_kwh) + waits @ [a.wait_cost[period] for a in appliances]
                for period in range(tariff.periods)
            ]
        )
        self.temperature = float(np.ptp(self.cost, axis=2).mean()) or 1.0
        self.cost[:, ~is_feasible(self.states[:, None], self.run_sets)] = np.inf
        self.to_go = np.zeros(self.cost.shape[:2])
        self.visits = np.zeros(self.cost.shape[:2])

    def walk(
        self, start: int, days: Ints, heat: float, rng: np.random.Generator
    ) -> list[tuple[Ints, Ints]]:
        """Each period's states and decisions (eq. 4.10, with exploration) on a batch of days."""
        state = np.full(len(days), start)
        path = []
        for period in range(len(self.cost)):
            factors = self._factors(period, state)
            # The least of Q less Gumbel noise is a draw from Boltzmann's distribution.
            noise = heat * self.temperature * rng.gumbel(size=factors.shape)
            action = (factors - noise).argmin(axis=1)
            path.append((state, action))
            following = next_state(self.states[state], self.run_sets[action], days[:, period])
            state = self._index(following)
        return path

    def learn(self, path: list[tuple[Ints, Ints]], trace_decay: float) -> None:
        """Eqs. 4.11 to 4.13, last period first. A trace stops at a decision made to explore."""
        observed = np.zeros(len(path[0][0]))
        for period, (state, action) in reversed(list(enumerate(path))):
            left = self.left_waiting[state, action]
            self._average_in(period, left, observed)
            factors = self._factors(period, state)
            difference = observed - self.to_go[period, left]
            greedy = action == factors.argmin(axis=1)
            observed = factors.min(axis=1) + trace_decay * greedy * difference

    def policy(self) -> JointPolicy:
        """Greedy among the decisions with an estimate; where there is none, everything runs."""
        runs = np.empty((len(self.cost), *self.states.shape), dtype=np.bool_)
        for period, visits in enumerate(self.visits):
            factors = self._factors(period, np.arange(len(self.states)))
            factors[visits[self.left_waiting] == 0] = np.inf
            known = np.isfinite(factors).any(axis=1, keepdims=True)
            runs[period] = np.where(known, self.run_sets[factors.argmin(axis=1)], self.states > 0)
        return JointPolicy(runs.reshape(len(runs), *self.shape, -1))

    def _factors(self, period: int, state: Ints) -> Floats:
        to_go = self.to_go[period, self.left_waiting[state]]
        return np.asarray(self.cost[period, state] + to_go)

    def _average_in(self, period: int, left: Ints, observed: Floats) -> None:
        """Eq. 4.12, where k counts the visits to each estimate."""
        seen, position, times = np.unique(left, return_inverse=True, return_counts=True)
        step = _HARMONIC * times / (_HARMONIC * times + self.visits[period, seen])
        mean = np.bincount(position, observed) / times
        self.to_go[period, seen] += step * (mean - self.to_go[period, seen])
        self.visits[period, seen] += times

    def _index(self, states: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(states, -1, 0)), self.shape))
