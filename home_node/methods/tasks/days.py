"""The random days of a task home, and a policy's cost over them (Liang, sections 3.2 and 3.4)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.tasks.home import Decision, HomeState, TaskHome
from protocol.common.argument_checks import counts, distribution, numbers, series
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError


class TaskPolicy(Protocol):
    """Anything that decides for a task home, period by period."""

    def decide(self, period: int, state: HomeState) -> Decision:
        """Return what to serve and what to draw from the battery in one period.

        Args:
            period: The period, counted from 0.
            state: The queue, the battery's level and the price shift, for each sample.
        """


@dataclass(frozen=True)
class SampleDays:
    """Sample paths of the random information I_t. They may be correlated in any way.

    A period's price shift is known before its decision. Its arrivals and its generation come after
    the decision.

    Attributes:
        arrivals: The number of new demands, by [day, period, task, periods left].
        generation_kwh: The energy that is generated, in kWh, by [day, period].
        price_shift_per_kwh: The amount per kWh that is added to the tariff, by [day, period].
    """

    arrivals: Ints
    generation_kwh: Floats
    price_shift_per_kwh: Floats

    def __len__(self) -> int:
        return len(self.arrivals)

    def __getitem__(self, days: slice | Ints) -> "SampleDays":
        return SampleDays(
            self.arrivals[days], self.generation_kwh[days], self.price_shift_per_kwh[days]
        )

    def checked(self, home: TaskHome) -> "SampleDays":
        """Return these days as full arrays, or raise InputError if they do not fit the home.

        Args:
            home: The home's tasks, tariffs, costs and battery.
        """
        arrivals = counts("arrivals", self.arrivals)
        if arrivals.shape[1:] != (home.periods, *home.shape) or len(arrivals) == 0:
            raise InputError(
                f"arrivals has shape {arrivals.shape}: "
                f"give one or more days, each of shape {(home.periods, *home.shape)}."
            )
        return SampleDays(
            arrivals,
            numbers("generation_kwh", self.generation_kwh, arrivals.shape[:2], least=0),
            numbers("price_shift_per_kwh", self.price_shift_per_kwh, arrivals.shape[:2]),
        )


class Outlook:
    """The known distributions of a home's days, independent between periods and between tasks.

    Args:
        home: The home's tasks, tariffs, costs and battery.
        arrival_chance: The chance of a new demand, by [period, task, periods left]. A task gets at
            most one demand in a period.
        generation_kwh: The amounts that may be generated in a period, in kWh.
        generation_chance: The chance of each amount; one row, or one for each period.
        price_shift_per_kwh: The amounts per kWh that may be added to a period's tariff.
        price_shift_chance: The chance of each shift; one row, or one for each period.
    """

    def __init__(
        self,
        home: TaskHome,
        arrival_chance: ArrayLike,
        *,
        generation_kwh: ArrayLike = (0,),
        generation_chance: ArrayLike = 1,
        price_shift_per_kwh: ArrayLike = (0,),
        price_shift_chance: ArrayLike = 1,
    ) -> None:
        periods = home.periods
        self.arrival_chance = numbers(
            "arrival_chance", arrival_chance, (periods, *home.shape), least=0
        )
        if (self.arrival_chance.sum(axis=2) > 1 + 1e-9).any():
            raise InputError("A task's arrival chances in a period must add up to at most 1.")
        self.generation_kwh = series("generation_kwh", generation_kwh, least=0)
        self.generation_chance = distribution(
            "generation_chance", generation_chance, (periods, len(self.generation_kwh))
        )
        self.price_shift_per_kwh = series("price_shift_per_kwh", price_shift_per_kwh)
        self.price_shift_chance = distribution(
            "price_shift_chance", price_shift_chance, (periods, len(self.price_shift_per_kwh))
        )

    def draw(self, days: int, rng: np.random.Generator) -> SampleDays:
        """Return sample days that are drawn from these distributions.

        Args:
            days: How many days to draw.
            rng: The source of the random draws.
        """
        delay = _draw(self.arrival_chance, days, rng)  # past the last means no arrival
        arrivals = delay[..., None] == np.arange(self.arrival_chance.shape[2])
        return SampleDays(
            arrivals.astype(np.int64),
            self.generation_kwh[_draw(self.generation_chance[:, :-1], days, rng)],
            self.price_shift_per_kwh[_draw(self.price_shift_chance[:, :-1], days, rng)],
        )


@dataclass(frozen=True)
class DayCosts:
    """What a policy brought about on each sample day. Each array is by [day, period].

    Attributes:
        bill: The price of the energy that was bought, in money.
        discomfort: The cost of waiting, of missed deadlines and of lost arrivals, in money.
        bought_kwh: The energy that is bought, in kWh. A negative amount is sold.
    """

    bill: Floats
    discomfort: Floats
    bought_kwh: Floats

    @property
    def disutility(self) -> Floats:
        """Each day's bill plus its discomfort, in money (eq. 3.7)."""
        return np.asarray((self.bill + self.discomfort).sum(axis=1))


