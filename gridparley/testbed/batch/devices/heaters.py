"""Heat pumps, air conditioners and water heaters that modulate, and either heat or cool."""

from collections.abc import Sequence

import numpy as np

from gridparley.testbed.batch.model import BatchModel, column_of
from home_node.devices.parts.thermostat import modulating
from home_node.devices.thermal import Heater
from protocol.common.arrays import Floats
from protocol.horizon import Horizon


def build_heaters(model: BatchModel, heaters: Sequence[Heater]) -> None:
    """As `Heater.build`, for devices of one kind. For one that cools, all of it is mirrored."""
    heats, slots = heaters[0].heats, np.arange(model.slots)
    numbers, profiles = zip(*(_physics(each, model.horizon) for each in heaters), strict=True)
    initial_c, kept, kwh_per_c = np.array(numbers).T[..., None]
    c_per_kw, drift_c, min_c, max_c, setpoint_c, held_kw, held_c = np.array(profiles).swapaxes(0, 1)
    max_kw = column_of([each.max_kw for each in heaters])
    power, _ = model.variables(model.slots, upper=max_kw, uncontrolled=np.abs(held_kw))
    model.draw(slots, power)
    start, _ = model.variables(1, lower=initial_c, upper=initial_c, uncontrolled=initial_c)
    temperature, _ = model.variables(
        model.slots,
        lower=-np.inf if heats else np.minimum(min_c, held_c),
        upper=np.maximum(max_c, held_c) if heats else np.inf,
        uncontrolled=held_c,
    )
    before = np.concatenate([start, temperature[:-1]])
    model.equate(slots, [(1.0, temperature), (-kept, before), (-c_per_kw, power)], drift_c)
    model.report("temperature_c", temperature)
    sign, key, edge_c = (1.0, "min_c", min_c) if heats else (-1.0, "max_c", max_c)
    final = np.minimum(sign * setpoint_c[:, -1:], sign * held_c[:, -1:])
    final_c = sign * np.where(final > sign * edge_c[:, -1:], final, -np.inf)
    for name, columns, bound_c in (
        (key, temperature, edge_c),
        ("setpoint_c", temperature[-1:], final_c),
    ):
        at_least, at_most = (bound_c, np.inf) if heats else (-np.inf, bound_c)
        model.wish(name, columns, at_least=at_least, at_most=at_most, kwh_per_unit=kwh_per_c)
    cost = model.slot_hours * column_of([each.discomfort_per_c_hour for each in heaters])
    if cost.any():
        model.charge_discomfort(temperature, sign, setpoint_c, cost)


def _physics(heater: Heater, horizon: Horizon) -> tuple[tuple[float, ...], tuple[Floats, ...]]:
    body, band = heater.thermal_mass(horizon), heater.band(horizon)
    initial_c = heater.start_c(body, band)
    kept, up, down, drift_c = physics = body.step(horizon.slot_hours)
    held = modulating(heater.max_kw, initial_c, physics, band)
    c_per_kw, setpoint_c = (up, band.heat_to_c) if heater.heats else (-down, band.cool_to_c)
    numbers = initial_c, kept, body.capacity_kwh_per_c / float(body.cop.mean())
    return numbers, (c_per_kw, drift_c, band.min_c, band.max_c, setpoint_c, *held)
