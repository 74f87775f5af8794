"""The plans that a home's devices follow: the utility's, mended or made here when need be.

The rules:
- A committed plan replaces all that was planned from its start on.
- A device is planned here when it has news, when its plan has run out, or when it departs from its
  plan (at most once a slot). The others keep their plans, unless it cannot do without their room.
- Such a plan uses the last prices by time of day, stays close to what the device was to do, and
  keeps to the home's share of the feeder's limit unless a deadline or a comfort band needs more.
"""

import logging
import math
import zlib
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from home_node.devices.base import Device
from home_node.ems.clock_check import Moment
from home_node.ems.controllers.base import DeviceController
from home_node.ems.controllers.request import NOTABLE_KWH
from home_node.ems.forecasts import Forecasts
from home_node.ems.metering.readings import Agreed
from home_node.ems.metering.slots import SlotMetering
from home_node.ems.planning.lone_plan import (
    Anchor,
    lone_plan,
    overdraft_cost,
    overdrawn_part,
    within_shares,
)
from home_node.ems.settings import Premises
from home_node.ems.state.model import HouseholdState
from home_node.ems.timeline import DAY_S, Timeline, instant
from home_node.home import Home, HomeTerms
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.forecast import SlotMean, live_forecast_kw
from home_node.planning.schedule import CommittedPlan, DevicePlan
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import MAX_SLOTS, Horizon
from protocol.messages import NO_LIMIT_KW
from protocol.settings import by_clock, per_slot

Controller = DeviceController[Any]
RECENT_PLANS = 8
_KEPT_S = 2 * DAY_S
_LEAST_PAUSE_S = 60.0
_WORTH_TELLING_KWH = 2.0  # of a plan's energy that has moved
_log = logging.getLogger("gridparley.home")


class PlanOutlook(NamedTuple):
    """What the plans say of the span from `start_s` to `end_s`. Powers are in kW."""

    start_s: float = 0.0
    end_s: float = 0.0
    base_kw: float = 0.0
    planned_kw: float = 0.0
    surplus_kw: float = 0.0  # of the panels over the base load
    import_per_kwh: float = 0.0  # retail, with fees and tax
    export_per_kwh: float = 0.0
    import_share_kw: float = math.inf
    export_share_kw: float = math.inf
    committed: CommittedPlan | None = None  # the plan in force
    is_envelope: bool = False  # whether the shares bind even while the leader watches


