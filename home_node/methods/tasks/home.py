"""A home with queued tasks, a battery and local generation (Liang, section 3.2).

The queue counts the demands of each task by periods left: `queue[..., task, n]` is due in n + 1.
States, decisions and days all have a first axis of samples; a real home is one sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.tasks.convex_tariffs import Tariff
from protocol.common.argument_checks import counts, numbers, series
from protocol.common.arrays import Bools, Floats, Ints
from protocol.common.errors import InputError


@dataclass(frozen=True)
class Storage:
    """A lossless battery.

    Attributes:
        capacity_kwh: The most that it holds, c_b, in kWh.
        charge_kwh: The most that it takes in one period, l_b, in kWh.
        discharge_kwh: The most that it gives in one period, u_b, in kWh.
    """

    capacity_kwh: float = 0
    charge_kwh: float = 0
    discharge_kwh: float = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            numbers(name, value, (), least=0)

    def draw_range(self, stored_kwh: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most kWh that can be drawn (eqs. 3.1b to 3.1e).

        A negative draw charges the battery.

        Args:
            stored_kwh: The battery's level before the decision, in kWh.
        """
        room_kwh = self.capacity_kwh - stored_kwh
        return -np.minimum(self.charge_kwh, room_kwh), np.minimum(self.discharge_kwh, stored_kwh)

    def next_level(self, stored_kwh: Floats, draw_kwh: Floats, generation_kwh: Floats) -> Floats:
        """Return the battery's level in the next period, in kWh (eq. 3.5).

        It starts from the level before the decision. As printed, the equation takes the draw off
        twice.

        Args:
            stored_kwh: The battery's level before the decision, in kWh.
            draw_kwh: The energy that is drawn from it, in kWh. A negative amount charges it.
            generation_kwh: The energy that is generated in the period, in kWh.
        """
        gain_kwh = np.minimum(self.charge_kwh, generation_kwh - draw_kwh)
        return np.clip(stored_kwh + gain_kwh, 0, self.capacity_kwh)


@dataclass(frozen=True)
class HomeState:
    """What a home knows when it decides. Each array has a first axis of samples.

    Attributes:
        queue: The number of demands that wait, by [sample, task, periods left].
        stored_kwh: The battery's level, in kWh.
        price_shift_per_kwh: The amount per kWh that is added to every rate of this period's tariff.
    """

    queue: Ints
    stored_kwh: Floats
    price_shift_per_kwh: Floats


@dataclass(frozen=True)
class Decision:
    """What a home does in one period. Each array has a first axis of samples.

    Attributes:
        serves: The paper's w: whether each cell of the queue is served.
        draw_kwh: The paper's y: the energy that is drawn from the battery, in kWh. A negative
            amount charges it.
    """

    serves: Bools
    draw_kwh: Floats


