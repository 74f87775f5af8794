"""The optimal policy of a task home, by backward induction on eq. 3.11 (the paper's EXDP).

The battery moves on the coarsest grid that holds every energy in the problem. Under block rates
some optimal policy keeps to that grid; under a smoothly rising price this is the best that does.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np

from home_node.methods.tasks.convex_tariffs import BlockRates
from home_node.methods.tasks.days import Outlook
from home_node.methods.tasks.home import Decision, HomeState, TaskHome, common_unit_kwh
from protocol.common.argument_checks import check_period, refuse_above
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError

MAX_STATES = 10_000_000
MAX_DECISIONS = 1_000_000_000
MAX_DECISIONS_AT_ONCE = 5_000_000
MAX_PASSES = 200_000
_TOO_LARGE = "use fewer tasks, shorter delays, rounder energies or ADP"


@dataclass(frozen=True)
class ExactPolicy:
    """The optimal policy, as tables by [period, queue, battery level, price shift].

    Attributes:
        home: The home's tasks, tariffs, costs and battery.
        outlook: The distributions of arrivals, generation and price shifts.
        step_kwh: The energy between two battery levels, in kWh.
        left: The index of the queue that each decision leaves.
        draw_kwh: The energy that each decision draws from the battery, in kWh.
        value: The expected cost to go J in money. It is of the first period alone, so it has no
            axis of periods.
    """

    home: TaskHome
    outlook: Outlook
    step_kwh: float
    left: Ints
    draw_kwh: Floats
    value: Floats

    def decide(self, period: int, state: HomeState) -> Decision:
        """Return what to serve and what to draw from the battery in one period.

        Raises InputError if a battery level or a price shift is not in the tables.

        Args:
            period: The period, counted from 0.
            state: The queue, the battery's level and the price shift, for each sample.
        """
        check_period(period, self.home.periods)
        shifts = self.outlook.price_shift_per_kwh
        shift = np.abs(state.price_shift_per_kwh[:, None] - shifts).argmin(axis=1)
        if not np.allclose(shifts[shift], state.price_shift_per_kwh):
            raise InputError("Exact induction knows only its outlook's price shifts: add this one.")
        at = (period, *self._locate(state), shift)
        left = np.stack(np.unravel_index(self.left[at], _cell_sizes(self.home)), axis=1)
        # An empty cell counts as served, so that eq. 3.6 holds along a chain with gaps.
        return Decision(left.reshape(state.queue.shape) == 0, self.draw_kwh[at])

    def expected_disutility(self, start: HomeState) -> float:
        """Return the optimal mean disutility J* in money, before the first price shift is known.

        Args:
            start: The state in which the day starts, as a single sample.
        """
        return float(self.value[self._locate(start)][0] @ self.outlook.price_shift_chance[0])

    def _locate(self, state: HomeState) -> tuple[Ints, Ints]:
        level = np.rint(state.stored_kwh / self.step_kwh).astype(np.int64)
        if not np.allclose(level * self.step_kwh, state.stored_kwh):
            raise InputError(f"Exact induction needs stored_kwh in steps of {self.step_kwh:g}.")
        return state.queue.reshape(len(level), -1) @ _strides(self.home), level


def exact_induction(home: TaskHome, outlook: Outlook) -> ExactPolicy:
    """Return the optimal policy, by backward induction on the Bellman equation (eq. 3.11).

    Raises InputError if there are too many states or decisions.

    Args:
        home: The home's tasks, tariffs, costs and battery.
        outlook: The distributions of arrivals, generation and price shifts.
    """
    step_kwh = _battery_step_kwh(home, outlook)
    levels = round(home.storage.capacity_kwh / step_kwh) + 1
    _check_size(home, outlook, step_kwh, levels)
    stage = _Stage(home, outlook, step_kwh, levels)
    shape = (home.periods, len(stage.queues), levels, len(outlook.price_shift_per_kwh))
    left, draw_kwh = np.empty(shape, dtype=np.int64), np.empty(shape)
    value, following = np.empty(shape[1:]), np.zeros(shape[1:3])
    for period in reversed(range(home.periods)):
        to_go = stage.value_after_deciding(period, following)
        for level in range(levels):
            at = np.s_[period, :, level]
            value[:, level], left[at], draw_kwh[at] = stage.minimise(period, level, to_go)
        following = value @ outlook.price_shift_chance[period]
    return ExactPolicy(home, outlook, step_kwh, left, draw_kwh, value)


class _Stage:
    """Every pair of a queue and what a decision can leave of it, and one period's work on them."""

    def __init__(self, home: TaskHome, outlook: Outlook, step_kwh: float, levels: int) -> None:
        self.home, self.outlook, self.step_kwh, self.levels = home, outlook, step_kwh, levels
        sizes = _cell_sizes(home)
        self.queues = np.indices(sizes).reshape(len(sizes), -1).T.reshape(-1, *home.shape)
        pairs = np.zeros((1, 2), dtype=np.int64)
        for cells in home.groups:
            pairs = (pairs[:, None] + _group_pairs(home, cells)).reshape(-1, 2)
        self.queue, self.left = pairs[np.lexsort(pairs.T[::-1])].T
        self.first_pair = np.searchsorted(self.queue, np.arange(len(self.queues)))
        energy_kwh = home.energy_kwh(self.queues)
        self.served_kwh = energy_kwh[self.queue] - energy_kwh[self.left]

    def value_after_deciding(self, period: int, following: Floats) -> Floats:
        """Eq. 3.9 plus the mean over arrivals of J, by [queue left, next battery level].

        Tasks are independent, so the mean is taken one task at a time.
        """
        home, strides = self.home, _strides(self.home)
        discomfort = home.waiting_discomfort(self.queues)
        for task, chances in enumerate(self.outlook.arrival_chance[period]):
            mean = np.zeros_like(following)
            for delay, chance in [*enumerate(chances), (None, 1 - chances.sum())]:
                arrivals = np.zeros(home.shape, dtype=np.int64)
                if delay is not None:
                    arrivals[task, delay] = 1
                admitted, lost = home.admit(self.queues, arrivals)
                queues = self.queues.copy()
                queues[:, task] = admitted[:, task]
                mean += chance * following[queues.reshape(len(queues), -1) @ strides]
                discomfort += chance * lost
            following = mean
        return following + discomfort[:, None]

    def minimise(self, period: int, level: int, to_go: Floats) -> tuple[Floats, Ints, Floats]:
        """By [queue, price shift] at one battery level: J, the queue left and the draw."""
        storage, stored_kwh = self.home.storage, np.array(level * self.step_kwh)
        least, most = (round(float(kwh) / self.step_kwh) for kwh in storage.draw_range(stored_kwh))
        draws_kwh = self.step_kwh * np.arange(least, most + 1, dtype=np.float64)
        next_kwh = storage.next_level(stored_kwh, draws_kwh[:, None], self.outlook.generation_kwh)
        next_levels = np.rint(next_kwh / self.step_kwh).astype(np.int64)
        after = sum(
            chance * to_go[:, reached]
            for chance, reached in zip(
                self.outlook.generation_chance[period], next_levels.T, strict=True
            )
        )
        bought_kwh = self.served_kwh - draws_kwh[:, None]
        unshifted = self.home.tariffs[period].bill(bought_kwh) + np.take(after, self.left, 0).T
        values, lefts, draws = [], [], []
        for shift in self.outlook.price_shift_per_kwh:
            cost = unshifted + shift * bought_kwh
            by_pair = cost.min(axis=0)
            value = np.minimum.reduceat(by_pair, self.first_pair)
            optimal = np.flatnonzero(by_pair == value[self.queue])
            pair = optimal[np.searchsorted(optimal, self.first_pair)]
            values.append(value)
            lefts.append(self.left[pair])
            draws.append(draws_kwh[cost[:, pair].argmin(axis=0)])
        return np.column_stack(values), np.column_stack(lefts), np.column_stack(draws)


