"""The neighbourhood that runs when no scenario is given."""

from datetime import datetime

from gridparley.scenario.resolve import Scenario, build_scenario

DEVICE_SHARES = {"ev": 0.5, "battery": 0.25, "pv": 0.35, "appliance": 0.6}


def synthetic_scenario(*, homes: int = 30, seed: int | None = None) -> Scenario:
    """Seeded homes on a made-up spring day, behind a feeder that their cars would overload."""
    tables = {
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
    return build_scenario(tables, seed=seed, source="built-in scenario")
