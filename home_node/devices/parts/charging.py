"""One job of a car as variables and constraints."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from home_node.devices.base import at_once
from home_node.devices.windows import Job
from home_node.optimisation.model import Model, Terms
from home_node.optimisation.program import TOLERANCE, Box
from home_node.optimisation.run_search import follow
from home_node.optimisation.runs import Runs, Store
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from protocol.horizon import Horizon

if TYPE_CHECKING:
    from home_node.devices.ev import ElectricVehicle

_USUAL_STARTS = 3  # the most in one window, for a car on a relay
_LEAST_LAST_KW = 10 * TOLERANCE  # a slot with less than this is not on


@dataclass(frozen=True)
class Charging:
    """One job of a car within a horizon: its slots, and the energy that is due in them."""

    car: "ElectricVehicle"
    slots: Ints
    shares: Floats  # of each of those slots that the car is at home
    hours: Floats
    need_kwh: float
    delivered_kwh: float
    due_kwh: float
    at_once_kwh: float
    is_first: bool

    @classmethod
    def of(cls, car: "ElectricVehicle", horizon: Horizon, job: Job, *, is_first: bool) -> Self:
        """A job laid on a horizon. The first takes the car's charge so far, and its relay."""
        shares = job.shares(horizon)
        slots = np.flatnonzero(shares > 0)
        if len(slots) and (car.relay or car.least_on_minutes or car.least_off_minutes):
            slots = np.arange(slots[0], slots[-1] + 1)  # run times count the slots between too
        hours = horizon.slot_hours * shares[slots]
        need_kwh, delivered_kwh = car.need_kwh(job), car.delivered_kwh * is_first
        due_kwh = max(need_kwh - delivered_kwh, 0.0)
        at_once_kwh = min(max(car.at_once_kwh - max(delivered_kwh, 0.0), 0.0), due_kwh)
        if job.runs_on:
            later_kwh = car.max_kw * sum(job.hours_later(horizon))
            due_kwh = max(due_kwh - later_kwh, min(at_once_kwh, car.max_kw * hours.sum()))
        amounts_kwh = (need_kwh, delivered_kwh, due_kwh, at_once_kwh)
        return cls(car, slots, shares[slots], hours, *amounts_kwh, is_first)

    def build(self, model: Model) -> None:
        """State the job to the model."""
        car, slots, hours, due_kwh = self.car, self.slots, self.hours, self.due_kwh
        delay_cost_per_kwh = car.delay_cost_per_kwh_hour * (np.cumsum(hours) - hours)
        rule, last_kwh = None, np.zeros(len(slots))
        has_runs = car.relay or car.least_on_minutes or car.least_off_minutes
        if has_runs and len(slots) and (due_kwh or car.discharge_kw):
            rule, bounds, eager_kw = self._runs(model)
            eager_kwh = eager_kw * hours
        else:
            eager_kwh = at_once(due_kwh, car.max_kw * hours, len(slots))
            eager_kwh, last_kwh = self._above_minimum(eager_kwh, hours)
            bounds = Box(np.zeros(len(slots)), np.where(hours > 0, car.max_kw, 0.0))
            eager_kw = eager_kwh / np.where(hours > 0, hours, 1.0)
        charge = model.variables(
            len(slots),
            lower=bounds.lower,
            upper=bounds.upper,
            cost=hours * delay_cost_per_kwh,
            uncontrolled=eager_kw,
        )
        model.draw(slots, charge, self.shares)
        flows: Terms = [(hours, charge)]
        if car.min_kw and len(slots) and rule is None:
            model.off_or_at_least(charge, car.min_kw)
        if last_kwh.any():
            flows.append(self._last_part(model, charge, last_kwh, delay_cost_per_kwh))
        for _, charging in flows:
            model.charge_car(charging)
        eager_kwh = eager_kwh + last_kwh
        if (car.discharge_kw or self.at_once_kwh) and len(slots):
            levels = self._levels(model, flows, eager_kwh)
        else:
            levels = model.variables(1, upper=due_kwh, uncontrolled=eager_kwh.sum())
            model.equate([(-1.0, levels), *((kwh, each[None, :]) for kwh, each in flows)])
        model.wish("energy_kwh", levels[-1:], at_least=due_kwh)
        if rule is not None and rule.store is not None:
            store = None if car.discharge_kw else replace(rule.store, levels=levels)
            model.add_runs(replace(rule, variables=charge, store=store))

    def _above_minimum(self, eager_kwh: Floats, hours: Floats) -> tuple[Floats, Floats]:
        """Charging at once, with no slot under `min_kw`; and any rest too small for that."""
        used, rest_kwh = eager_kwh > TOLERANCE / 100, np.zeros(len(hours))
        least_kwh = self.car.min_kw * hours * used
        if (eager_kwh >= least_kwh).all():
            return eager_kwh, rest_kwh
        above_kwh = eager_kwh.sum() - least_kwh.sum()
        if above_kwh >= -TOLERANCE / 100:
            room_kwh = (self.car.max_kw - self.car.min_kw) * hours * used
            return least_kwh + at_once(above_kwh, room_kwh, len(hours)), rest_kwh
        last = np.flatnonzero(used)[-1]
        rest_kwh[last] = eager_kwh[last]
        return eager_kwh - rest_kwh, rest_kwh

    def _last_part(
        self, model: Model, charge: Ints, last_kwh: Floats, delay_cost_per_kwh: Floats
    ) -> tuple[float, Ints]:
        """One slot takes the rest, and the charger stops part of the way through it."""
        rest_kwh, max_kw = last_kwh.max(), self.car.max_kw
        stop = model.variables(
            len(self.slots),
            upper=np.where(max_kw * self.hours >= rest_kwh, 1.0, 0.0),
            cost=rest_kwh * delay_cost_per_kwh,
            uncontrolled=last_kwh / rest_kwh,
        )
        model.draw(self.slots, stop, rest_kwh / model.slot_hours)
        model.one_of(stop)
        model.total(stop, 1.0, upper=1.0)
        model.constrain([(1.0, charge), (max_kw, stop)], at_most=max_kw)
        return rest_kwh, stop

    def _levels(self, model: Model, flows: Terms, eager_kwh: Floats) -> Ints:
        """The net energy that it has received by the end of each slot, which it may lend."""
        car, count, lowest_kwh = self.car, len(self.slots), 0.0
        lending: Terms = []
        if car.discharge_kw:
            discharge = model.variables(
                count, upper=car.discharge_kw, cost=self.hours * car.wear_per_kwh
            )
            model.supply_home(self.slots, discharge, self.shares)
            for _, charging in flows:
                model.never_both(charging, discharge)
            lowest_kwh = min(-(car.spare_kwh or 0.0) - self.delivered_kwh, 0.0)
            loss = self.hours / car.round_trip_efficiency
            lending.append((-loss, discharge))
        start = model.variables(1, upper=0.0)
        level = model.variables(
            count, lower=lowest_kwh, upper=self.due_kwh, uncontrolled=np.cumsum(eager_kwh)
        )
        before = np.concatenate([start, level[:-1]])
        model.equate([(-1.0, level), (1.0, before), *lending, *flows])
        if lending:
            model.cut([(1.0, before), *flows], at_most=self.due_kwh)
            model.cut([(loss, discharge), (-1.0, before)], at_most=-lowest_kwh)
        if self.at_once_kwh:
            soonest_kwh = np.minimum(np.cumsum(eager_kwh), self.at_once_kwh)
            model.wish("at_once_kwh", level, at_least=soonest_kwh)
        return level

    def _runs(self, model: Model) -> tuple[Runs, Box, Floats]:
        """The rule on its run times, its power's bounds, and its power with no control.

        The deadline comes first: the times are shortened if the energy would not fit otherwise.
        """
        car, hours, count = self.car, self.hours, len(self.slots)
        on_minutes = car.least_on_minutes
        if car.relay and car.min_on_minutes is None:
            on_minutes = max(on_minutes, 60 * self.need_kwh / car.max_kw / _USUAL_STARTS)
        held_on, held_off = car.held_slots(model, on_minutes) if self.is_first else (0, 0)
        was_on = self.is_first and car.on_for_minutes is not None and self.slots[0] == 0
        upper_kw = np.where((hours > 0) & (self.slots >= held_off), car.max_kw, 0.0)
        fits_kwh = min(self.due_kwh, float(hours @ upper_kw))
        box = Box(np.append(np.zeros(count), fits_kwh), np.append(upper_kw, fits_kwh))
        box.lower[-1] -= 2 * _LEAST_LAST_KW * model.slot_hours
        store = Store(np.array([count]), 0.0, 1.0, hours, np.zeros(count), fills=True)
        on, off = (max(model.whole_slots(m), 1) for m in (on_minutes, car.least_off_minutes))
        lasts = np.count_nonzero(at_once(fits_kwh, car.least_kw * hours * (upper_kw > 0), count))
        wanted_on = max(min(on, int(lasts)), 1)
        # A charger that can modulate uses part of a slot only if whole ones cannot add up.
        last_kws = [car.least_kw] * (car.least_kw < car.max_kw) + [_LEAST_LAST_KW]
        for min_on, min_off in [*((slots, off) for slots in range(wanted_on, 0, -1)), (1, 1)]:
            for last_kw in last_kws:
                rule = Runs(
                    np.arange(count), car.least_kw, last_kw, min_on, min_off, was_on, False, store
                )
                if (eager_kw := follow(rule, box, upper_kw)) is None:
                    continue
                if min_on < wanted_on or min_off < off:
                    model.note("its least run or rest time is shortened, to fit its windows")
                is_held = (np.arange(count) < held_on * was_on) & np.cumprod(
                    eager_kw > 0, dtype=bool
                )
                return rule, Box(np.minimum(eager_kw, car.least_kw) * is_held, upper_kw), eager_kw
        raise InputError("its run times leave no plan; shorten min_on_minutes and min_off_minutes")
