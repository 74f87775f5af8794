"""Carry out a home's plan on the day's real base load, and see what state that leaves."""

from dataclasses import dataclass

import numpy as np

from gridparley.result import DeviceResult, HomeResult
from home_node.devices.ev import ElectricVehicle
from home_node.devices.state import DeviceState, restated
from home_node.home import Home
from home_node.planning.planner import Planner
from home_node.planning.schedule import schedule_of
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot


@dataclass(frozen=True)
class HomeDay:
    """One home's day as its meter saw it."""

    load_kw: Floats
    own_cost: float
    over_limit_kwh: float
    states: list[DeviceState]  # at the end, for each device


def resumed(home: Home, yesterday: HomeDay | None) -> Home:
    """The home with its devices in the states that yesterday left them in."""
    if yesterday is None:
        return home
    return home.model_copy(update={"devices": list(map(restated, home.devices, yesterday.states))})


def uncontrolled_plan(home: Home, horizon: Horizon) -> HomeResult:
    """What a home does when every device starts at once."""
    program = home.program(horizon)
    return HomeResult.model_validate(schedule_of(program, program.uncontrolled).describe())


def lone_plan(home: Home, horizon: Horizon, price_per_kwh: Floats) -> HomeResult:
    """What a home does on a day when it takes no part in the negotiation."""
    planner = Planner(home, horizon)
    plan = schedule_of(planner.program, planner.alone(price_per_kwh)).describe()
    return HomeResult.model_validate({**dict(plan), "name": home.name})


def carry_out(home: Home, plan: HomeResult, horizon: Horizon) -> HomeDay:
    """The devices keep to the plan, except that a car still gives nothing to the grid."""
    slots, hours = horizon.slots, horizon.slot_hours
    load_kw = per_slot(home.base_load_kw, slots, "base_load_kw")
    load_kw = load_kw + sum(device.power_kw for device in plan.devices)
    own_cost = plan.own_cost
    for device, planned in zip(home.devices, plan.devices, strict=True):
        if isinstance(device, ElectricVehicle) and device.discharge_kw:
            power_kw = _held_back(device, planned.power_kw, load_kw, hours)
            load_kw = load_kw + power_kw - planned.power_kw
            kept_kw = np.minimum(power_kw, 0) - np.minimum(planned.power_kw, 0)
            own_cost -= device.wear_per_kwh * hours * float(kept_kw.sum())
    more_import_kw = np.maximum(load_kw, 0) - np.maximum(plan.load_kw, 0)
    own_cost += hours * float(np.sum(home.import_fee_per_kwh * more_import_kw))
    over_limit_kwh = sum(
        hours * float(np.maximum(sign * load_kw - limit_kw, 0).sum())
        for sign, limit_kw in ((1, home.import_limit_kw), (-1, home.export_limit_kw))
        if limit_kw is not None
    )
    return HomeDay(load_kw, own_cost, over_limit_kwh, list(map(_end_state, plan.devices)))


def _held_back(car: ElectricVehicle, planned_kw: Floats, load_kw: Floats, hours: float) -> Floats:
    """It gives no more than the home really uses, and so is full sooner than planned."""
    power_kw = np.where(
        planned_kw < 0, np.minimum(planned_kw - np.minimum(load_kw, 0), 0), planned_kw
    )
    room_kwh = max(car.energy_kwh - car.delivered_kwh, 0.0)
    for slot, wanted_kw in enumerate(power_kw):
        power_kw[slot] = drawn_kw = min(wanted_kw, max(room_kwh, 0) / hours)
        room_kwh -= hours * (drawn_kw if drawn_kw > 0 else drawn_kw / car.round_trip_efficiency)
    return power_kw


def _end_state(device: DeviceResult) -> DeviceState:
    """A car is still owed what it missed. An appliance has a new load to run each day."""
    ends = {name: float(values[-1]) for name, values in device.states.items() if len(values)}
    return DeviceState(
        level_kwh=ends.get("level_kwh"),
        temperature_c=ends.get("temperature_c"),
        delivered_kwh=-device.shortfalls_kwh.get("energy_kwh", 0.0),
        minutes_run=0.0,
    )
