"""Demand that may wait at a cost (Liang, chapter 2)."""

from typing import Literal, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from home_node.methods.deferral.all_or_nothing import schedule
from home_node.methods.deferral.robust_schedule import robust_schedule
from home_node.optimisation.model import Model
from home_node.policy_devices.day import NEGOTIATED, PolicyDay, PolicyDevice, held
from protocol.common.arrays import Floats
from protocol.settings import NonNegative, NonNegativeProfile


class Deferrable(PolicyDevice):
    """`demand_kw` is served when it arises or later, and all of it by the last slot (eq. 2.1).

    Each kWh that waits costs `wait_cost_per_kwh_hour`. The robust policy guards against prices
    that rise by `price_spread_per_kwh` in any `budget_slots` slots.
    """

    kind: str = "deferrable"
    policy: Literal["negotiated", "all-or-nothing", "robust", "no-control"] = "negotiated"
    demand_kw: NonNegativeProfile
    wait_cost_per_kwh_hour: NonNegativeProfile = 0.0
    price_spread_per_kwh: NonNegativeProfile | None = None
    budget_slots: NonNegative | None = None
    _usage_kwh: Floats | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _has_risk_if_robust(self) -> Self:
        if self.policy == "robust" and (self.price_spread_per_kwh is None or not self.budget_slots):
            raise ValueError(
                "the robust policy needs price_spread_per_kwh and a budget_slots above 0; add them"
            )
        return self

    def on_day(self, day: PolicyDay, number: int) -> Self:
        hours, price = day.horizon.slot_hours, day.tariff.base_per_kwh
        usage_kwh = hours * day.per_slot(self.demand_kw, "demand_kw")
        wait_cost = hours * day.per_slot(self.wait_cost_per_kwh_hour, "wait_cost_per_kwh_hour")
        if self.policy == "all-or-nothing":
            usage_kwh = schedule(price, usage_kwh, wait_cost).usage_kwh
        elif self.policy == "robust":
            assert self.price_spread_per_kwh is not None and self.budget_slots is not None
            spread = day.per_slot(self.price_spread_per_kwh, "price_spread_per_kwh")
            plan = robust_schedule(price, usage_kwh, wait_cost, spread, self.budget_slots)
            usage_kwh = plan.usage_kwh
        played = self.model_copy()
        played._usage_kwh = usage_kwh
        return played

    def build(self, model: Model) -> None:
        hours, slots = model.slot_hours, model.slots
        demand_kwh = hours * model.per_slot(self.demand_kw, "demand_kw")
        wait_cost = hours * model.per_slot(self.wait_cost_per_kwh_hour, "wait_cost_per_kwh_hour")
        if self.policy == NEGOTIATED:
            arisen_kwh = np.cumsum(demand_kwh)
            usage = model.variables(slots, upper=arisen_kwh, uncontrolled=demand_kwh)
            waiting = model.variables(slots, upper=np.append(arisen_kwh[:-1], 0), cost=wait_cost)
            carried = np.minimum(np.arange(float(slots)), 1)  # nothing waits before the first slot
            model.equate(
                [(1.0, usage), (1.0, waiting), (-carried, np.roll(waiting, 1))], demand_kwh
            )
        elif self._usage_kwh is None:
            raise self._no_day()
        else:
            usage = held(model, self._usage_kwh, demand_kwh)
            waiting_kwh = np.maximum(np.cumsum(demand_kwh - self._usage_kwh), 0)
            waiting = held(model, waiting_kwh, np.zeros(slots), wait_cost)
        model.draw(np.arange(slots), usage, 1 / hours)
        model.report("waiting_kwh", waiting)
