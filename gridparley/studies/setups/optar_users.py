"""The 50 users and the supplier of Huang et al., "Optimal Smart Grid Tariffs", section VI."""

from dataclasses import dataclass

import numpy as np

from gridparley.studies.loops import optar_equilibrium
from home_node.methods.budgeted_demand import BudgetedUsers
from protocol.common.arrays import Floats, Ints
from utility_node.methods.tariff_adjustment import next_tariff, procurement, settlement

DAYS, USERS, SLOTS = 5000, 50, 24
TYPE_CHANCES = np.array([0.2, 0.7, 0.1])
UNIT_RATIO = 5  # a user's units in one of procurement; prices are for the latter
GAMMA, STEP = 0.9, 0.01
SHORT_PRICE, SPARE_PRICE = 3.0, 2.7
SLOPES = 2 * np.array([0.8, 1.2])  # twice b_m
SWITCH_CHANCE = 0.1  # not printed
BASES = np.repeat([[0.5, 1.5, 1.0], [0.8, 2.5, 1.2]], [8, 10, 6], axis=1)  # eq. 27, by half
MOST_PROCURED = USERS * 2 / UNIT_RATIO
# Only plotted in the paper: the levels follow from Table I, and their placement is fitted.
TYPES = BudgetedUsers(
    [
        np.repeat([1, 3, 2], [9, 8, 7]),
        np.repeat([2, 1, 2, 3, 2], [2, 8, 3, 8, 3]),
        np.full(SLOTS, 2),
    ],
    budgets=[1, 1.5, 2],
    scale=0.4,
)


@dataclass(frozen=True)
class Conditions:
    """The users and the supply of each day. Each array is first by day."""

    users: Ints  # then by type
    slope: Floats
    base: Floats  # then by slot

    @classmethod
    def draw(cls, rng: np.random.Generator, days: int = DAYS) -> "Conditions":
        state = (rng.integers(2) + np.cumsum(rng.random(days) < SWITCH_CHANCE)) % 2
        half = 2 * np.arange(days) // days
        return cls(rng.multinomial(USERS, TYPE_CHANCES, days), SLOPES[state], BASES[half])


@dataclass(frozen=True)
class Days:
    """What came of each day. Each array is first by day."""

    welfare: Floats  # with the settlement (eq. 20)
    utility: Floats  # then by type
    tariff: Floats  # then by slot
    demand: Floats


def play(conditions: Conditions, uniform_price: float | None = None) -> Days:
    """OpTar's daily adjustment; or a uniform price, whose supplier buys the expected load."""
    rows = []
    tariff = np.full(SLOTS, uniform_price or 0.0)
    plans = TYPES.demand(tariff / UNIT_RATIO)
    procured = USERS * TYPE_CHANCES @ plans / UNIT_RATIO
    for users, slope, base in zip(conditions.users, conditions.slope, conditions.base, strict=True):
        if uniform_price is None:
            plans = TYPES.demand(tariff / UNIT_RATIO)
            procured = procurement(tariff, base, slope, GAMMA, MOST_PROCURED)
        demand, utility = users @ plans / UNIT_RATIO, TYPES.utility(plans)
        paid = _cost(procured, base, slope) + settlement(demand, procured, SHORT_PRICE, SPARE_PRICE)
        rows.append((users @ utility - paid, utility, tariff, demand))
        if uniform_price is None:
            tariff = next_tariff(tariff, demand, procured, GAMMA, STEP)
    return Days(*map(np.array, zip(*rows, strict=True)))


def equilibrium(base: Floats) -> tuple[Floats, float]:
    """λ* and W*_θ of problem 5, for one half's base costs."""
    found = optar_equilibrium(
        TYPES,
        base,
        SLOPES,
        gamma=GAMMA,
        user_counts=USERS * TYPE_CHANCES,
        unit_ratio=UNIT_RATIO,
        most_procured=MOST_PROCURED,
    )
    return found.tariff, found.welfare


def _cost(procured: Floats, base: Floats, slope: Floats | float) -> float:
    return float(np.sum((base + slope * procured / 2) * procured))
