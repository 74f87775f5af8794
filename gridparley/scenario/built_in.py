"""The neighbourhood that runs when no scenario is given."""

from datetime import datetime
from typing import Any

from gridparley.scenario.resolve import Scenario, build_scenario

HOMES = 30
DEVICE_SHARES = {"ev": 0.5, "battery": 0.25, "pv": 0.35, "appliance": 0.6}
_USUAL_PRICE_PER_KWH = 0.12


def synthetic_tables(homes: int = HOMES) -> dict[str, Any]:
    """The built-in scenario as the tables that a file would hold."""
    return {
        "name": "Built-in synthetic neighbourhood",
        "horizon": {"start": datetime(2025, 4, 9, 12), "timezone": "Europe/Berlin"},
        "supply": {
            "synthetic_prices": True,
            "currency": "EUR",
            "slope": 0.03 / homes,
            "import_limit_kw": 1.8 * homes,
        },
        "population": {"count": homes, "seed": 1, **DEVICE_SHARES},
    }


def synthetic_scenario(*, homes: int = HOMES, seed: int | None = None) -> Scenario:
    """Draw homes on a made-up spring day, behind a feeder that their cars would overload.

    Args:
        homes: How many homes to draw. The feeder's limit is 1.8 kW for each.
        seed: For every random draw; by default, 1.
    """
    return build_scenario(synthetic_tables(homes), seed=seed, source="built-in scenario")


def usual_slope(homes: int, mean_price_per_kwh: float | None, mean_home_kw: float) -> float:
    """A slope that raises the price by a quarter when each home draws 1 kW.

    If the homes' mean load is above 1 kW, it takes that load to do so.
    """
    price_per_kwh = mean_price_per_kwh or _USUAL_PRICE_PER_KWH
    return float(f"{price_per_kwh / 4 / homes / max(mean_home_kw, 1.0):.2g}")
