"""Homes with retail tariffs and real devices: draw one, and model it without the product's code.

The model is written from docs/devices.md and docs/scenario.md, as a textbook mixed-integer
programme in CVXPY. The horizon is half-hours from midnight.
"""

from datetime import datetime

import cvxpy as cp
import numpy as np

HOURS = 0.5
BIG_KW = 60
HORIZON = {"start": datetime(2026, 1, 14), "slot_minutes": 30}


def drawn_tables(seed, slots=12):
    """A scenario of one home, with a random mix of every tariff term and device rule."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def profile(low, high):
        return rng.uniform(low, high, slots).round(2).tolist()

    def some(table, **options):
        return table | {key: value for key, value in options.items() if rng.random() < 0.4}

    def clock(slot):
        return f"{slot // 2:02}:{slot % 2 * 30:02}"

    windows = pick(
        {},
        {"from": clock(1), "by": clock(slots - 1)},
        {"from": [clock(0), clock(slots // 2 + 1)], "by": [clock(slots // 2 - 1), clock(slots)]},
    )
    times = {"min_on_minutes": pick(30, 60, 90), "min_off_minutes": pick(30, 60)}
    relay = pick({}, {"relay": True} | times)
    room = {"max_kw": 2, "cop": 3, "loss_kw_per_c": 0.3, "capacity_kwh_per_c": pick(4, 6)}
    devices = [
        some({"kind": "ev", "energy_kwh": pick(6, 7, 8), "max_kw": 4} | windows, at_once_kwh=2)
        | pick({}, relay, {"min_kw": 2} | times),
        some(
            {"kind": "battery", "capacity_kwh": 6, "max_kw": 3, "efficiency": pick(0.9, 1.0)}
            | {
                "initial_kwh": pick(1, 3, 5.5),
                "final_kwh": pick(0, 1),
                "wear_per_kwh": pick(0, 0.01),
            },
            discharge_kw=pick(1.5, 5),
            max_kwh=5,
            min_kwh=[0] * (slots // 2) + [1] + [0] * (slots - slots // 2 - 1),
            grid_charging=False,
            export=False,
            feed_car=False,
        ),
        {"kind": "pv", "available_kw": np.maximum(profile(-2, 5), 0).tolist()},
        {"kind": "appliance", "power_kw": 2, "minutes": pick(30, 45, 60), "runs": pick(1, 2, 3)}
        | windows,
        pick(
            {"kind": "heat_pump", "outdoor_c": profile(0, 10)} | relay,
            {"kind": "air_conditioner", "outdoor_c": profile(28, 36)} | relay,
            {"kind": "heat_pump", "cooling": True, "outdoor_c": profile(5, 40), "cooling_cop": 2.5},
        )
        | room
        | {"min_c": 20, "max_c": 23, "initial_c": 21.5},
    ]
    home = some(
        {"id": "a", "base_load_kw": profile(0.2, 1.5)},
        import_fee_per_kwh=pick(0.1, profile(0, 0.2)),
        vat=0.25,
        export_price_per_kwh=pick(0.05, 0.3, profile(0, 0.3)),
        peak_cost_per_kw=pick(0.1, 2),
        peak_so_far_kw=3,
        inverter_kw=3.5,
        import_limit_kw=8,
        export_limit_kw=pick(0, 2),
    )
    return {
        "horizon": HORIZON | {"hours": slots * HOURS},
        "supply": {"price_per_kwh": profile(pick(-0.1, 0.05), 0.4)},
        "home": [home | {"device": [device for device in devices if rng.random() < 0.65]}],
    }


def least_bill(tables, powers_kw=None):
    """The home's least cost, or None if it has no plan. `powers_kw` holds its devices to a plan."""
    price, home = np.array(tables["supply"]["price_per_kwh"]), tables["home"][0]
    slots, rules, wear, power = len(price), [], 0, {}
    bought, sold = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
    buys = cp.Variable(slots, boolean=True)
    rules += [bought <= BIG_KW * buys, sold <= BIG_KW * (1 - buys)]
    for number, device in enumerate(home["device"]):
        power[device["kind"]] = own = _MODELS[device["kind"]](device, slots, rules)
        if powers_kw is not None:
            rules.append(cp.abs(own - powers_kw[number]) <= 1e-5)
    base_kw, nothing = np.array(home["base_load_kw"]), np.zeros(slots)
    rules.append(bought - sold == base_kw + sum(power.values()))
    rules += [bought <= home.get("import_limit_kw", BIG_KW)]
    rules += [sold <= home.get("export_limit_kw", BIG_KW)]
    if "inverter_kw" in home:
        shared_kw = power.get("pv", nothing) + power.get("battery", nothing)
        rules.append(cp.abs(shared_kw) <= home["inverter_kw"])
    for battery in (device for device in home["device"] if device["kind"] == "battery"):
        own = power["battery"]
        wear = HOURS * battery["wear_per_kwh"] * cp.sum(cp.abs(own))
        if not battery.get("grid_charging", True):
            rules.append(own <= BIG_KW * (1 - buys))
        if not battery.get("export", True):
            rules.append(own >= -BIG_KW * buys)
        if not battery.get("feed_car", True) and "ev" in power:
            charges = cp.Variable(slots, boolean=True)
            rest_kw = sum(kw for kind, kw in power.items() if kind not in ("ev", "pv", "battery"))
            rules.append(power["ev"] <= BIG_KW * charges)
            rules.append(-own <= base_kw + rest_kw + BIG_KW * (1 - charges))
    buying = (price + np.array(home.get("import_fee_per_kwh", 0))) * (1 + home.get("vat", 0))
    selling = np.array(home.get("export_price_per_kwh", price)) + nothing
    peak = home.get("peak_cost_per_kw", 0) * cp.pos(cp.max(bought) - home.get("peak_so_far_kw", 0))
    problem = cp.Problem(
        cp.Minimize(HOURS * (buying @ bought - selling @ sold) + peak + wear), rules
    )
    problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-7, mip_feasibility_tolerance=1e-8, threads=0)
    return problem.value if problem.status == cp.OPTIMAL else None


