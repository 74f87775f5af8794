"""The judge of the hard cases: one mixed-integer program in CVXPY, written from the manual.

It reads a case's plain tables, and shares no code with the product.
"""

import copy
import math
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

_TANGENTS = np.concatenate([[0], 2.0 ** -np.arange(8), -(2.0 ** -np.arange(8))])


@dataclass(frozen=True)
class Verdict:
    limits_kw: dict  # by group: "utility", or an aggregator's id
    is_convex: bool  # no on/off rule is in the optimum's way
    best: float | None = None  # the cost of the best plan found; None if no plan fits
    bound: float | None = None


def limited_tables(case, limits_kw):
    """The case's scenario, with these limits."""
    tables = copy.deepcopy(case.tables)
    groups = {"utility": tables["supply"]} | {t["id"]: t for t in tables.get("aggregator", [])}
    for name, limit_kw in limits_kw.items():
        groups[name][case.limit_key] = limit_kw
    return tables


def judge(case, seconds=10):
    """Set the case's limits, and find its optimum. Each integer search may take `seconds`."""
    relaxed, exact = Street(case.tables, is_integer=False), Street(case.tables, is_integer=True)
    sign = 1 if case.limit_key == "import_limit_kw" else -1
    limits_kw, witness_cost = {}, math.inf
    if case.margin is not None:
        # Each group's share of the peak is what it has in the flattest relaxed plan.
        shares_kw = relaxed.flattest_peaks_kw(sign)
        least, street = relaxed.least_factor(shares_kw, sign), relaxed
        if relaxed.breaks_a_rule() and case.margin > 0:
            least, street = exact.least_factor(shares_kw, sign, seconds), exact
        factor = max(least, 0.2) * (1 + case.margin)  # panels that can be curtailed reach zero
        limits_kw = {name: round(float(factor * kw), 4) for name, kw in shares_kw.items()}
        if factor < least:
            return Verdict(limits_kw, not relaxed.has_steps)
        witness_cost = street.cost.value if not street.breaks_a_rule() else math.inf
    bound = _solve(relaxed.cost, relaxed.within(limits_kw, sign))
    if not relaxed.breaks_a_rule():
        return Verdict(limits_kw, not relaxed.has_steps, bound, bound)
    outer_cost, tangents = exact.cost_above_tangents(relaxed.groups["utility"].value)
    bound = max(bound, _search(outer_cost, exact.within(limits_kw, sign) + tangents, seconds))
    found = math.inf if exact.cost.value is None or exact.breaks_a_rule() else exact.cost.value
    return Verdict(limits_kw, False, float(min(found, witness_cost)), float(bound))


def _solve(cost, rules):
    problem = cp.Problem(cp.Minimize(cost), rules)
    with warnings.catch_warnings(action="ignore"):  # that the last digits may be off
        problem.solve(cp.CLARABEL)
    return float(problem.value)


def _search(cost, rules, seconds):
    """Leave the best integer solution in the variables, and return a bound under all of them."""
    problem = cp.Problem(cp.Minimize(cost), rules)
    with warnings.catch_warnings(action="ignore"):  # that the time ran out
        # HiGHS has one pool of threads for a process, and fails if asked for another size.
        problem.solve(cp.HIGHS, time_limit=seconds, mip_rel_gap=5e-4, threads=0)
    info = problem.solver_stats.extra_stats
    if not math.isfinite(info.objective_function_value):
        return -math.inf
    return problem.value - (info.objective_function_value - info.mip_dual_bound)


