"""A task home's one-period problem (Liang, eqs. 3.13 to 3.20), and the two simple policies."""

from dataclasses import dataclass

import numpy as np

from home_node.methods.tasks.budget_knapsack import largest_budget, solve_knapsacks
from home_node.methods.tasks.days import Outlook
from home_node.methods.tasks.home import Decision, HomeState, TaskHome, aged
from protocol.common.argument_checks import check_period
from protocol.common.arrays import Floats


def best_decision(
    home: TaskHome, period: int, state: HomeState, keep_cost: Floats, stored_cost_per_kwh: float
) -> tuple[Decision, Floats]:
    """Solve one period's problem (eq. 3.14) exactly.

    The battery's draw is settled for every total of served energy (eq. 3.15). What remains is a
    knapsack (problem P″).

    Args:
        home: The home's tasks, tariffs, costs and battery.
        period: The period, counted from 0.
        state: The queue, the battery's level and the price shift, for each sample.
        keep_cost: The later cost in money of leaving each cell of the queue waiting, beyond this
            period's discomfort. It is θ̃ times the cell's energy.
        stored_cost_per_kwh: The cost ψ of each kWh that is left in the battery.

    Returns:
        The decision, and the least value of eq. 3.14 in money for each sample.
    """
    samples = len(state.queue)
    cell_value = (state.queue * home.wait_cost + keep_cost).reshape(samples, -1)
    units = np.rint(home.demand_kwh / home.unit_kwh).astype(np.int64)
    cell_weight = (state.queue * units).reshape(samples, -1)
    weights = [cell_weight[:, cells[::-1]].cumsum(axis=1)[:, ::-1] for cells in home.groups]
    values = [cell_value[:, cells[::-1]].cumsum(axis=1)[:, ::-1] for cells in home.groups]

    served_kwh = home.unit_kwh * np.arange(largest_budget(weights) + 1, dtype=np.float64)
    stored_kwh, shift = state.stored_kwh[:, None], state.price_shift_per_kwh[:, None]
    wanted_kwh = home.tariffs[period].purchase_at(-stored_cost_per_kwh - shift)
    draw_kwh = np.clip(served_kwh - wanted_kwh, *home.storage.draw_range(stored_kwh))
    costs = home.bill(period, served_kwh - draw_kwh, shift)
    costs += stored_cost_per_kwh * (stored_kwh - draw_kwh)

    chosen, total, net_value = solve_knapsacks(weights, values, costs)
    decision = Decision(home.served_by(chosen), draw_kwh[np.arange(samples), total])
    return decision, cell_value.sum(axis=1) - net_value


@dataclass(frozen=True)
class Myopic:
    """The policy with the least expected disutility in each period by itself (Definition 4).

    That disutility includes the arrivals that may be lost.

    Attributes:
        home: The home's tasks, tariffs, costs and battery.
        outlook: The distributions of arrivals, generation and price shifts.
    """

    home: TaskHome
    outlook: Outlook

    def decide(self, period: int, state: HomeState) -> Decision:
        """Return what to serve and what to draw from the battery in one period.

        Args:
            period: The period, counted from 0.
            state: The queue, the battery's level and the price shift, for each sample.
        """
        check_period(period, self.home.periods)
        blocks_arrival = aged(state.queue) == self.home.queue_length
        risk = blocks_arrival * self.outlook.arrival_chance[period] * self.home.lost_cost
        keep_cost = np.zeros_like(risk)
        keep_cost[..., 1:] = risk[..., :-1]
        return best_decision(self.home, period, state, keep_cost, 0.0)[0]


@dataclass(frozen=True)
class NoControl:
    """The paper's TRD, which serves everything at once, from the battery as far as it goes.

    Attributes:
        home: The home's tasks, tariffs, costs and battery.
    """

    home: TaskHome

    def decide(self, period: int, state: HomeState) -> Decision:
        """Return the decision that serves the whole queue in this period.

        Args:
            period: The period, counted from 0.
            state: The queue, the battery's level and the price shift, for each sample.
        """
        check_period(period, self.home.periods)
        _, most_kwh = self.home.storage.draw_range(state.stored_kwh)
        draw_kwh = np.minimum(most_kwh, self.home.energy_kwh(state.queue))
        return Decision(np.ones(state.queue.shape, dtype=np.bool_), draw_kwh)
