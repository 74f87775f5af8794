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
    """Solve eq. 3.14 exactly, and give its value for each sample.

    `keep_cost` is what follows from leaving each cell of the queue waiting, beyond this period's
    discomfort: θ̃ times its demand. `stored_cost_per_kwh` is ψ. The battery is settled for every
    total of served energy (eq. 3.15), which leaves a knapsack (problem P″).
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
    """Definition 4: least expected disutility in this period alone, lost arrivals included."""

    home: TaskHome
    outlook: Outlook

    def decide(self, period: int, state: HomeState) -> Decision:
        check_period(period, self.home.periods)
        blocks_arrival = aged(state.queue) == self.home.queue_length
        risk = blocks_arrival * self.outlook.arrival_chance[period] * self.home.lost_cost
        keep_cost = np.zeros_like(risk)
        keep_cost[..., 1:] = risk[..., :-1]
        return best_decision(self.home, period, state, keep_cost, 0.0)[0]


@dataclass(frozen=True)
class NoControl:
    """The paper's TRD: serve everything at once, from the battery as far as it goes."""

    home: TaskHome

    def decide(self, period: int, state: HomeState) -> Decision:
        check_period(period, self.home.periods)
        _, most_kwh = self.home.storage.draw_range(state.stored_kwh)
        draw_kwh = np.minimum(most_kwh, self.home.energy_kwh(state.queue))
        return Decision(np.ones(state.queue.shape, dtype=np.bool_), draw_kwh)
