"""A home in Almahmoud et al., "Dynamic Pricing in Smart Grids under Thresholding Policies"."""

import numpy as np

from protocol.common.arrays import Floats, Ints


def serving_periods(
    price_per_kwh: Floats, thresholds_per_kwh: Floats, arrival: Ints, deadline: Ints
) -> Ints:
    """Return the period in which each job runs under the threshold policy (section III-A).

    A job runs at the first price of at most τ_t, where t is its periods to go. It runs in its last
    period at any price, and never while t is greater than the number of thresholds. A job that
    still waits at the end gets the number of periods.

    Args:
        price_per_kwh: The price per kWh of each period.
        thresholds_per_kwh: The thresholds τ_1, τ_2, ... per kWh.
        arrival: The period in which each job arrives, counted from 0.
        deadline: The periods that each job has to go when it arrives, from 1.
    """
    periods, ages = len(price_per_kwh), np.arange(deadline.max(initial=1))
    period, to_go = arrival[:, None] + ages, deadline[:, None] - ages
    limits = np.concatenate([[np.inf, np.inf], thresholds_per_kwh[1:], [-np.inf]])
    price = np.append(price_per_kwh, -np.inf)[np.minimum(period, periods)]
    accepts = price <= limits[np.clip(to_go, 0, len(limits) - 1)]
    return np.asarray(arrival + accepts.argmax(axis=1))
