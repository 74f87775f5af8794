"""A home in Almahmoud et al., "Dynamic Pricing in Smart Grids under Thresholding Policies"."""

import numpy as np

from protocol.common.arrays import Floats, Ints


def serving_periods(
    price_per_kwh: Floats, thresholds_per_kwh: Floats, arrival: Ints, deadline: Ints
) -> Ints:
    """Section III-A: a job runs at the first price of at most τ_t, with t its periods to go.

    It runs in its last period at any price, and never while t is past the thresholds. A job that
    still waits at the end gets the number of periods.
    """
    periods, ages = len(price_per_kwh), np.arange(deadline.max(initial=1))
    period, to_go = arrival[:, None] + ages, deadline[:, None] - ages
    limits = np.concatenate([[np.inf, np.inf], thresholds_per_kwh[1:], [-np.inf]])
    price = np.append(price_per_kwh, -np.inf)[np.minimum(period, periods)]
    accepts = price <= limits[np.clip(to_go, 0, len(limits) - 1)]
    return np.asarray(arrival + accepts.argmax(axis=1))
