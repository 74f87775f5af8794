"""Synthetic curves over a horizon: household load, weather and day-ahead prices."""

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_LATITUDE = np.radians(51.0)


def bump(hours: Floats, peak_hour: float | Floats, width_hours: float) -> Floats:
    """A bell of height 1 on the 24-hour clock."""
    return np.exp(-(((hours - peak_hour + 12) % 24 - 12) ** 2) / (2 * width_hours**2))


def household_loads_kw(horizon: Horizon, count: int, seed: int) -> Floats:
    """A row for each home. Its habits follow from the seed, and its noise from the start too."""
    habits = np.random.default_rng((seed, 1)).random((count, 3, 1))
    size, morning, evening = 0.5 + habits[:, 0], 6.5 + 2 * habits[:, 1], 17.5 + 3 * habits[:, 2]
    hours = horizon.clock_hours()
    shape_kw = 0.2 + 0.15 * bump(hours, 13, 4) + 0.35 * bump(hours, morning, 1)
    shape_kw += 0.75 * bump(hours, evening, 1.7)
    noise = np.random.default_rng((seed, 2, int(horizon.start.timestamp())))
    return np.round(size * shape_kw * noise.lognormal(0, 0.2, shape_kw.shape), 3)


def solar_kw_per_kwp(horizon: Horizon, seed: int) -> Floats:
    """The sun's height at 51° north, dimmed by clouds that are drawn for each day."""
    starts = horizon.local_starts()
    days = np.array([start.timetuple().tm_yday for start in starts])
    summer_time = np.array([bool(start.dst()) for start in starts])
    tilt = np.radians(23.44) * np.sin(2 * np.pi * (days - 81) / 365)
    hour_angle = np.radians(15 * (horizon.clock_hours() - summer_time - 12.25))
    height = np.sin(_LATITUDE) * np.sin(tilt) + np.cos(_LATITUDE) * np.cos(tilt) * np.cos(
        hour_angle
    )
    clearness = np.random.default_rng((seed, 3)).uniform(0.5, 0.95, 367)
    sunshine: Floats = np.maximum(height, 0) * clearness[days]
    return sunshine


def outdoor_c(horizon: Horizon) -> Floats:
    """A central European year, coldest in late January, and days that are warmest at 15:00."""
    days = np.array([start.timetuple().tm_yday for start in horizon.local_starts()])
    season_c = 10 - 9 * np.cos(2 * np.pi * (days - 20) / 365)
    temperature_c: Floats = season_c + 3.5 * np.cos(2 * np.pi * (horizon.clock_hours() - 15) / 24)
    return np.round(temperature_c, 1)


def day_ahead_per_kwh(horizon: Horizon) -> Floats:
    """Hourly prices with a cheap night, a solar dip and two peaks."""
    hours = np.floor(horizon.clock_hours()) + 0.5
    peaks = 0.05 * bump(hours, 8, 1.5) + 0.10 * bump(hours, 19, 2)
    return np.round(0.11 + peaks - 0.04 * bump(hours, 3.5, 2) - 0.03 * bump(hours, 13, 2), 4)