def _is_home(device, slots):
    if "by" not in device:
        return np.ones(slots)
    is_home = np.zeros(slots)
    for edges in zip(np.atleast_1d(device["from"]), np.atleast_1d(device["by"]), strict=True):
        begin, end = (2 * int(at[:2]) + int(at[3:]) // 30 for at in edges)
        is_home[begin:end] = 1
    return is_home


def _run_times(on, device, most_run, rules, *, may_run_on):
    slots = on.size
    run, rest = min(device["min_on_minutes"] // 30, most_run), device["min_off_minutes"] // 30
    for slot in range(slots):
        step = on[slot] - (on[slot - 1] if slot else 0)
        rules += [on[later] >= step for later in range(slot, min(slot + run, slots))]
        rules += [1 - on[later] >= -step for later in range(slot, min(slot + rest, slots))]
        if slot + run > slots and not may_run_on:
            rules.append(step <= 0)


def _car(car, slots, rules):
    power, is_home = cp.Variable(slots, nonneg=True), _is_home(car, slots)
    rules += [power <= car["max_kw"] * is_home, HOURS * cp.sum(power) == car["energy_kwh"]]
    fastest_kwh = HOURS * car["max_kw"] * np.cumsum(is_home)
    rules.append(HOURS * cp.cumsum(power) >= np.minimum(fastest_kwh, car.get("at_once_kwh", 0)))
    if "min_on_minutes" in car:
        on, last = cp.Variable(slots, boolean=True), cp.Variable(slots, boolean=True)
        least_kw = car.get("min_kw", car["max_kw"])
        rules += [power <= car["max_kw"] * on, power >= least_kw * (on - last), power >= 1e-4 * on]
        rules.append(cp.sum(last) <= car.get("relay", 0))
        rules += [on[slot] + cp.sum(last[:slot]) <= 1 for slot in range(1, slots)]
        _run_times(
            on, car, int(np.ceil(car["energy_kwh"] / least_kw / HOURS)), rules, may_run_on=False
        )
    return power


def _battery(battery, slots, rules):
    charge, give = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
    charges, eta = cp.Variable(slots, boolean=True), battery["efficiency"]
    level = battery["initial_kwh"] + HOURS * cp.cumsum(eta * charge - give / eta)
    rules += [
        charge <= battery["max_kw"] * charges,
        give <= battery.get("discharge_kw", battery["max_kw"]) * (1 - charges),
        level >= np.array(battery.get("min_kwh", 0)),
        level <= battery["capacity_kwh"],
        level <= battery.get("max_kwh", BIG_KW) + BIG_KW * (1 - charges),
        level[-1] >= battery["final_kwh"],
    ]
    return charge - give


def _panels(panels, slots, rules):
    used = cp.Variable(slots, nonneg=True)
    rules.append(used <= panels["available_kw"])
    return -used


def _appliance(appliance, slots, rules):
    whole, rest = divmod(appliance["minutes"] / 30, 1)
    run_kw = appliance["power_kw"] * np.array([1] * int(whole) + [rest] * (rest > 0))
    starts = cp.Variable(slots - len(run_kw) + 1, boolean=True)
    shapes = np.array([np.convolve(start, run_kw) for start in np.eye(starts.size)]).T
    rules += [
        cp.sum(starts) == appliance["runs"],
        (shapes > 0) @ starts <= _is_home(appliance, slots),
    ]
    return shapes @ starts


def _room(room, slots, rules):
    heat, cool = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
    heating, heats = cp.Variable(slots, boolean=True), room["kind"] == "heat_pump"
    cools = not heats or room.get("cooling", False)
    rules += [
        heat <= heats * room["max_kw"] * heating,
        cool <= cools * room["max_kw"] * (1 - heating),
    ]
    if room.get("relay"):
        on = cp.Variable(slots, boolean=True)
        rules.append(heat + cool == room["max_kw"] * on)
        _run_times(on, room, slots, rules, may_run_on=True)
    kept = np.exp(-HOURS * room["loss_kw_per_c"] / room["capacity_kwh_per_c"])
    moved_kw = room["cop"] * heat - room.get("cooling_cop", room["cop"]) * cool
    steady_c, now_c = room["outdoor_c"] + moved_kw / room["loss_kw_per_c"], room["initial_c"]
    for slot in range(slots):
        now_c = kept * now_c + (1 - kept) * steady_c[slot]
        rules += [now_c >= room["min_c"], now_c <= room["max_c"]]
    return heat + cool


_MODELS = {
    "ev": _car,
    "battery": _battery,
    "pv": _panels,
    "appliance": _appliance,
    "heat_pump": _room,
    "air_conditioner": _room,
}
