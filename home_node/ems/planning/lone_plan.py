"""One plan made without the utility: cheap, close to the last one, and within the home's share."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from home_node.devices.base import Device
from home_node.devices.windows import Scheduled
from home_node.ems.controllers.base import ControlContext
from home_node.ems.controllers.kinds import controller_class
from home_node.ems.controllers.wiring import Wired
from home_node.ems.state.model import ControllerState
from home_node.home import Home
from home_node.optimisation.model import Model
from home_node.planning.planner import Planner
from home_node.planning.schedule import DevicePlan, schedule_of
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import MAX_SLOTS, Horizon
from protocol.settings import Profile, per_slot

# Each as a share of the prices' range, for a change of the devices' whole power.
_STIFFNESS = 0.1
_OVERDRAFT_WHILE_HEARD, _OVERDRAFT_WHEN_CUT_OFF = 0.08, 20.0
_TIERS = (0.05, 0.1, 0.1, 0.15, 0.2, 0.4)  # of the most that a home can draw beyond its share


class Anchor(NamedTuple):
    """What a new plan stays close to, in kW."""

    fixed_kw: Floats  # the load that is not being planned
    before_kw: Floats  # what the devices were to draw
    most_kw: float  # their power
    price_range_per_kwh: float


class Overdraft(Device):
    """Makes a share a soft limit: power beyond it costs `cost_per_kwh`, up to `most_kw`.

    It stands in the model as a source for an import share (`sign` -1), or a sink for an export one.
    """

    most_kw: Profile
    cost_per_kwh: Profile
    worth_per_kwh: Profile  # of the kWh that it takes the place of, which is bought or sold
    sign: float

    def build(self, model: Model) -> None:
        """Each further tier in a slot costs more, so that an excess is spread thinly."""
        slots = np.flatnonzero(self.most_kw > 0)
        for tier, part in enumerate(_TIERS, start=1):
            cost = model.slot_hours * (tier * self.cost_per_kwh + self.worth_per_kwh)[slots]
            power = model.variables(len(slots), upper=part * self.most_kw[slots], cost=cost)
            model.draw(slots, power, self.sign)


def overdraft_cost(horizon: Horizon, price_per_kwh: Floats, seed: int | None) -> Floats:
    """What a kWh beyond the home's share counts for in each slot.

    With a `seed` the share binds: the home is cut off, or has an envelope. It then exceeds it only
    where it must, and at times of its own, so that a street's homes do not all choose the same.
    """
    scale = float(np.ptp(price_per_kwh) or np.abs(price_per_kwh).max() or 1.0)
    if seed is None:
        return np.full(horizon.slots, _OVERDRAFT_WHILE_HEARD * scale)
    turns = horizon.clock_hours() / 8 + seed / 2**32
    cost_per_kwh: Floats = _OVERDRAFT_WHEN_CUT_OFF * scale * (1 + 0.05 * np.sin(2 * np.pi * turns))
    return cost_per_kwh


def overdrawn_part(room_kw: Floats, power_kw: float) -> Floats:
    """The part of a relay's power that lies beyond a share. A price on that is the soft limit.

    It keeps a relay's problem as simple as it is with no limit, which is far quicker to solve.
    """
    part: Floats = np.clip(1 - room_kw / power_kw, 0, 1)
    return part


def within_shares(
    home: Home,
    horizon: Horizon,
    shares_kw: tuple[Floats, Floats],
    most_kw: float,
    price_per_kwh: Floats,
    cost_per_kwh: Floats,
) -> Home:
    """The home with its import and export shares as soft limits. `most_kw` is its devices'."""
    fixed_kw = per_slot(home.base_load_kw, horizon, "base_load_kw")
    fee_per_kwh = per_slot(home.import_fee_per_kwh, horizon, "import_fee_per_kwh")
    update: dict[str, object] = {}
    overdrafts = []
    for key, sign, share_kw, worth_per_kwh in (
        ("import_limit_kw", 1, shares_kw[0], (1 + home.vat) * (price_per_kwh + fee_per_kwh)),
        ("export_limit_kw", -1, shares_kw[1], -price_per_kwh),
    ):
        own = getattr(home, key)
        own_kw = per_slot(np.inf if own is None else own, horizon, key)
        beyond_kw = np.minimum(own_kw, sign * fixed_kw + most_kw) - share_kw
        if (beyond_kw > 1e-6).any():
            update[key] = np.minimum(own_kw, share_kw)
            overdrafts.append(
                Overdraft(
                    most_kw=beyond_kw,
                    sign=-sign,
                    cost_per_kwh=cost_per_kwh,
                    worth_per_kwh=worth_per_kwh,
                )
            )
    return home.model_copy(update=update | {"devices": [*home.devices, *overdrafts]})


def lone_plan(
    home: Home, horizon: Horizon, price_per_kwh: Floats, anchor: Anchor | None
) -> list[DevicePlan]:
    """Each device's part of the home's best plan at these prices."""
    planner, values = Planner(home, horizon), None
    if anchor is not None:
        stiffness = _STIFFNESS * (anchor.price_range_per_kwh or 1.0) / anchor.most_kw
        if not planner.program.switching.has_steps:
            anchor_kw = anchor.fixed_kw + anchor.before_kw
            values = planner.cheapest_near(
                price_per_kwh, anchor_kw, np.full(horizon.slots, stiffness)
            )
        # For a device that is on or off, the same pull is a discount where it was to be on.
        price_per_kwh = price_per_kwh - stiffness * anchor.before_kw
    if values is None or planner.program.switching.broken_by(values):
        values = planner.alone(price_per_kwh)
    return schedule_of(planner.program, values).describe().devices


def trial_plan(device: Wired, timezone: str, now: datetime) -> tuple[DevicePlan, float]:
    """A device's plan by itself over a day that holds its whole window, and its power in kW.

    Raises InputError if it cannot be planned.
    """
    context = ControlContext("trial", timezone, is_live=False)
    controller = controller_class(device)(device, ControllerState(device.kind), context)
    job = next(device.jobs(timezone, now), None) if isinstance(device, Scheduled) else None
    start = (job.opens if job else now).replace(second=0, microsecond=0)
    slots = math.ceil((job.closes - start) / timedelta(minutes=15)) if job else 96
    horizon = Horizon(
        start=start, slot_minutes=15, slots=min(max(slots, 1), MAX_SLOTS), timezone=timezone
    )
    try:
        planner = Planner(Home(id="trial", devices=[controller.restated(horizon, None)]), horizon)
    except InputError as error:
        raise InputError(str(error).partition(": ")[2] or str(error)) from None
    (plan,) = schedule_of(planner.program, planner.fallback).describe().devices
    return plan, controller.actuator.most_kw
