"""Homes drawn from a seed, with every setting that a batch claims to hold."""

from datetime import datetime

import numpy as np

from gridparley import build_scenario

KINDS = ("ev", "battery", "pv", "appliance", "heat_pump", "air_conditioner", "water_heater")


def drawn_scenario(seed, homes, kinds=KINDS, *, slots=24, slot_minutes=60, negative=False):
    """Each home has some of the kinds, and terms of its own. Some cannot have all they wish."""
    rng = np.random.default_rng(seed)
    hours = np.arange(slots) * slot_minutes / 60
    prices = 0.15 + 0.08 * np.sin(hours / 4 + rng.uniform(0, 6)) + rng.normal(0, 0.01, slots)
    tables = []
    for number in range(homes):
        owned = [kind for kind in kinds for _ in range(rng.choice([0, 0, 1, 1, 1, 1, 2]))]
        owned = rng.permutation(owned)[:4].tolist()
        devices = [{"kind": kind, **globals()[f"_{kind}"](rng, slots)} for kind in owned]
        home = {"id": f"h{number}", "base_load_kw": rng.uniform(-0.2, 1.5, slots)}
        tables.append(home | _terms(rng, slots, prices) | {"device": devices})
    return build_scenario(
        {
            "horizon": {
                "start": datetime(2025, 4, 9, 12),
                "slot_minutes": slot_minutes,
                "hours": slots * slot_minutes / 60,
            },
            "supply": {"price_per_kwh": prices - 0.2 * negative, "slope": 0.05 / homes},
            "home": tables,
        }
    )


def _some(rng, chance, **settings):
    return {key: value for key, value in settings.items() if rng.random() < chance}


def _terms(rng, slots, prices):
    return _some(
        rng,
        0.35,
        import_fee_per_kwh=rng.uniform(0.02, 0.2, slots),
        import_limit_kw=rng.choice([1.2, 4, 7, 11]),
        export_limit_kw=rng.choice([0, 2]),
        vat=0.2,
        export_price_per_kwh=prices.min() - 0.21,
    )


def _window(rng):
    return {
        "from": f"{rng.integers(10, 23)}:{rng.choice([0, 10, 30]):02}",
        "by": f"{rng.integers(0, 15)}:45",
    }


def _ev(rng, slots):
    more = _some(
        rng, 0.3, delay_cost_per_kwh_hour=0.002, delivered_kwh=rng.uniform(-3, 9), repeat=True
    )
    if rng.random() < 0.15:
        more |= {"days": [rng.choice(["thu", "sun"])]}
    return (
        {"energy_kwh": rng.uniform(0, 30), "max_kw": rng.choice([2.3, 7, 11])} | _window(rng) | more
    )


def _battery(rng, slots):
    losses = {"efficiency": 1} if rng.random() < 0.2 else _some(rng, 0.7, wear_per_kwh=0.01)
    sizes = {
        "capacity_kwh": 10,
        "max_kw": rng.choice([0.2, 3, 5]),
        "initial_kwh": rng.uniform(0, 8),
    }
    return (
        sizes
        | losses
        | _some(
            rng,
            0.3,
            discharge_kw=rng.choice([0, 2]),
            final_kwh=rng.uniform(0, 8),
            min_kwh=rng.uniform(0, 3, slots),
            max_kwh=8,
        )
    )


def _pv(rng, slots):
    sun_kw = np.maximum(rng.uniform(2, 6) * np.cos(np.linspace(0, 6.3, slots) + rng.normal()), 0)
    return {"available_kw": sun_kw, "curtailable": bool(rng.random() < 0.8)}


def _appliance(rng, slots):
    power = {"power_kw": rng.uniform(1, 2.5)} if rng.random() < 0.6 else {"profile_kw": [2, 0, 1]}
    more = _some(rng, 0.2, delay_cost_per_hour=0.01, minutes_run=20, repeat=True, loaded=False)
    return {"minutes": rng.choice([45, 70, 150])} | power | _window(rng) | more


def _heater(rng, setpoint_c):
    more = _some(
        rng,
        0.3,
        setpoint_c=setpoint_c,
        discomfort_per_c_hour=0.02,
        initial_c=setpoint_c + rng.normal(0, 2),
    )
    return {"max_kw": rng.choice([0.5, 3, 3, 4])} | more


def _heat_pump(rng, slots):
    outdoor_c = rng.uniform(-5, 22) + rng.normal(0, 3, slots)
    return {"outdoor_c": outdoor_c, "cop": rng.uniform(2, 4, slots)} | _heater(rng, 21)


def _air_conditioner(rng, slots):
    return {"outdoor_c": rng.uniform(20, 36) + rng.normal(0, 3, slots)} | _heater(rng, 24)


def _water_heater(rng, slots):
    return {"daily_kwh": rng.uniform(2, 12), "tank_litres": rng.choice([80, 200])} | _heater(
        rng, 55
    )
