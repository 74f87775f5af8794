"""Policies over the joint state of several deadline appliances, and their exact cost (eq. 4.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.deadlines.appliance import DeadlineAppliance, next_state
from protocol.common.argument_checks import check_period, counts, refuse_above
from protocol.common.arrays import Bools, Floats, Ints
from protocol.common.errors import InputError
from protocol.load_price import LoadPrice

MAX_TABLE_ENTRIES = 100_000_000  # periods * states * appliances, a byte each
TOO_LARGE = "use fewer appliances, shorter delays or the decentralized heuristic"


@dataclass(frozen=True)
class JointPolicy:
    """A table of which appliances run, for each period and joint state.

    Attributes:
        runs: Whether to run, by [period, each appliance's periods left, appliance].
    """

    runs: Bools

    def decide(self, period: int, periods_left: ArrayLike) -> Bools:
        """Return whether each appliance runs in one period.

        Args:
            period: The period, counted from 0.
            periods_left: The state of each appliance, where 0 is idle.
        """
        check_period(period, len(self.runs))
        state = _checked_state(periods_left, self.runs.shape[1:-1])
        return np.array(self.runs[period][state])

    def play(self, delays: Ints) -> Bools:
        """Return what runs over one day, by [period, appliance].

        Args:
            delays: The periods left of the demand that comes at the start of each [period,
                appliance], or 0 for none.
        """
        runs = np.zeros(delays.shape, dtype=np.bool_)
        state = delays[0]
        for period in range(len(delays)):
            if period:
                state = next_state(state, runs[period - 1], delays[period])
            runs[period] = self.decide(period, state)
        return runs


@dataclass(frozen=True)
class ExpectedCost:
    """The means over all days that a policy may meet.

    Attributes:
        bill: The mean price of the day's energy, in money.
        discomfort: The mean cost of waiting and of lost arrivals, in money.
        load_kwh: The mean load of each period, in kWh.
    """

    bill: float
    discomfort: float
    load_kwh: Floats

    @property
    def disutility(self) -> float:
        """The bill plus the discomfort, in money."""
        return self.bill + self.discomfort


def state_shape(appliances: Sequence[DeadlineAppliance], periods: int) -> tuple[int, ...]:
    """Return the number of states of each appliance, which is the shape of a table of joint states.

    Raises InputError if an appliance does not cover the day, or if the table would be too large.

    Args:
        appliances: The appliances that share the tariff.
        periods: The number of periods in the day.
    """
    if not appliances:
        raise InputError("There are no appliances: give at least one.")
    for number, appliance in enumerate(appliances, start=1):
        if appliance.periods < periods:
            raise InputError(
                f"Appliance {number} covers {appliance.periods} of {periods} periods: "
                f"give it {periods + 1} arrival chances."
            )
    shape = tuple(appliance.max_delay + 1 for appliance in appliances)
    entries = periods * math.prod(shape) * len(shape)
    refuse_above(MAX_TABLE_ENTRIES, entries, "entries (periods × states × appliances)", TOO_LARGE)
    return shape


def all_states(shape: tuple[int, ...]) -> Ints:
    """Return every joint state, one in each row, in the order of a flattened table.

    Args:
        shape: The number of states of each appliance, as `state_shape` returns it.
    """
    return np.indices(shape).reshape(len(shape), -1).T


def start_index(periods_left: ArrayLike, shape: tuple[int, ...]) -> int:
    """Return the row of `all_states` that holds a given joint state.

    Args:
        periods_left: The state of each appliance, where 0 is idle.
        shape: The number of states of each appliance, as `state_shape` returns it.
    """
    return int(np.ravel_multi_index(_checked_state(periods_left, shape), shape))


def no_control(appliances: Sequence[DeadlineAppliance], periods: int) -> JointPolicy:
    """Return the policy that runs every demand as soon as it arrives.

    Args:
        appliances: The appliances that share the tariff.
        periods: The number of periods in the day.
    """
    shape = state_shape(appliances, periods)
    return JointPolicy(
        np.broadcast_to(all_states(shape).reshape(*shape, -1) > 0, (periods, *shape, len(shape)))
    )


def evaluate(
    policy: JointPolicy,
    appliances: Sequence[DeadlineAppliance],
    tariff: LoadPrice,
    periods_left: ArrayLike,
) -> ExpectedCost:
    """Return a policy's exact mean cost and load over the tariff's periods.

    This is policy evaluation without sampling: the distribution of the joint state is carried
    forward from period to period.

    Args:
        policy: The policy to follow.
        appliances: The appliances that share the tariff.
        tariff: The price as a function of the total load. Its periods are the day.
        periods_left: The state of each appliance in the first period, where 0 is idle.
    """
    shape = state_shape(appliances, tariff.periods)
    if policy.runs.shape[1:] != (*shape, len(shape)) or len(policy.runs) < tariff.periods:
        raise InputError("The policy is for other appliances or fewer periods: solve for these.")
    states = all_states(shape)
    energy_kwh = np.array([appliance.energy_kwh for appliance in appliances])
    chance: Floats = np.zeros(len(states))
    chance[start_index(periods_left, shape)] = 1
    bill = discomfort = 0.0
    load_kwh = np.zeros(tariff.periods)
    for period in range(tariff.periods):
        runs = policy.runs[period].reshape(states.shape)
        if not is_feasible(states, runs).all():
            raise InputError(f"In period {period} the policy runs idle or misses a deadline.")
        waits = (states > 0) & ~runs
        load = runs @ energy_kwh
        load_kwh[period] = chance @ load
        bill += float(chance @ tariff.bill(period, load))
        discomfort += chance @ (waits @ [appliance.wait_cost[period] for appliance in appliances])
        after = np.ravel_multi_index(tuple(np.where(waits, states - 1, 0).T), shape)
        chance = np.bincount(after, chance, len(states)).astype(np.float64)
        _add_arrivals(chance.reshape(shape), appliances, period)
    return ExpectedCost(float(bill), float(discomfort), load_kwh)


def is_feasible(periods_left: Ints, runs: Bools) -> Bools:
    """Return whether no idle appliance runs and every appliance that is due does (eq. 4.2).

    Args:
        periods_left: The states, with the appliances along the last axis.
        runs: Whether each runs, along the same axis.
    """
    return np.asarray(np.where(runs, periods_left > 0, periods_left != 1).all(axis=-1))


def _add_arrivals(chance: Floats, appliances: Sequence[DeadlineAppliance], period: int) -> None:
    """In place: spread the chance of each appliance being free over its next states."""
    for axis, appliance in enumerate(appliances):
        by_state = np.moveaxis(chance, axis, 0)
        arriving = np.multiply.outer(appliance.next_state_chance[period], by_state[0])
        by_state[0] = 0
        by_state += arriving


def _checked_state(periods_left: ArrayLike, shape: tuple[int, ...]) -> tuple[int, ...]:
    state = counts("periods_left", periods_left, (len(shape),))
    if (state >= shape).any():
        longest = [size - 1 for size in shape]
        raise InputError(f"periods_left is {state.tolist()}: give at most the delays {longest}.")
    return tuple(state.tolist())
