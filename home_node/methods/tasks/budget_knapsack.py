"""The variable-budget multiple-choice knapsack (Liang, eqs. 3.17 to 3.20 and Algorithm 1).

At most one item is taken from each group, and their total weight B is paid for at a cost C(B).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from protocol.common.argument_checks import counts, numbers, refuse_above
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError

MAX_CELLS = 100_000_000

Item = tuple[int, float]  # weight, value


@dataclass(frozen=True)
class Packing:
    """The best choice of items.

    Attributes:
        chosen: The place of the item that is taken from each group, counted from 0, or None.
        weight: The total weight B of those items.
        net_value: Their total value less the cost C(B).
    """

    chosen: tuple[int | None, ...]
    weight: int
    net_value: float


def solve_knapsack(groups: Sequence[Sequence[Item]], cost: Callable[[Floats], Floats]) -> Packing:
    """Return the packing with the best net value, exactly, by dynamic programming.

    Args:
        groups: The items of each group, as (weight, value). Weights are whole numbers in any one
            unit, and values are money.
        cost: The function C, from an array of total weights to their costs in money. It need not be
            convex, or even rise.
    """
    tables = [numbers("groups", group) if len(group) else np.empty((0, 2)) for group in groups]
    if any(table.shape[1:] != (2,) for table in tables):
        raise InputError("groups must hold items as (weight, value) pairs.")
    weights = [counts("An item's weight", table[:, 0])[None] for table in tables]
    values = [table[None, :, 1] for table in tables]
    budgets = np.arange(largest_budget(weights) + 1, dtype=np.float64)
    costs = numbers("The budget's cost", cost(budgets), budgets.shape)
    chosen, weight, net_value = solve_knapsacks(weights, values, costs[None])
    places = tuple(None if place < 0 else place for place in chosen[0].tolist())
    return Packing(places, int(weight[0]), float(net_value[0]))


def chain_as_group(chain: Sequence[Item]) -> list[Item]:
    """Return the group of items that stands for a chain of tasks (eqs. 3.18 and 3.19).

    Each task can be served only with the next (eq. 3.6), so item j is the sum of the tasks from j
    on.

    Args:
        chain: The (weight, value) of each task, in order.
    """
    return [
        (sum(weight for weight, _ in chain[j:]), sum(value for _, value in chain[j:]))
        for j in range(len(chain))
    ]


def largest_budget(weights: Sequence[Ints]) -> int:
    """Return the greatest total weight that any of the knapsacks can reach.

    Raises InputError if a table up to that weight would be too large.

    Args:
        weights: For each group, the whole weights by [knapsack, item].
    """
    if not weights:
        return 0
    largest = int(np.sum([group.max(axis=1, initial=0) for group in weights], 0, float).max())
    cells = (largest + 1) * (sum(group.size for group in weights) + 10 * len(weights[0]))
    refuse_above(
        MAX_CELLS, cells, "knapsack cells (total weight × items)", "round to a coarser unit"
    )
    return largest


def solve_knapsacks(
    weights: Sequence[Ints], values: Sequence[Floats], costs: Floats
) -> tuple[Ints, Ints, Floats]:
    """Solve many knapsacks at once by Algorithm 1.

    As printed, the table starts from -C(B), which makes the items free. Here it starts from the
    empty knapsack, holds the best value of exactly each weight, and is charged C(B) at the end.

    Args:
        weights: For each group, the whole weights by [knapsack, item].
        values: For each group, the values in money by [knapsack, item].
        costs: The cost C(B) in money, by [knapsack, total weight].

    Returns:
        The chosen item by [knapsack, group], or -1 for none; each knapsack's total weight; and each
        one's net value.
    """
    rows, budgets = np.arange(len(costs)), np.arange(costs.shape[1])
    best = np.full(costs.shape, -np.inf)
    best[:, 0] = 0
    picks = []
    for weight, value in zip(weights, values, strict=True):
        before, pick = best, np.full(costs.shape, -1, dtype=np.int32)
        for item in range(weight.shape[1]):
            rest = budgets - weight[:, item, None]
            taken = before[rows[:, None], rest] + value[:, item, None]
            better = (rest >= 0) & (taken > best)
            best = np.where(better, taken, best)
            pick[better] = item
        picks.append(pick)
    total = (best - costs).argmax(axis=1)
    chosen = np.empty((len(costs), len(picks)), dtype=np.int64)
    left = total
    for group in reversed(range(len(picks))):
        place = chosen[:, group] = picks[group][rows, left]
        if weights[group].size:
            left = left - np.where(place < 0, 0, weights[group][rows, place])
    return chosen, total, (best - costs)[rows, total]
