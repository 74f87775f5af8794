"""Carry out a home's plan on the day's real base load, and see what state that leaves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridparley.result import DeviceResult, HomeResult
from gridparley.testbed.days.metering import HomeDay, continued, outside_band_c
from home_node.devices.base import Device
from home_node.devices.state import DeviceState, restated
from home_node.devices.thermal import Heater
from home_node.devices.windows import Scheduled
from home_node.home import Home
from home_node.planning.planner import Planner
from home_node.planning.schedule import schedule_of
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot

_ON_KW = 1e-3


@dataclass(frozen=True)
class FollowedPlan:
    """A day on which a home kept to a plan, and the state that each device was left in."""

    plan: HomeResult
    metered: HomeDay
    states: list[DeviceState]

    def settled(self) -> HomeResult:
        """The plan without the shortfalls that pass to the next day, and are counted there."""
        devices = [
            planned.model_copy(update={"shortfalls_kwh": _less_owed(device, planned, state)})
            for device, planned, state in zip(
                self.metered.home.devices, self.plan.devices, self.states, strict=True
            )
        ]
        return self.plan.model_copy(update={"devices": devices})


def resumed(home: Home, yesterday: FollowedPlan | None) -> Home:
    """The home with its devices, and its month's peak, as yesterday left them."""
    if yesterday is None:
        return home
    devices = list(map(restated, home.devices, yesterday.states))
    return continued(home, yesterday.metered).model_copy(update={"devices": devices})


def no_control_plans(
    homes: Sequence[Home], horizon: Horizon, wholesale_per_kwh: Floats, *, is_batched: bool
) -> dict[str, HomeResult]:
    """What each home does when every device starts at once, by its id."""
    modelled = {}
    if is_batched:
        from gridparley.testbed.batch.results import uncontrolled_plans

        modelled = uncontrolled_plans(homes, horizon, wholesale_per_kwh)
    return {home.id: uncontrolled_plan(home, horizon, modelled.get(home.id)) for home in homes}


def uncontrolled_plan(home: Home, horizon: Horizon, plan: HomeResult | None = None) -> HomeResult:
    """What one home does then. `plan` is what its model says, if that is known already."""
    if plan is None:
        program = home.program(horizon)
        plan = HomeResult.model_validate(schedule_of(program, program.uncontrolled).describe())
    devices = list(plan.devices)
    for number, device in enumerate(home.devices):
        # A model leaves to later days what fits there, but a device left to itself does not wait.
        if isinstance(device, Scheduled) and any(job.runs_on for job in device.jobs_in(horizon)):
            simulated, slot_s = device.simulated(horizon), 60 * horizon.slot_minutes
            starts_s = horizon.start.timestamp() + slot_s * np.arange(horizon.slots)
            power_kw = np.array([simulated.step(at_s, slot_s, None) for at_s in starts_s.tolist()])
            devices[number] = devices[number].model_copy(update={"power_kw": power_kw})
    # The load stays the model's, as `carry_out` takes the retail cost of that from the own cost.
    return plan.model_copy(update={"devices": devices})


def lone_plan(home: Home, horizon: Horizon, price_per_kwh: Floats) -> HomeResult:
    """What a home does on a day when it takes no part in the negotiation."""
    planner = Planner(home, horizon)
    plan = schedule_of(planner.program, planner.alone(price_per_kwh)).describe()
    return HomeResult.model_validate({**dict(plan), "name": home.name})


def carry_out(
    home: Home,
    plan: HomeResult,
    horizon: Horizon,
    wholesale_per_kwh: Floats,
    yesterday: FollowedPlan | None,
) -> FollowedPlan:
    """The devices keep to the plan, but for rules that go by the meter, such as no export."""
    load_kw = per_slot(home.base_load_kw, horizon, "base_load_kw")
    load_kw = load_kw + sum(device.power_kw for device in plan.devices)
    device_cost = plan.own_cost - home.retail_cost(plan.load_kw, horizon, wholesale_per_kwh)
    devices, states, missed_kwh, comfort_lost_c_hours, starts = [], [], 0.0, 0.0, 0
    for number, (device, planned) in enumerate(zip(home.devices, plan.devices, strict=True)):
        rest_kw = load_kw - planned.power_kw
        power_kw, more_cost = device.carried_out(horizon, planned.power_kw, rest_kw)
        load_kw, device_cost = rest_kw + power_kw, device_cost + more_cost
        states.append(device.end_state(horizon, power_kw, planned.states, planned.shortfalls_kwh))
        new_kwh = _less_owed(device, planned, yesterday.states[number] if yesterday else None)
        most_kwh = max(new_kwh.values(), default=0.0)
        real = {"power_kw": power_kw, "shortfalls_kwh": new_kwh, "shortfall_kwh": most_kwh}
        devices.append(planned.model_copy(update=real))
        if isinstance(device, Heater):
            outside_c = outside_band_c(device, planned.states["temperature_c"], horizon)
            comfort_lost_c_hours += horizon.slot_hours * float(np.abs(outside_c).sum())
        else:
            missed_kwh += most_kwh
        if device.is_on_off:
            before_kw = yesterday.metered.devices[number].power_kw[-1] if yesterday else 0.0
            starts += int((np.diff(1 * (np.append(before_kw, power_kw) > _ON_KW)) > 0).sum())
    metered = HomeDay(
        home, horizon, load_kw, devices, device_cost, missed_kwh, comfort_lost_c_hours, starts
    )
    return FollowedPlan(plan, metered, states)


def _less_owed(
    device: Device, planned: DeviceResult, state: DeviceState | None
) -> dict[str, float]:
    """A plan's shortfalls, less the energy that a state says is still owed from an earlier day."""
    owed_kwh = max(-(state.delivered_kwh or 0.0), 0.0) if state else 0.0
    less = {
        key: round(kwh - owed_kwh * (key in device.carried_shortfalls), 9)
        for key, kwh in planned.shortfalls_kwh.items()
    }
    return {key: kwh for key, kwh in less.items() if kwh > 0}
