"""Varied scenarios, drawn from a seed, for the benchmarks and the tests of convergence."""

from datetime import datetime

import numpy as np

from gridparley.scenario.resolve import build_scenario
from gridparley.testbed.central.solve import solve_central


def drawn_tables(seed, homes, *, slots=96, appliances=0.0, slope=None):
    """A day from noon. Device shares, prices, fees, wear and the slope all vary with the seed."""
    rng = np.random.default_rng(seed)
    hours = (12 + 24 * np.arange(slots) / slots) % 24
    # Every other seed has hourly prices, whose ties are the hard case for a price mechanism.
    priced = np.floor(hours) if seed % 2 else hours
    waves = rng.uniform(0.02, 0.07) * np.sin((priced - 13) * np.pi / 12)
    waves += 0.02 * np.sin(priced * np.pi / 6 + rng.uniform(0, 6))
    prices = 0.12 + waves + rng.normal(0, 0.005, 24)[hours.astype(int)]
    shares = [rng.uniform(0.4, 1), rng.uniform(0.2, 0.7), rng.uniform(0.2, 0.6), appliances]
    sun = np.maximum(0, np.sin((hours - 6) * np.pi / 12)) * rng.uniform(0.3, 1)
    shape = 0.25 + 0.8 * np.exp(-((hours - 19) ** 2) / 6) + 0.3 * np.exp(-((hours - 7.5) ** 2) / 2)
    terms = {"import_fee_per_kwh": rng.choice([0, 0, 0, 0.1])}
    terms |= {"import_limit_kw": 11} if rng.random() < 0.5 else {}
    wear_per_kwh = rng.choice([0, 0.005, 0.01, 0.02])
    drawn_slope = rng.choice([0.01, 0.03, 0.1, 0.1, 0.3]) / homes
    tables = []
    for number in range(homes):
        pairs = zip(_devices(rng, sun, wear_per_kwh), shares, strict=True)
        devices = [device for device, share in pairs if rng.random() < share]
        base_load_kw = rng.uniform(0.5, 1.5) * shape * rng.lognormal(0, 0.25, slots)
        tables.append(
            {"id": f"h{number}", "base_load_kw": base_load_kw, "device": devices, **terms}
        )
    return {
        "horizon": {"start": datetime(2025, 4, 9, 12), "slot_minutes": 1440 // slots},
        "supply": {"price_per_kwh": prices, "slope": drawn_slope if slope is None else slope},
        "home": tables,
    }


def _devices(rng, sun, wear_per_kwh):
    capacity_kwh = rng.choice([5, 10, 13.5])
    window = {"from": f"{rng.integers(16, 22)}:00", "by": f"{rng.integers(5, 9)}:00"}
    return [
        {"kind": "ev", "energy_kwh": rng.uniform(5, 25), "max_kw": rng.choice([3.7, 7, 11])}
        | window,
        {
            "kind": "battery",
            "capacity_kwh": capacity_kwh,
            "max_kw": rng.choice([3, 5]),
            "initial_kwh": capacity_kwh / 2,
            "wear_per_kwh": wear_per_kwh,
        },
        {"kind": "pv", "available_kw": sun * rng.uniform(3, 8)},
        {"kind": "appliance", "power_kw": rng.uniform(1, 2.5), "minutes": rng.choice([60, 70, 150])}
        | window,
    ]


def with_limit(tables, looseness):
    """Under a limit from the flattest load's peak (looseness 0) to the unlimited optimum's (1)."""

    def peak_kw(supply):
        scenario = build_scenario(tables | {"supply": supply})
        return solve_central(scenario, max_seconds=2).load_kw.max()

    flattest_kw = peak_kw({"price_per_kwh": 1.0, "slope": 1000.0})
    limit_kw = flattest_kw + looseness * (peak_kw(tables["supply"]) - flattest_kw)
    return tables | {"supply": tables["supply"] | {"import_limit_kw": limit_kw}}