class Street:
    """All homes of a case, from noon. Unless it `is_integer`, a switch may stand halfway."""

    def __init__(self, tables, *, is_integer):
        self.is_integer, self.supply = is_integer, tables["supply"]
        self.hours = tables["horizon"]["slot_minutes"] / 60
        self.slots = len(self.supply["price_per_kwh"])
        self.rules, self.own_cost, self.steps, self.pairs = [], cp.Constant(0), [], []
        self.has_steps = False
        loads = {home["id"]: self._home(home) for home in tables["home"]}
        members = {"utility": list(loads)}
        for table in tables.get("aggregator", []):  # an inner one comes before its parent
            members[table["id"]] = members.get(table["id"], []) + table["homes"]
            if "parent" in table:
                members[table["parent"]] = members[table["id"]]
        self.groups = {name: cp.Variable(self.slots) for name in members}
        self.rules += [self.groups[name] == sum(map(loads.get, members[name])) for name in members]
        total = self.groups["utility"]
        self._linear_cost = self.own_cost + self.hours * (self.supply["price_per_kwh"] @ total)
        self.cost = (
            self._linear_cost + self.hours * self.supply["slope"] * cp.sum_squares(total) / 2
        )

    def within(self, limits_kw, sign):
        return self.rules + [sign * self.groups[name] <= kw for name, kw in limits_kw.items()]

    def flattest_peaks_kw(self, sign):
        _solve(sum(cp.sum_squares(load) for load in self.groups.values()), self.rules)
        return {name: max((sign * load.value).max(), 1.0) for name, load in self.groups.items()}

    def least_factor(self, shares_kw, sign, seconds=None):
        """The least multiple of these limits within which a plan was found."""
        factor = cp.Variable()
        rules = self.within({name: factor * kw for name, kw in shares_kw.items()}, sign)
        if not self.is_integer:
            # A slight cost on both directions keeps a battery from using them at once for nothing.
            _solve(factor + 1e-6 * sum(cp.sum(a + b) for a, b in self.pairs) / self.slots, rules)
        while self.is_integer and not math.isfinite(_search(factor, rules, seconds)):
            seconds *= 3
        return float(factor.value)

    def cost_above_tangents(self, near_kw):
        total, square = self.groups["utility"], cp.Variable(self.slots)
        points = [near_kw + distance * max(np.abs(near_kw).max(), 12) for distance in _TANGENTS]
        cost = self._linear_cost + self.hours * self.supply["slope"] * cp.sum(square) / 2
        return cost, [square >= cp.multiply(2 * at, total) - at**2 for at in points]

    def breaks_a_rule(self):
        """Whether the last solution cannot be carried out."""
        if self.is_integer:
            return any(np.abs(rule.violation()).max() > 1e-4 for rule in self.rules)
        both_kw = [np.minimum(first.value, second.value).max() for first, second in self.pairs]
        return self.has_steps or max(both_kw, default=0) > 1e-3

    def switch(self, count=None):
        shape = count or self.slots
        if self.is_integer:
            return cp.Variable(shape, boolean=True)
        return cp.Variable(shape, bounds=[0, 1])

    def power(self):
        return cp.Variable(self.slots, nonneg=True)

    def never_both(self, first, first_kw, second, second_kw):
        takes_first = self.switch()
        self.rules += [first <= first_kw * takes_first, second <= second_kw * (1 - takes_first)]
        self.pairs.append((first, second))

    def relay(self, power, device):
        """Off or at full power, for at least so many slots each."""
        on, self.has_steps = self.switch(), True
        run, rest = (round(device[f"min_{key}_minutes"] / 60 / self.hours) for key in ("on", "off"))
        before = cp.hstack([np.zeros(1), on[:-1]])
        self.rules.append(power == device["max_kw"] * on)
        self.rules += [on[lag:] >= (on - before)[:-lag] for lag in range(1, run)]
        self.rules += [1 - on[lag:] >= (before - on)[:-lag] for lag in range(1, rest)]

    def window(self, device):
        """The first slot of a window that lies in the first night, and the slot after its last."""
        return [round((int(device[key][:2]) - 12) % 24 / self.hours) for key in ("from", "by")]

    def _home(self, home):
        self.lent = []
        powers = [_MODELS[device["kind"]](self, device) for device in home["device"]]
        load = sum(powers) + cp.Constant(np.array(home["base_load_kw"]))
        for discharge, most_kw in self.lent:  # a car gives nothing while its home exports
            exported = self.power()
            self.rules.append(exported >= -load)
            self.never_both(discharge, most_kw, exported, 4 * most_kw)
            self.pairs[-1] = (discharge, cp.neg(load))
        if "import_limit_kw" in home:
            self.rules += [load <= home["import_limit_kw"], load >= -home["export_limit_kw"]]
        if "peak_cost_per_kw" in home:
            self.own_cost += home["peak_cost_per_kw"] * cp.pos(cp.max(load))
        if home["import_fee_per_kwh"]:
            self.own_cost += self.hours * home["import_fee_per_kwh"] * cp.sum(cp.pos(load))
        return load


