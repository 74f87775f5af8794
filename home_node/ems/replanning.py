"""The plans that a home's devices follow: the utility's, mended or made here when need be.

The rules:
- A committed plan replaces all that was planned from its start on.
- A device whose plan has run out is planned alone, on the last prices by time of day.
- A device that departs from its plan is planned again, at most once a slot and close to what it
  was to do. The others keep their plans.
"""

import logging
import math
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from home_node.devices.base import Device
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import DeviceController
from home_node.ems.settings import Premises
from home_node.ems.timeline import Timeline, edges_s
from home_node.home import Home
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.forecast import SlotMean, forecast_kw
from home_node.planning.planner import Planner
from home_node.planning.schedule import CommittedPlan, schedule_of
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import MAX_SLOTS, Horizon

RECENT_PLANS = 8
_KEPT_S = 2 * 86400.0
_STIFFNESS = 0.1  # the share of the prices' range that is worth a change of the whole power
_log = logging.getLogger("gridparley.home")


class Replanner:
    def __init__(
        self,
        home_id: str,
        home: Premises,
        loads: Sequence[DeviceController[Any]],
        history: Iterable[SlotMean],
    ) -> None:
        self.committed: deque[CommittedPlan] = deque(maxlen=RECENT_PLANS)  # the newest last
        self.base_load = Timeline()
        self.replans = 0
        self._id, self._home, self._controllers, self._history = home_id, home, loads, history
        self._prices = Timeline()
        self._planned_at_s: dict[str, float] = {}

    def adopt(self, committed: CommittedPlan) -> None:
        horizon, plans = committed.horizon, committed.plan.devices
        start_s = horizon.start.timestamp()
        for timeline in (self._prices, self.base_load, *(load.plan for load in self._controllers)):
            timeline.keep(start_s - _KEPT_S, start_s)
        self._prices.lay(horizon, committed.price_per_kwh)
        base_kw = np.array(committed.plan.load_kw)
        by_device = {(plan.name, plan.kind): plan for plan in plans}
        for load in self._controllers:
            if plan := by_device.get((load.id, load.state.kind)):
                load.follow(horizon, plan, is_own=False)
                base_kw -= plan.power_kw
        self.base_load.lay(horizon, base_kw.tolist())
        self.committed.append(committed)

    def in_force(self, at_s: float) -> CommittedPlan | None:
        for plan in reversed(self.committed):
            if plan.horizon.start.timestamp() <= at_s:
                return plan if at_s < plan.horizon.end.timestamp() else None
        return None

    def price_per_kwh(self, at_s: float) -> float | None:
        return self._prices.value_at(at_s)

    def planned_kw(self, at_s: float) -> float | None:
        if (base_kw := self.base_load.value_at(at_s)) is None:
            return None
        return base_kw + sum(load.plan.value_at(at_s) or 0.0 for load in self._controllers)

    def home_for(self, horizon: Horizon, at_s: float | None, *, is_flexible: bool) -> Home:
        """A home that is not flexible offers what its devices do when left to themselves."""
        devices = [load.restated(horizon, at_s) for load in self._controllers]
        home = self._home_with(devices, self._forecast_kw(horizon))
        if is_flexible:
            return home
        return self._home_with([], home.program(horizon).uncontrolled[: horizon.slots])

    def keep_up(self, moment: Moment) -> None:
        at_s = moment.at_s
        for load in self._controllers:
            step = load.plan.at(at_s)
            pause_s = 0.0 if step is None else step.end_s - step.start_s
            if load.actuator.is_overridden and step is not None:
                continue
            since_s = abs(at_s - self._planned_at_s.get(load.id, -math.inf))
            if since_s >= max(pause_s, 60) and (step is None or load.departs(moment, step)):
                self._planned_at_s[load.id] = at_s
                why = "it has no plan" if step is None else "it departs from its plan"
                try:
                    self._replan(load, at_s, stay_close=step is not None and not load.is_own_plan)
                    _log.info("%s: planned here, as %s", load.id, why)
                except (InputError, SolverError) as error:
                    _log.error("%s: cannot be planned here: %s", load.id, error)

    def _replan(self, load: DeviceController[Any], at_s: float, *, stay_close: bool) -> None:
        horizon = self._horizon(at_s, load.planning_end_s(at_s))
        base_kw = self._forecast_kw(horizon)
        others = (other.plan.means(horizon) for other in self._controllers if other is not load)
        fixed_kw = sum(others, base_kw)
        planner = Planner(self._home_with([load.restated(horizon, at_s)], fixed_kw), horizon)
        prices, values = self._last_prices(horizon), None
        if stay_close:
            # Many plans cost nearly the same at agreed prices; the utility counts on this one.
            stiffness = _STIFFNESS * (np.ptp(prices) or 1.0) / load.actuator.most_kw
            anchor_kw = fixed_kw + load.plan.means(horizon)
            values = planner.cheapest_near(prices, anchor_kw, np.full(horizon.slots, stiffness))
        if values is None or planner.program.switching.broken_by(values):
            values = planner.alone(prices)
        (plan,) = schedule_of(planner.program, values).describe().devices
        load.follow(horizon, plan, is_own=True)
        self.base_load.lay(horizon, base_kw.tolist())
        for timeline in (load.plan, self.base_load):
            timeline.keep(at_s - _KEPT_S, math.inf)
        self.replans += 1

    def _horizon(self, from_s: float, to_s: float) -> Horizon:
        """On the utility's slots, if any are known."""
        last = self.committed[-1].horizon if self.committed else None
        minutes, origin_s = (last.slot_minutes, last.start.timestamp()) if last else (15, 0.0)
        start_s = from_s - (from_s - origin_s) % (60 * minutes)
        return Horizon(
            start=datetime.fromtimestamp(round(start_s), UTC),
            slot_minutes=minutes,
            slots=min(max(math.ceil((to_s - round(start_s)) / (60 * minutes)), 1), MAX_SLOTS),
            timezone=self._home.timezone,
        )

    def _last_prices(self, horizon: Horizon) -> Floats:
        """With none ever heard they are flat, and everything runs at once."""
        if not self.committed:
            return np.ones(horizon.slots)
        last = self.committed[-1]
        prices = horizon.recalled(last.price_per_kwh, last.horizon)
        for slot, start_s in enumerate(edges_s(horizon)[:-1]):
            # The last plan may be shorter than a day, so the ones before it count too.
            days_back = max(math.floor((start_s - self._prices.end_s) / 86400) + 1, 0)
            if (price := self._prices.value_at(start_s - 86400 * days_back)) is not None:
                prices[slot] = price
        return prices

    def _forecast_kw(self, horizon: Horizon) -> Floats:
        local = horizon.model_copy(update={"timezone": self._home.timezone})
        return forecast_kw(self._history, local, usual_kw=self._home.usual_kw)

    def _home_with(self, devices: list[Device], base_load_kw: Floats) -> Home:
        home = self._home
        return Home(
            id=self._id,
            base_load_kw=base_load_kw,
            import_limit_kw=home.import_limit_kw,
            export_limit_kw=home.export_limit_kw,
            import_fee_per_kwh=home.import_fee_per_kwh,
            devices=devices,
        )
