"""A household's day and a year of prices for Liang's section 2.5.

The appliances' powers and the discomfort rate are the paper's. Its load profile and its Texas
prices are not printed, so the hours of use and the prices are made up, at about their size.
"""

import numpy as np

from protocol.common.arrays import Floats

HOURS = 24
DAYS = 365
WAIT_COST_PER_KWH = 0.01

# Table 2.2's power in kW, and our hours of use.
_APPLIANCES = {
    "air conditioning": (3.06, range(11, 21)),
    "small appliances": (0.76, (6, 7, 12, 18, 19)),
    "refrigerator": (0.74, range(HOURS)),
    "dish washer": (0.86, (20,)),
    "clothes washer": (0.81, (17,)),
    "clothes dryer": (1.0, (18,)),
    "lighting and the rest": (0.38, (5, 6, 7, *range(17, HOURS))),
    "electric vehicle": (1.7, range(18, 22)),
}


def demand_kwh() -> Floats:
    demand = np.zeros(HOURS)
    for power_kw, hours in _APPLIANCES.values():
        demand[list(hours)] += power_kw
    return demand


def mean_price_per_kwh() -> Floats:
    """Cheap nights, a small morning peak and a sharp one in the afternoon."""
    hour = np.arange(HOURS, dtype=np.float64)
    morning, afternoon = np.exp(-(((hour - 7) / 2) ** 2)), np.exp(-(((hour - 15.5) / 2.5) ** 2))
    return 0.025 + 0.015 * morning + 0.075 * afternoon


def draw_year(rng: np.random.Generator) -> Floats:
    """Skewed prices by [day, hour], whose hours move largely together, as wholesale prices do."""
    swing = 0.4 * rng.standard_normal((DAYS, 1)) + 0.15 * rng.standard_normal((DAYS, HOURS))
    factor = np.exp(swing)
    return np.asarray(mean_price_per_kwh() * factor / factor.mean(axis=0))


def with_variation(daily_prices: Floats, variation: float) -> Floats:
    """Eq. 2.11: keep each hour's mean, and make its coefficient of variation λ.

    That takes a division by the standard deviation, where the root of the mean is printed.
    """
    mean = daily_prices.mean(axis=0)
    return np.asarray(mean + (daily_prices - mean) / daily_prices.std(axis=0) * variation * mean)