def simulate(home: TaskHome, policy: TaskPolicy, start: HomeState, days: SampleDays) -> DayCosts:
    """Return the costs of following a policy through each sample day.

    Args:
        home: The home's tasks, tariffs, costs and battery.
        policy: The policy to follow.
        start: The state in which every day starts. Each day's own price shift replaces this one's.
        days: The sample days.
    """
    days = days.checked(home)
    bill, discomfort, bought_kwh = np.empty((3, len(days), home.periods))
    state = first_state(start, days)
    for period in range(home.periods):
        decision = policy.decide(period, state)
        served_kwh = home.energy_kwh(state.queue * decision.serves)
        bought_kwh[:, period] = served_kwh - decision.draw_kwh  # eq. 3.1a
        bill[:, period] = home.bill(period, bought_kwh[:, period], state.price_shift_per_kwh)
        waiting = home.waiting_discomfort(state.queue * ~decision.serves)
        state, lost = advance(home, period, state, decision, days)
        discomfort[:, period] = waiting + lost
    return DayCosts(bill, discomfort, bought_kwh)


def first_state(start: HomeState, days: SampleDays) -> HomeState:
    """Return the state of the first period, with one sample for each day.

    Args:
        start: The state in which every day starts. Each day's own price shift replaces this one's.
        days: The sample days.
    """
    queue = np.broadcast_to(start.queue, days.arrivals[:, 0].shape)
    stored_kwh = np.broadcast_to(start.stored_kwh, len(days))
    return HomeState(queue, stored_kwh, days.price_shift_per_kwh[:, 0])


def advance(
    home: TaskHome, period: int, state: HomeState, decision: Decision, days: SampleDays
) -> tuple[HomeState, Floats]:
    """Take each sample day forward by one period (eqs. 3.2 to 3.5).

    Args:
        home: The home's tasks, tariffs, costs and battery.
        period: The period, counted from 0.
        state: The queue, the battery's level and the price shift, for each sample.
        decision: What is served and drawn in this period, for each sample.
        days: The sample days.

    Returns:
        The next state, and the cost in money of the arrivals that were lost.
    """
    queue, lost = home.admit(state.queue * ~decision.serves, days.arrivals[:, period])
    generation_kwh = days.generation_kwh[:, period]
    stored_kwh = home.storage.next_level(state.stored_kwh, decision.draw_kwh, generation_kwh)
    shift = days.price_shift_per_kwh[:, min(period + 1, home.periods - 1)]
    return HomeState(queue, stored_kwh, shift), lost


def _draw(chances: Floats, days: int, rng: np.random.Generator) -> Ints:
    uniform = rng.random((days, *chances.shape[:-1], 1))
    return np.asarray((uniform >= np.cumsum(chances, axis=-1)).sum(axis=-1))
