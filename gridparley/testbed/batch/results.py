"""A group's plans in the owners' terms: what each device does, and what it cannot."""

from collections.abc import Sequence

import numpy as np

from gridparley.result import HomeResult
from gridparley.testbed.batch.groups import grouped, home_fits, program_of
from gridparley.testbed.batch.program import EVERY_HOME, BatchProgram, DeviceColumns, add_power
from gridparley.testbed.plan_arrays import DeviceArrays, PlanArrays
from home_node.home import Home
from home_node.optimisation.program import TOLERANCE
from protocol.common.arrays import Floats
from protocol.horizon import Horizon


def described(
    homes: Sequence[Home], program: BatchProgram, plans: Floats, price_per_kwh: Floats | None = None
) -> PlanArrays:
    """The real `plans` of a group's homes, which were given this price."""
    load_kw, meters = program.load_kw(plans), program.meters
    over_kw = {
        "import_limit_kw": np.maximum(load_kw - meters.highest_kw, 0),
        "export_limit_kw": np.maximum(meters.lowest_kw - load_kw, 0),
    }
    return PlanArrays(
        ids=[home.id for home in homes],
        names=[home.name for home in homes],
        load_kw=load_kw,
        own_cost=program.own_cost(plans, load_kw),
        devices=[_device_arrays(device, plans, load_kw.shape) for device in program.devices],
        over_limit_kwh={
            name: _noticed_kwh(kw.max(axis=1), program.slot_hours * kw.sum(axis=1))
            for name, kw in over_kw.items()
        },
        price_per_kwh=price_per_kwh,
    )


def uncontrolled_plans(
    homes: Sequence[Home], horizon: Horizon, wholesale_per_kwh: Floats
) -> dict[str, HomeResult]:
    """The plan with no control of each home that a batch can hold, by its id."""
    plans: dict[str, HomeResult] = {}
    fitting = [home for home in homes if home_fits(home, horizon, wholesale_per_kwh)]
    for group in grouped(fitting, horizon):
        program = program_of(group, horizon, wholesale_per_kwh)
        plans |= described(group, program, program.uncontrolled).results()
    return plans


def _device_arrays(device: DeviceColumns, plans: Floats, shape: tuple[int, ...]) -> DeviceArrays:
    power_kw, owners = np.zeros(shape) + device.fixed_kw, device.owners
    add_power(power_kw, device, plans, EVERY_HOME)
    missed_kwh: dict[str, Floats] = {}
    for name, columns, at_least, at_most, kwh_per_unit in device.wishes:
        values = plans[:, columns]
        worst = np.maximum(at_least - values, values - at_most).max(axis=1, initial=0)
        kwh = _noticed_kwh(worst, worst * kwh_per_unit[:, 0])[owners]
        missed_kwh[name] = np.round(missed_kwh.get(name, 0.0) + kwh, 6)
    states = {name: plans[:, columns][owners] for name, columns in device.states.items()}
    return DeviceArrays(
        device.kind, owners, device.numbers, device.names, power_kw[owners], states, missed_kwh
    )


def _noticed_kwh(worst: Floats, kwh: Floats) -> Floats:
    """The misses, less those that are only a solver's noise."""
    return np.where(worst > 10 * TOLERANCE, np.round(kwh, 6), 0.0)
