"""Two papers' whole loops, which join a method of the utility's to one of the homes'."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from home_node.methods.budgeted_demand import BudgetedUsers
from home_node.methods.linearisation import Households, Loads
from protocol.common.argument_checks import counts, distribution, numbers
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from utility_node.methods.marginal_pricing import QuadraticCost, step_size
from utility_node.methods.tariff_adjustment import procurement

_MOST_ITERATIONS = 1_000_000


@dataclass(frozen=True)
class OptarEquilibrium:
    """Where OpTar's tariff settles.

    Attributes:
        tariff: The optimal tariff λ* of each slot, in money per unit of procurement.
        demand: What one user of each type uses, by [type, slot], in the users' unit of energy.
        procured: The energy q that is procured, by [condition, slot].
        welfare: The users' utility less the expected cost of procurement, W*, in money.
    """

    tariff: Floats
    demand: Floats
    procured: Floats
    welfare: float


def optar_equilibrium(
    users: BudgetedUsers,
    base: ArrayLike,
    slope: ArrayLike,
    *,
    gamma: float = 1,
    user_counts: ArrayLike = 1,
    slope_chances: ArrayLike | None = None,
    unit_ratio: float = 1,
    most_procured: float = np.inf,
) -> OptarEquilibrium:
    """Solve problem 5 of Huang et al., "Optimal Smart Grid Tariffs".

    The dual function is minimised over tariffs of 0 or more. Its gradient is the one that eq. 10
    follows: γ times the expected procurement, less the expected demand.

    Args:
        users: The types of user.
        base: The marginal cost at no procurement, in money per unit: one number, or one a slot.
        slope: Its rise for each unit procured: one number, or one for each condition of supply.
        gamma: The ratio γ of demand to procurement, above 0 and at most 1.
        user_counts: How many users of each type are expected.
        slope_chances: The chance of each condition. They are equal by default.
        unit_ratio: How many of the users' units of energy make one unit of procurement.
        most_procured: The most that can be procured in a slot.
    """
    from scipy.optimize import minimize  # here, as the import takes a second

    types, slots = users.weights.shape
    bases = numbers("base", base, (slots,))
    slopes = numbers("slope", np.ravel(slope), least=1e-9)[:, None]
    equal = np.full(len(slopes), 1 / len(slopes))
    chances = distribution(
        "slope_chances", equal if slope_chances is None else slope_chances, equal.shape
    )
    expected = numbers("user_counts", user_counts, (types,), least=0)
    numbers("gamma", gamma, (), least=1e-9, most=1)
    numbers("unit_ratio", unit_ratio, (), least=1e-9)
    numbers("most_procured", min(most_procured, 1), (), least=1e-9)

    def at(tariff: Floats) -> OptarEquilibrium:
        demand = users.demand(tariff / unit_ratio)
        procured = procurement(tariff, bases, slopes, gamma, most_procured)
        cost = chances @ np.sum((bases + slopes * procured / 2) * procured, axis=1)
        return OptarEquilibrium(tariff, demand, procured, expected @ users.utility(demand) - cost)

    def dual(tariff: Floats) -> tuple[float, Floats]:
        point = at(tariff)
        spare = gamma * chances @ point.procured - expected @ point.demand / unit_ratio
        return point.welfare + float(tariff @ spare), spare

    start, stop = np.maximum(bases, 0) / gamma, {"ftol": 0, "gtol": 1e-10}
    return at(minimize(dual, start, jac=True, bounds=[(0, None)] * slots, options=stop).x)


@dataclass(frozen=True)
class LpIteration:
    """One round of Kanakakis et al.'s loop.

    Attributes:
        loads: The households' schedules after eq. 12's step.
        reported: What they report and pay for: the same, or its consolidation.
        price: The marginal cost of the reported load in each slot, in money per unit of energy.
        welfare: The reported loads' utility less the cost of supplying them, in money.
    """

    loads: Loads
    reported: Loads
    price: Floats
    welfare: float


def iterate_lp(
    households: Households,
    cost: QuadraticCost,
    start: Loads,
    rounds: int = 200,
    *,
    consolidating: np.random.Generator | None = None,
    gain: float = 0.25,
    later_gain: float = 0.03,
    early_rounds: int = 100,
) -> Iterator[LpIteration]:
    """Iterate over the rounds of Kanakakis et al.'s price-based method.

    In a round every household solves its linearised LP at the posted prices and steps towards the
    answer. The utility then posts the marginal cost of the new load.

    Args:
        households: Their utilities and limits.
        cost: The utility's cost of supply.
        start: Feasible loads to start from, in the households' unit of energy.
        rounds: How many rounds to run.
        consolidating: A NumPy random generator, to draw the one slot in which each shiftable load
            is reported. With None there is no consolidation.
        gain: The gain g of the step g / √k in the early rounds, from 0 to 1.
        later_gain: The gain after them.
        early_rounds: How many rounds use the first gain.
    """
    last = int(counts("rounds", rounds, (), least=1, most=_MOST_ITERATIONS))
    numbers("gain", gain, (), least=0, most=1)
    numbers("later_gain", later_gain, (), least=0, most=1)
    if not isinstance(consolidating, np.random.Generator | None):
        raise InputError("consolidating draws the slots: give numpy.random.default_rng(seed).")
    _check_start(households, start)

    def iterations() -> Iterator[LpIteration]:
        loads, price = start, cost.price(start.total)
        for number in range(1, last + 1):
            step = step_size(number, gain, later_gain, early_rounds)
            reported = loads = households.step(price, loads, step)
            if consolidating is not None:
                reported = households.consolidated(loads, consolidating)
            price = cost.price(reported.total)
            utility = sum(each.sum() for each in households.utilities(reported))
            yield LpIteration(loads, reported, price, float(utility - cost.total(reported.total)))

    return iterations()


def _check_start(households: Households, start: Loads) -> None:
    """Every later round is a mixture with the start, so a start outside the limits never mends."""
    shape = households.lighting_weight.shape
    if {np.shape(start.shiftable), np.shape(start.lighting)} != {shape}:
        raise InputError(f"start needs both loads by [household, slot], with the shape {shape}.")
    ranges = (
        (0, start.shiftable, households.may_run * households.most_total[:, None]),
        (households.least_total, start.shiftable.sum(axis=1), households.most_total),
        (households.least_lighting, start.lighting, households.most_lighting),
        (0, start.shiftable + start.lighting, np.inf if households.cap is None else households.cap),
    )
    slack = 1e-9 * households.most_total.max()
    if not all(((low - slack <= x) & (x <= high + slack)).all() for low, x, high in ranges):
        raise InputError("start breaks a household's ranges or its cap: give feasible loads.")
