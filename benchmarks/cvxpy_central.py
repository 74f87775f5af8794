"""A convex scenario as one CVXPY problem. It shares no model code with the product.

It knows cars, batteries, solar panels and the two concave loads, with windows on whole slots.
All devices of a kind are one matrix variable, which is the fast way to use CVXPY.
"""

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_matrix


def central_optimum(scenario):
    """The least objective and the total load, or None if no plan keeps the limits."""
    homes, supply, horizon = scenario.homes, scenario.supply, scenario.horizon
    load = cp.Constant(_rows(homes, "base_load_kw", horizon))
    cost, rules = 0, []
    for kind, model in _MODELS.items():
        owned = [(row, d) for row, home in enumerate(homes) for d in home.devices if d.kind == kind]
        if owned:
            rows, devices = zip(*owned, strict=True)
            power, own_cost, own_rules = model(devices, horizon)
            owners = csr_matrix(
                (np.ones(len(rows)), (rows, range(len(rows)))), (len(homes), len(rows))
            )
            load, cost, rules = load + owners @ power, cost + own_cost, rules + own_rules
    for key, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
        if limited := [row for row, home in enumerate(homes) if getattr(home, key) is not None]:
            rules.append(
                sign * load[limited] <= _rows([homes[row] for row in limited], key, horizon)
            )
    fees = _rows(homes, "import_fee_per_kwh", horizon)
    if fees.any():
        cost += horizon.slot_hours * cp.sum(cp.multiply(fees, cp.pos(load)))
    total = cp.sum(load, axis=0)
    rules += _within(total, supply.limits)
    for tier in scenario.tiers:
        members = np.isin([home.id for home in homes], tier.home_ids).astype(float)
        rules += _within(members @ load, tier.limits)
    cost += horizon.slot_hours * (
        supply.price_per_kwh @ total + supply.slope @ cp.square(total) / 2
    )
    problem = cp.Problem(cp.Minimize(cost), rules)
    # The quickest of its backends here. SciPy's needs memory by the square of the homes.
    problem.solve(cp.CLARABEL, canon_backend="COO")
    return None if "infeasible" in problem.status else (problem.value, total.value)


def _rows(tables, key, horizon):
    return np.array([getattr(table, key) * np.ones(horizon.slots) for table in tables], dtype=float)


def _within(load, limits):
    above, below = np.isfinite(limits.highest_kw), np.isfinite(limits.lowest_kw)
    rules = [load[above] <= limits.highest_kw[above]] if above.any() else []
    return rules + ([load[below] >= limits.lowest_kw[below]] if below.any() else [])


def is_open(device, clocks):
    """For a horizon of one day that holds the window whole."""
    if device.opens is None:
        return np.ones(len(clocks), dtype=bool)
    after, before = clocks >= device.opens, clocks < device.closes
    return after & before if device.opens < device.closes else after | before


def clocks_of(horizon):
    return np.array([start.time() for start in horizon.local_starts()])


def _most_kw(devices, horizon):
    clocks = clocks_of(horizon)
    return _rows(devices, "max_kw", horizon) * [is_open(device, clocks) for device in devices]


def _cars(cars, horizon):
    power = cp.Variable((len(cars), horizon.slots), nonneg=True)
    charged = horizon.slot_hours * cp.sum(power, axis=1) == [car.energy_kwh for car in cars]
    return power, 0, [power <= _most_kw(cars, horizon), charged]


def _batteries(batteries, horizon):
    keys = ("max_kw", "efficiency", "initial_kwh", "min_kwh", "capacity_kwh", "wear_per_kwh")
    most, efficiency, initial, least, capacity, wear = (_rows(batteries, k, horizon) for k in keys)
    charge, discharge, level = (cp.Variable(most.shape, nonneg=True) for _ in range(3))
    stored = cp.multiply(efficiency, charge) - cp.multiply(1 / efficiency, discharge)
    rules = [
        charge <= most,
        discharge <= most,
        level == cp.hstack([initial[:, :1], level[:, :-1]]) + horizon.slot_hours * stored,
        level >= least,
        level <= capacity,
        level[:, -1] >= [b.initial_kwh if b.final_kwh is None else b.final_kwh for b in batteries],
    ]
    worn = horizon.slot_hours * cp.sum(cp.multiply(wear, charge + discharge))
    return charge - discharge, worn, rules


def _panels(panels, horizon):
    available = _rows(panels, "available_kw", horizon)
    used = cp.Variable(available.shape)
    return (
        -used,
        0,
        [used <= available, used >= available * (1 - _rows(panels, "curtailable", horizon))],
    )


def _concave(loads, horizon):
    power = cp.Variable((len(loads), horizon.slots), nonneg=True)
    energy = horizon.slot_hours * power
    weight, offset = _rows(loads, "weight", horizon), _rows(loads, "offset_kwh", horizon)
    if loads[0].kind == "shiftable":
        utility = weight[:, 0] @ cp.log(offset[:, 0] + cp.sum(energy, axis=1))
    else:
        utility = cp.sum(cp.multiply(weight, cp.log(offset + energy)))
    return power, -utility, [power <= _most_kw(loads, horizon)]


_MODELS = {
    "ev": _cars,
    "battery": _batteries,
    "pv": _panels,
    "elastic": _concave,
    "shiftable": _concave,
}
