"""Batteries and solar panels."""

from collections.abc import Sequence

import numpy as np

from gridparley.testbed.batch.model import BatchModel, ByOwner, column_of
from home_node.devices.base import at_once
from home_node.devices.battery import Battery
from home_node.devices.pv import SolarPanels
from protocol.common.arrays import Ints
from protocol.settings import bound_per_slot, per_slot


def build_batteries(model: BatchModel, batteries: Sequence[Battery]) -> None:
    """As `Battery.build`, for batteries that are all lossless or all not."""
    hours, slots = model.slot_hours, np.arange(model.slots)
    settings = [
        (b.max_kw, b.most_discharge_kw, b.efficiency, b.wear_per_kwh, b.initial_kwh, b.ceiling_kwh)
        for b in batteries
    ]
    max_kw, discharge_kw, efficiency, wear, initial_kwh, ceiling_kwh = np.array(settings).T[
        ..., None
    ]
    min_kwh = np.array(
        [bound_per_slot(b.min_kwh, model.horizon, "min_kwh", is_lower=True) for b in batteries]
    )
    gain, lacking_kwh = hours * efficiency, column_of([b.idle_kwh for b in batteries]) - initial_kwh
    eager_kw = at_once(lacking_kwh / gain, max_kw, model.slots)
    start, _ = model.variables(1, lower=initial_kwh, upper=initial_kwh, uncontrolled=initial_kwh)
    level, _ = model.variables(
        model.slots,
        lower=np.minimum(min_kwh.min(axis=1, keepdims=True), initial_kwh),
        upper=np.maximum(ceiling_kwh, initial_kwh),
        uncontrolled=initial_kwh + gain * np.cumsum(eager_kw, axis=1),
    )
    flows: list[tuple[ByOwner, Ints]]
    if batteries[0].is_lossless:
        power, _ = model.variables(
            model.slots, lower=-discharge_kw, upper=max_kw, uncontrolled=eager_kw
        )
        model.draw(slots, power)
        flows = [(hours, power)]
    else:
        charge, _ = model.variables(
            model.slots, upper=max_kw, cost=hours * wear, uncontrolled=eager_kw
        )
        discharge, _ = model.variables(model.slots, upper=discharge_kw, cost=hours * wear)
        model.draw(slots, charge)
        model.draw(slots, discharge, -1.0)
        model.never_both.append((charge, discharge))
        flows = [(gain, charge), (-hours / efficiency, discharge)]
    model.equate(slots, [(-1.0, level), (1.0, np.concatenate([start, level[:-1]])), *flows])
    model.wish("min_kwh", level, at_least=min_kwh)
    model.wish("final_kwh", level[-1:], at_least=column_of([b.wanted_final_kwh for b in batteries]))
    model.report("level_kwh", level)


def build_panels(model: BatchModel, panels: Sequence[SolarPanels]) -> None:
    """As `SolarPanels.build`."""
    sun_kw = np.array([per_slot(p.available_kw, model.horizon, "available_kw") for p in panels])
    free_kw = sun_kw * column_of([each.curtailable for each in panels])
    model.draw_fixed(free_kw - sun_kw)
    used, sunny = model.variables(free_kw > 0, upper=free_kw, uncontrolled=free_kw)
    model.draw(sunny, used, -1.0)