def _cell_sizes(home: TaskHome) -> tuple[int, ...]:
    return tuple(np.broadcast_to(home.queue_length + 1, home.shape).ravel().tolist())


def _strides(home: TaskHome) -> Ints:
    sizes = _cell_sizes(home)
    return np.array([math.prod(sizes[cell + 1 :]) for cell in range(len(sizes))])


def _group_pairs(home: TaskHome, cells: Ints) -> Ints:
    """One group's share of the indices of a queue and of what is left when a tail is served."""
    sizes = np.array(_cell_sizes(home))[cells]
    shares = np.indices(tuple(sizes)).reshape(len(cells), -1).T * _strides(home)[cells]
    queue = shares.sum(axis=1)
    pairs = [
        np.column_stack([queue, shares[:, :kept].sum(axis=1)]) for kept in range(len(cells) + 1)
    ]
    return np.unique(np.concatenate(pairs), axis=0)


def _battery_step_kwh(home: TaskHome, outlook: Outlook) -> float:
    if home.storage.capacity_kwh == 0:
        return home.unit_kwh
    energies_kwh = [np.array(astuple(home.storage)), home.task_kwh, outlook.generation_kwh]
    energies_kwh += [t.thresholds_kwh for t in home.tariffs if isinstance(t, BlockRates)]
    name = "For exact induction the battery, generation and thresholds"
    return common_unit_kwh(name, np.concatenate(energies_kwh))


def _check_size(home: TaskHome, outlook: Outlook, step_kwh: float, levels: int) -> None:
    sizes = _cell_sizes(home)
    passes = home.periods * levels * len(outlook.price_shift_per_kwh)
    what = "states (periods × battery levels × prices × queues)"
    refuse_above(MAX_STATES, passes * math.prod(sizes), what, _TOO_LARGE)
    refuse_above(MAX_PASSES, passes, "passes (periods × battery levels × prices)", _TOO_LARGE)
    # A group's queue can be left as it is, or served from any of its cells that is not empty.
    pairs = math.prod(
        math.prod(group) + sum(math.prod(group) // size * (size - 1) for size in group)
        for group in ([sizes[cell] for cell in cells] for cells in home.groups)
    )
    rates_kwh = home.storage.charge_kwh + home.storage.discharge_kwh
    decisions = pairs * min(round(rates_kwh / step_kwh) + 1, levels)
    refuse_above(MAX_DECISIONS_AT_ONCE, decisions, "decisions for one battery level", _TOO_LARGE)
    refuse_above(MAX_DECISIONS, passes * decisions, "decisions weighed", _TOO_LARGE)