class Replanner:
    """Holds the committed plans and their prices, and plans devices without the utility."""

    def __init__(
        self,
        home_id: str,
        home: Premises,
        controllers: Sequence[Controller],
        metering: SlotMetering,
        state: HouseholdState,
    ) -> None:
        self.committed: deque[CommittedPlan] = deque(maxlen=RECENT_PLANS)  # the newest last
        self.base_load = Timeline()
        self.prices = Timeline()  # as negotiated
        self.import_prices, self._export_prices = Timeline(), Timeline()  # as the householder pays
        self.forecasts = Forecasts()  # of the home's own settings
        self.planned_peak_kw = 0.0
        self.replans = 0
        self.request: str | None = None  # why the home wants a new negotiation
        self._id, self._home, self._controllers = home_id, by_clock(home), controllers
        self._metering, self._state = metering, state
        self._wholesale = Timeline()
        self._as_agreed = Timeline(), Timeline()  # load and price; no later plan rewrites the past
        self._outlook, self._was_cut_off = PlanOutlook(), False
        self._planned_at_s: dict[str, float] = {}
        self._checked_slot: float | None = None

    def adopt(self, committed: CommittedPlan, at_s: float = 0.0) -> None:
        """Take on a plan that was agreed with the utility at `at_s`, if that time is known."""
        horizon, start_s = committed.horizon, committed.horizon.start.timestamp()
        own = (
            self.prices,
            self._wholesale,
            self.base_load,
            self.import_prices,
            self._export_prices,
        )
        for timeline in (*own, *(controller.plan for controller in self._controllers)):
            timeline.keep(start_s - _KEPT_S, start_s)
        self.prices.lay(horizon, committed.price_per_kwh)
        self._wholesale.lay(horizon, committed.wholesale_per_kwh or committed.price_per_kwh)
        base_kw = np.array(committed.plan.load_kw)
        agreed = committed.plan.load_kw, committed.price_per_kwh
        for timeline, values in zip(self._as_agreed, agreed, strict=True):
            timeline.keep(max(at_s - DAY_S, 0.0), max(at_s, start_s))
            timeline.lay(horizon, values, at_s)
        by_name = {plan.name: plan for plan in committed.plan.devices}
        for controller in self._controllers:
            plan = by_name.get(controller.id)
            if plan is not None and plan.kind == controller.state.kind:
                controller.follow(horizon, plan, is_own=False)
                base_kw -= plan.power_kw
        self.committed.append(committed)
        self._note_plans(horizon, base_kw)
        # A car may have come while the negotiation went on.
        self._checked_slot = None
        self._planned_at_s.clear()

    def in_force(self, at_s: float) -> CommittedPlan | None:
        """The committed plan that holds an instant, if there is one."""
        for plan in reversed(self.committed):
            if plan.horizon.start.timestamp() <= at_s:
                return plan if at_s < plan.horizon.end.timestamp() else None
        return None

    def agreed_for(self, slot: SlotMean) -> Agreed | None:
        """What was agreed for a slot that has just ended, weighted by how long it was in force."""
        start_s = slot.start.timestamp()
        end_s = start_s + 60 * slot.minutes
        planned_kw, price_per_kwh = (each.mean(start_s, end_s) for each in self._as_agreed)
        plan = self.in_force(end_s - 1) or self.in_force(start_s)
        if plan is None or planned_kw is None or price_per_kwh is None:
            return None
        return Agreed(plan.negotiation, round(planned_kw, 3), round(price_per_kwh, 9))

    def price_per_kwh(self, at_s: float) -> float | None:
        """The negotiated price at an instant."""
        return self.prices.value_at(at_s)

    def planned_kw(self, at_s: float) -> float | None:
        """The home's net load at an instant, by the plans that it follows now."""
        if (base_kw := self.base_load.value_at(at_s)) is None:
            return None
        return base_kw + sum(each.plan.value_at(at_s) or 0.0 for each in self._controllers)

    def outlook(self, at_s: float) -> PlanOutlook:
        """What the plans say of an instant. It is worked out once for each slot."""
        if self._outlook.start_s <= at_s < self._outlook.end_s:
            return self._outlook
        step = self.base_load.at(at_s)
        base_kw = self._home.usual_kw if step is None else step.value
        solar_kw = sum(
            each.plan.value_at(at_s) or 0.0 for each in self._controllers if each.is_source
        )
        shares_kw = [math.inf, math.inf]
        in_force = self.in_force(at_s)
        plan = in_force or next(reversed(self.committed), None)
        if plan is not None and (shares := plan.shares) is not None:
            shares_kw = [
                kw if kw < NO_LIMIT_KW else math.inf
                for kw in shares.at(plan.horizon, instant(at_s))
            ]
        planned_kw = self.planned_kw(at_s)
        self._outlook = PlanOutlook(
            at_s if step is None else step.start_s,
            at_s + _LEAST_PAUSE_S if step is None else step.end_s,
            base_kw,
            base_kw if planned_kw is None else planned_kw,
            max(-base_kw - solar_kw, 0.0),
            self.import_prices.value_at(at_s) or 0.0,
            self._export_prices.value_at(at_s) or 0.0,
            shares_kw[0],
            shares_kw[1],
            in_force,
            bool(plan and plan.shares and plan.shares.is_envelope),
        )
        return self._outlook

    def setting_over(self, key: str, horizon: Horizon) -> Floats:
        """One of the home's limits in each slot, which is infinite where it has none."""
        value = getattr(self.forecasts.applied(self._home, horizon), key)
        return per_slot(math.inf if value is None else value, horizon, key)

    def home_for(self, horizon: Horizon, at_s: float | None, *, is_flexible: bool) -> Home:
        """The home as it negotiates. One that is not flexible offers what it does left alone."""
        self.request = None
        devices = [controller.restated(horizon, at_s) for controller in self._controllers]
        home = self._home_with(devices, self._forecast_kw(horizon, at_s), horizon)
        if is_flexible:
            return home
        return self._home_with([], home.program(horizon).uncontrolled[: horizon.slots], horizon)

    def keep_up(self, moment: Moment, *, is_cut_off: bool, hears_utility: bool) -> None:
        """Plan again whatever needs it."""
        at_s = moment.at_s
        is_back = self._was_cut_off and not is_cut_off
        self._was_cut_off = is_cut_off
        # At the start of a slot, so that a new plan has the whole of its first slot.
        slot = base.start_s if (base := self.base_load.at(at_s)) else None
        is_check_due, self._checked_slot = slot != self._checked_slot, slot
        for controller in self._controllers:
            step, why = controller.plan.at(at_s), None
            is_freed = is_back and controller.is_own_plan
            if step is not None and not (controller.news or is_check_due or is_freed):
                continue
            since_s = abs(at_s - self._planned_at_s.get(controller.id, -math.inf))
            if controller.news and since_s >= 1:
                why = f"there is news ({controller.news})"
                self.request, controller.news = controller.news, None
            elif is_freed:
                why = "its share no longer binds"
            elif step is None:
                why = "it has no plan" if since_s >= _LEAST_PAUSE_S else None
            elif (
                since_s >= (step.end_s - step.start_s) / 2 and not controller.actuator.is_overridden
            ):
                if controller.departs(moment, step):
                    why = "it departs from its plan"
                elif not hears_utility and controller.outlasts_plan(at_s):
                    why = "no further plan can be counted on"
            if why is not None:
                self._planned_at_s[controller.id] = at_s
                try:
                    self._replan(controller, at_s, is_cut_off=is_cut_off)
                    _log.info("%s: planned here, as %s", controller.id, why)
                except (InputError, SolverError) as error:
                    _log.error("%s: cannot be planned here: %s", controller.id, error)

    def _replan(self, controller: Controller, at_s: float, *, is_cut_off: bool) -> None:
        everyone = list(self._controllers)
        shares_inverter = controller.is_store and self._home.inverter_kw is not None
        group = everyone if controller.is_coupled or shares_inverter else [controller]
        horizon, base_kw, plans = self._plan(group, at_s, is_cut_off=is_cut_off)
        is_short = plans[0].shortfall_kwh > NOTABLE_KWH
        if is_short and len(group) < len(everyone) and self._home.import_limit_kw is not None:
            group = everyone
            horizon, base_kw, plans = self._plan(group, at_s, is_cut_off=is_cut_off)
        for each, plan in zip(group, plans, strict=True):
            moved_kwh = horizon.slot_hours * np.abs(plan.power_kw - each.plan.means(horizon)).sum()
            if moved_kwh >= 2 * _WORTH_TELLING_KWH and each.plan.at(at_s) is not None:
                self.request = self.request or "drift"
            each.follow(horizon, plan, is_own=True)
            each.plan.keep(at_s - _KEPT_S)
        self._note_plans(horizon, base_kw)
        self.replans += 1

    def _plan(
        self, group: list[Controller], at_s: float, *, is_cut_off: bool
    ) -> tuple[Horizon, Floats, list[DevicePlan]]:
        horizon = self._horizon(at_s, max(each.planning_end_s(at_s) for each in group))
        base_kw = self._forecast_kw(horizon, at_s)
        others = (each.plan.means(horizon) for each in self._controllers if each not in group)
        fixed_kw = sum(others, base_kw)
        home = self._home_with([each.restated(horizon, at_s) for each in group], fixed_kw, horizon)
        prices, anchor = self._recalled(self.prices, horizon), None
        most_kw = sum(each.power.rating_kw for each in group)
        if self.committed:
            # Many plans cost nearly the same at agreed prices; the utility counts on this one.
            before_kw = sum(np.nan_to_num(each.plan.recalled(horizon)) for each in group)
            anchor = Anchor(fixed_kw, np.asarray(before_kw), most_kw, float(np.ptp(prices)))
            if (shares := (last := self.committed[-1]).shares) is not None:
                shares_kw = shares.over(last.horizon, horizon)
                if shares.is_envelope:  # no energy is bought only to stay above its lower end
                    shares_kw = shares_kw[0], np.maximum(shares_kw[1], 0)
                seed = zlib.crc32(self._id.encode()) if is_cut_off or shares.is_envelope else None
                cost = overdraft_cost(horizon, prices, seed)
                if len(group) == 1 and group[0].is_on_relay:
                    prices = prices + cost * overdrawn_part(shares_kw[0] - fixed_kw, most_kw)
                elif not all(each.is_source for each in group):
                    home = within_shares(home, horizon, shares_kw, most_kw, prices, cost)
        return horizon, base_kw, lone_plan(home, horizon, prices, anchor)[: len(group)]

    def _note_plans(self, horizon: Horizon, base_kw: Floats) -> None:
        """Keep what follows from a change of the devices' plans over a horizon."""
        wholesale, prices = (
            self._recalled(each, horizon) for each in (self._wholesale, self.prices)
        )
        retail = self._terms(horizon).retail_per_kwh(horizon, wholesale, prices)
        timelines = self.base_load, self.import_prices, self._export_prices
        for timeline, values in zip(timelines, (base_kw, *retail), strict=True):
            timeline.keep(horizon.start.timestamp() - _KEPT_S)
            timeline.lay(horizon, values.tolist())
        if self._home.peak_cost_per_kw:
            ahead = self._horizon(horizon.start.timestamp(), self.base_load.end_s)
            plans = (self.base_load, *(each.plan for each in self._controllers))
            self.planned_peak_kw = float(np.max(sum(each.means(ahead) for each in plans)))
        self._outlook = PlanOutlook()

    def _horizon(self, from_s: float, to_s: float) -> Horizon:
        """On the utility's slots, if any are known."""
        last = self.committed[-1].horizon if self.committed else None
        minutes, origin_s = (last.slot_minutes, last.start.timestamp()) if last else (15, 0.0)
        start_s = round(from_s - (from_s - origin_s) % (60 * minutes))
        return Horizon(
            start=instant(start_s),
            slot_minutes=minutes,
            slots=min(max(math.ceil((to_s - start_s) / (60 * minutes)), 1), MAX_SLOTS),
            timezone=self._home.timezone,
        )

    def _recalled(self, prices: Timeline, horizon: Horizon) -> Floats:
        """Prices by time of day. With none ever heard they are flat, and all runs at once."""
        values = prices.recalled(horizon)
        is_missing = np.isnan(values)
        return np.where(is_missing, 1.0 if is_missing.all() else np.nanmean(values), values)

    def _forecast_kw(self, horizon: Horizon, at_s: float | None) -> Floats:
        local = horizon.model_copy(update={"timezone": self._home.timezone})
        now_kw = None if at_s is None else self._metering.base_so_far_kw(at_s)
        history, usual_kw = self._metering.history, self._home.usual_kw
        return live_forecast_kw(history, local, at_s or math.inf, now_kw, usual_kw=usual_kw)

    def _terms(self, horizon: Horizon) -> Premises:
        """The home's limits and tariff, with the peak that this horizon's month has had."""
        home, state = self.forecasts.applied(self._home, horizon), self._state
        if not home.peak_cost_per_kw or not state.peak_month:
            return home
        is_same = f"{horizon.start.astimezone(ZoneInfo(home.timezone)):%Y-%m}" <= state.peak_month
        peak_kw = state.peak_kw if is_same else home.peak_free_kw
        return home.model_copy(update={"peak_so_far_kw": peak_kw})

    def _home_with(self, devices: list[Device], base_load_kw: Floats, horizon: Horizon) -> Home:
        terms = self._terms(horizon)
        keys = {key: getattr(terms, key) for key in HomeTerms.model_fields}
        home = Home(id=self._id, base_load_kw=base_load_kw, devices=devices, **keys)
        return home.at_wholesale(self._recalled(self._wholesale, horizon))