def _ev(street, car):
    opens, closes = street.window(car)
    slot, hours, most_kw = np.arange(street.slots), street.hours, car["max_kw"]
    plugged, charge = (slot >= opens) & (slot < closes), street.power()
    street.rules.append(charge <= most_kw * plugged)
    if car.get("relay"):
        street.relay(charge, car)
    if least_kw := car.get("min_kw"):
        on, street.has_steps = street.switch(), True
        street.rules += [charge >= least_kw * on, charge <= most_kw * on]
        needed = math.ceil(car["energy_kwh"] / (most_kw * hours) - 1e-9)
        if needed * least_kw * hours > car["energy_kwh"] + 1e-9:
            # The charger stops part of the way through one slot.
            stop, rest_kw = street.switch(), car["energy_kwh"] / hours - (needed - 1) * most_kw
            street.rules += [on + stop <= plugged, cp.sum(stop) <= 1]
            charge = charge + rest_kw * stop
    waited_hours = hours * np.maximum(slot - opens, 0)
    street.own_cost += car["delay_cost_per_kwh_hour"] * hours * (waited_hours @ charge)
    if "discharge_kw" not in car:
        street.rules.append(hours * cp.sum(charge) == car["energy_kwh"])
        return charge
    discharge = street.power()
    street.never_both(charge, most_kw, discharge, car["discharge_kw"])
    level = hours * cp.cumsum(charge - discharge / car["round_trip_efficiency"])
    street.rules += [discharge <= car["discharge_kw"] * plugged, level >= -car["spare_kwh"]]
    street.rules += [level <= car["energy_kwh"], level[-1] == car["energy_kwh"]]
    street.own_cost += hours * car["wear_per_kwh"] * cp.sum(discharge)
    street.lent.append((discharge, car["discharge_kw"]))
    return charge - discharge


def _appliance(street, appliance):
    opens, closes = street.window(appliance)
    minutes, steps_kw = appliance["minutes"], appliance["profile_kw"]
    per_slot = round(60 * street.hours)
    by_minute_kw = np.repeat(steps_kw, minutes // len(steps_kw))
    runs_kw = [
        np.pad(by_minute_kw, (start, per_slot * street.slots - start - minutes))
        .reshape(street.slots, per_slot)
        .mean(axis=1)
        for start in range(opens * per_slot, closes * per_slot - minutes + 1, per_slot)
    ]
    chosen, street.has_steps = street.switch(len(runs_kw)), True
    street.rules.append(cp.sum(chosen) == 1)
    waited_hours = street.hours * np.arange(len(runs_kw))
    street.own_cost += appliance["delay_cost_per_hour"] * (waited_hours @ chosen)
    return np.array(runs_kw).T @ chosen


def _battery(street, battery):
    charge, discharge, efficiency = street.power(), street.power(), battery["efficiency"]
    street.never_both(charge, battery["max_kw"], discharge, battery["max_kw"])
    stored_kwh = street.hours * cp.cumsum(efficiency * charge - discharge / efficiency)
    level = battery["initial_kwh"] + stored_kwh
    street.rules += [level >= battery["min_kwh"], level <= battery["capacity_kwh"]]
    street.rules.append(stored_kwh[-1] >= 0)
    street.own_cost += street.hours * battery["wear_per_kwh"] * cp.sum(charge + discharge)
    return charge - discharge


def _pv(street, panels):
    available_kw = np.array(panels["available_kw"])
    if not panels["curtailable"]:
        return -available_kw
    used = street.power()
    street.rules.append(used <= available_kw)
    return -used


def _heater(street, heater):
    power, temperature = street.power(), cp.Variable(street.slots + 1)
    if heater["kind"] == "heat_pump":
        capacity, around_c = heater["capacity_kwh_per_c"], np.array(heater["outdoor_c"])
        heat_kw = cp.multiply(np.array(heater["cop"]), power)
    else:
        capacity, around_c = heater["tank_litres"] * 4.186 / 3600, heater["ambient_c"]
        heat_kw = power - np.array(heater["demand_kw"])
    loss, setpoint_c = heater["loss_kw_per_c"], heater["setpoint_c"]
    kept = math.exp(-street.hours * loss / capacity)
    street.rules += [
        power <= heater["max_kw"],
        temperature[0] == setpoint_c,
        temperature[1:] == kept * temperature[:-1] + (1 - kept) * (around_c + heat_kw / loss),
        temperature >= heater["min_c"],
        temperature <= heater["max_c"],
        temperature[-1] >= setpoint_c,
    ]
    if heater.get("relay"):
        street.relay(power, heater)
    if discomfort := heater.get("discomfort_per_c_hour"):
        street.own_cost += street.hours * discomfort * cp.sum(cp.pos(setpoint_c - temperature[1:]))
    return power


def _concave(street, load):
    power = street.power()
    street.rules.append(power <= load["max_kw"])
    energy_kwh = street.hours * (power if load["kind"] == "elastic" else cp.sum(power))
    street.own_cost -= load["weight"] * cp.sum(cp.log(load["offset_kwh"] + energy_kwh))
    return power


_MODELS = {
    "ev": _ev,
    "appliance": _appliance,
    "battery": _battery,
    "pv": _pv,
    "heat_pump": _heater,
    "water_heater": _heater,
    "elastic": _concave,
    "shiftable": _concave,
}