class TaskHome:
    """The fixed data of a home with queued tasks.

    Args:
        task_kwh: The energy of one demand of each task, in kWh, to the whole Wh.
        tariffs: The tariff of each period of the day.
        max_delay: The most periods N that a demand can have left.
        deferral_cost: The cost βπ per kWh of waiting for a period; one number, or by [task, periods
            left].
        lost_arrival_cost: The cost βπ′ per kWh of an arrival that finds the queue full; one number,
            or by [task, periods left].
        missed_cost: The cost βπ″ per kWh that passes its deadline; one number, or one for each
            task.
        queue_length: How many demands of one task and deadline can wait: c_a, counted in demands.
        additive: Chains of tasks, counted from 0, in which each can be served only with the next
            (eq. 3.6).
        storage: The battery; by default, there is none.
    """

    def __init__(
        self,
        *,
        task_kwh: ArrayLike,
        tariffs: Sequence[Tariff],
        max_delay: int,
        deferral_cost: ArrayLike,
        lost_arrival_cost: ArrayLike,
        missed_cost: ArrayLike,
        queue_length: ArrayLike = 1,
        additive: Sequence[Sequence[int]] = (),
        storage: Storage | None = None,
    ) -> None:
        if not tariffs:
            raise InputError("tariffs is empty: give one for each period.")
        self.tariffs, self.periods = tuple(tariffs), len(tariffs)
        self.storage = storage or Storage()
        self.task_kwh = series("task_kwh", task_kwh, least=0.001)
        self.unit_kwh = common_unit_kwh("task_kwh", self.task_kwh)
        tasks = len(self.task_kwh)
        self.shape = (tasks, int(counts("max_delay", max_delay, (), least=1)))
        self.queue_length = counts("queue_length", queue_length, (tasks,), least=1)[:, None]
        self.groups = _groups(additive, *self.shape)
        self.demand_kwh = np.broadcast_to(self.task_kwh[:, None], self.shape)
        # Both costs are per demand. π̃ of eq. 3.9 has π″ only where the deadline is now.
        self.wait_cost = self.demand_kwh * numbers(
            "deferral_cost", deferral_cost, self.shape, least=0
        )
        self.wait_cost[:, 0] += self.task_kwh * numbers(
            "missed_cost", missed_cost, (tasks,), least=0
        )
        self.lost_cost = self.demand_kwh * numbers(
            "lost_arrival_cost", lost_arrival_cost, self.shape, least=0
        )

    def state(
        self, queue: ArrayLike = 0, stored_kwh: float = 0, price_shift_per_kwh: float = 0
    ) -> HomeState:
        """Return a checked state that is a single sample.

        Args:
            queue: The number of demands that wait; one number, or by [task, periods left].
            stored_kwh: The battery's level, in kWh.
            price_shift_per_kwh: The amount per kWh that is added to every rate of this period's
                tariff.
        """
        waiting = counts("queue", queue, (1, *self.shape))
        if (waiting > self.queue_length).any():
            raise InputError("queue holds more demands than fit: raise queue_length.")
        stored = numbers("stored_kwh", stored_kwh, (1,), least=0, most=self.storage.capacity_kwh)
        return HomeState(waiting, stored, numbers("price_shift_per_kwh", price_shift_per_kwh, (1,)))

    def energy_kwh(self, queue: Ints) -> Floats:
        """Return the energy of all the demands in each queue, in kWh.

        Args:
            queue: The number of demands, by [..., task, periods left].
        """
        return _total(queue * self.demand_kwh)

    def bill(self, period: int, bought_kwh: Floats, price_shift_per_kwh: Floats) -> Floats:
        """Return the price of the energy that is bought in one period, in money (eq. 3.8).

        Args:
            period: The period, counted from 0.
            bought_kwh: The energy that is bought, in kWh. A negative amount is sold.
            price_shift_per_kwh: The amount per kWh that is added to every rate of the period's
                tariff.
        """
        return self.tariffs[period].bill(bought_kwh) + price_shift_per_kwh * bought_kwh

    def waiting_discomfort(self, left: Ints) -> Floats:
        """Return the cost of what is left waiting (eq. 3.2), in money: the first term of eq. 3.9.

        Args:
            left: The number of demands that a decision leaves waiting, by [..., task, periods
                left].
        """
        return _total(left * self.wait_cost)

    def admit(self, left: Ints, arrivals: Ints) -> tuple[Ints, Floats]:
        """Age the queue by a period, and add the arrivals that fit (eq. 3.3).

        Args:
            left: The number of demands that a decision leaves waiting, by [..., task, periods
                left].
            arrivals: The number of new demands, by [..., task, periods left].

        Returns:
            The next queue, and the cost in money of the arrivals that found it full.
        """
        wanting = aged(left) + arrivals
        queue = np.minimum(wanting, self.queue_length)
        return queue, _total((wanting - queue) * self.lost_cost)

    def served_by(self, chosen: Ints) -> Bools:
        """Return the decision w that a choice of knapsack items stands for (eqs. 3.18 to 3.20).

        Args:
            chosen: The item that is taken, by [sample, group], or -1 for none.
        """
        serves = np.zeros((len(chosen), self.wait_cost.size), dtype=np.bool_)
        for item, cells in zip(chosen.T[:, :, None], self.groups, strict=True):
            serves[:, cells] = (item >= 0) & (np.arange(len(cells)) >= item)
        return serves.reshape(-1, *self.shape)


def aged(left: Ints) -> Ints:
    """Return the queue one period later, without the demands that were due: Σ^d of eq. 3.3.

    Args:
        left: The number of demands that a decision leaves waiting, by [..., task, periods left].
    """
    older = np.zeros_like(left)
    older[..., :-1] = left[..., 1:]
    return older


def common_unit_kwh(name: str, energies_kwh: Floats) -> float:
    """Return the largest step, in kWh, of which all the energies are whole multiples.

    Args:
        name: What to call the energies in the InputError that is raised if one is no whole Wh.
        energies_kwh: The energies, in kWh.
    """
    watt_hours = np.rint(energies_kwh * 1000)
    if not np.allclose(watt_hours, energies_kwh * 1000, rtol=0, atol=1e-6):
        raise InputError(f"{name} must be whole watt-hours: round to 0.001 kWh, or coarser.")
    return int(np.gcd.reduce(watt_hours.astype(np.int64))) / 1000


def _total(by_cell: Floats) -> Floats:
    return np.asarray(by_cell.sum(axis=(-2, -1)))


def _groups(additive: Sequence[Sequence[int]], tasks: int, max_delay: int) -> list[Ints]:
    """The knapsack's groups, as cells of the flattened queue: one for each chain and deadline."""
    chains = [counts("additive", series("additive", chain), most=tasks - 1) for chain in additive]
    chained = [task for chain in chains for task in chain.tolist()]
    if len(set(chained)) < len(chained):
        raise InputError("additive names a task twice: put each in at most one chain, once.")
    chains += [np.array([task]) for task in range(tasks) if task not in chained]
    return [chain * max_delay + n for chain in chains for n in range(max_delay)]
