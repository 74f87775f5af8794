"""A plan in the owner's terms: what each device does, and what it cannot."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel, ConfigDict

from home_node.optimisation.program import DevicePart, Program
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import Shares, Status, listed


class DevicePlan(BaseModel):
    """What one device does in each slot, and what it falls short of."""

    model_config = ConfigDict(frozen=True)

    kind: str
    name: str = ""
    power_kw: list[float]
    shortfall_kwh: float = 0.0
    shortfalls_kwh: dict[str, float] = {}  # by the setting that could not be met
    states: dict[str, list[float]] = {}  # at the end of each slot


class HomePlan(BaseModel):
    """A home's load and own cost, with the plan of each device."""

    model_config = ConfigDict(frozen=True)

    load_kw: list[float]
    own_cost: float
    devices: list[DevicePlan]
    over_limit_kwh: dict[str, float] = {}  # by the home's limit that even its best plan breaks


class CommittedPlan(BaseModel):
    """A plan that both sides have agreed on."""

    model_config = ConfigDict(frozen=True)

    negotiation: str
    round: int
    status: Status
    horizon: Horizon
    price_per_kwh: list[float]
    plan: HomePlan
    shares: Shares | None = None  # of the feeder's limits; a released leader sends none
    wholesale_per_kwh: list[float] | None = None


@dataclass(frozen=True, slots=True)
class HomeSchedule:
    """One round's plan. Few are ever committed, so the details are worked out on demand."""

    load_kw: Floats
    own_cost: float
    describe: Callable[[], HomePlan]


def schedule_of(program: Program, values: Floats) -> HomeSchedule:
    """The schedule of a plan that obeys the program's on/off rules."""
    return HomeSchedule(
        values[: program.slots], program.own_cost(values), lambda: _home_plan(program, values)
    )


def _home_plan(program: Program, values: Floats) -> HomePlan:
    over_limit = {limit.name: limit.missed_kwh(values) for limit in program.limits}
    return HomePlan(
        load_kw=_tidy(values[: program.slots]),
        own_cost=program.own_cost(values),
        devices=[_device_plan(device, values) for device in program.devices],
        over_limit_kwh={name: kwh for name, kwh in over_limit.items() if kwh},
    )


def _device_plan(device: DevicePart, values: Floats) -> DevicePlan:
    missed = device.missed_kwh(values)
    return DevicePlan(
        kind=device.kind,
        name=device.name,
        power_kw=_tidy(device.fixed_kw + device.power.times(values)),
        shortfall_kwh=max(missed.values(), default=0.0),
        shortfalls_kwh=missed,
        states={name: _tidy(values[variables]) for name, variables in device.states.items()},
    )


def _tidy(values: Floats) -> list[float]:
    return listed(np.round(values, 9) + 0.0)
