"""Jobs with deadlines, which a threshold policy can serve (Almahmoud et al.)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from home_node.methods.threshold_policy import serving_periods
from home_node.optimisation.model import Model
from home_node.policy_devices.day import MAX_DELAY_SLOTS, NEGOTIATED, PolicyDay, PolicyDevice, held
from protocol.common.arrays import Floats, Ints
from protocol.common.errors import InputError
from protocol.settings import FallingPrices, NonNegative, NonNegativeProfile, Positive


@dataclass(frozen=True)
class Arrivals:
    """A day's jobs. Those of one slot and deadline are one, as they always run together."""

    slot: Ints
    deadline: Ints  # slots to go, the first included
    energy_kwh: Floats
    choices: Ints  # of a slot to run in; the slot after the last stands for "left waiting"

    @cached_property
    def options(self) -> tuple[Ints, Ints]:
        """Each job with each slot that it may take."""
        job = np.repeat(np.arange(len(self.slot)), self.choices)
        return job, self.slot[job] + np.arange(len(job)) - np.searchsorted(job, job)

    def served_in(self, price_per_kwh: Floats, thresholds_per_kwh: Floats) -> Ints:
        wanted = serving_periods(price_per_kwh, thresholds_per_kwh, self.slot, self.deadline)
        return np.minimum(wanted, self.slot + self.choices - 1)

    def chosen(self, served_in: Ints) -> Floats:
        job, slot = self.options
        return np.asarray(slot == served_in[job], dtype=float)


class Jobs(PolicyDevice):
    """Each job draws its energy in one slot, within its deadline, and waits at no cost.

    They are listed in `arrivals_kwh`, or come as a Poisson process with a uniform deadline.
    """

    kind: str = "jobs"
    policy: Literal["negotiated", "threshold", "no-control"] = "negotiated"
    arrivals_kwh: list[list[NonNegative]] | None = None  # by slot, then by slots to go
    jobs_per_slot: NonNegativeProfile | None = None
    energy_kwh: Positive = 1.0
    max_delay_slots: int = Field(default=3, ge=1, le=MAX_DELAY_SLOTS)
    thresholds_per_kwh: FallingPrices | None = None  # by default, those that the utility publishes
    may_overrun: bool = False  # the paper's ending: what still waits after the last slot is free
    _arrivals: Arrivals | None = PrivateAttr(default=None)
    _served_in: Ints | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.arrivals_kwh is None) == (self.jobs_per_slot is None):
            raise ValueError("give one of arrivals_kwh and jobs_per_slot")
        if self.policy == "threshold" and self.thresholds_per_kwh is None:
            raise ValueError("the threshold policy needs thresholds_per_kwh; add them")
        return self

    @property
    def arrivals(self) -> Arrivals:
        if self._arrivals is None:
            raise self._no_day()
        return self._arrivals

    def on_day(self, day: PolicyDay, number: int) -> Self:
        table_kwh = self._table_kwh(day, number)
        slot, column = np.nonzero(table_kwh)
        choices = np.minimum(column + 1, len(table_kwh) + self.may_overrun - slot)
        played = self.model_copy()
        played._arrivals = arrivals = Arrivals(slot, column + 1, table_kwh[slot, column], choices)
        played._served_in = slot
        if self.policy == "threshold":
            thresholds = np.array(self.thresholds_per_kwh)
            played._served_in = arrivals.served_in(day.tariff.base_per_kwh, thresholds)
        return played

    def build(self, model: Model) -> None:
        arrivals = self.arrivals
        (job, slot), at_once = arrivals.options, arrivals.chosen(arrivals.slot)
        if self.policy == NEGOTIATED:
            taken = model.variables(len(job), upper=1.0, uncontrolled=at_once)
            for own in np.split(taken, np.cumsum(arrivals.choices))[:-1]:
                model.equate([(1.0, own[None])], 1.0)
                model.one_of(own)
        else:
            assert self._served_in is not None
            taken = held(model, arrivals.chosen(self._served_in), at_once)
        power_kw = (slot < model.slots) * arrivals.energy_kwh[job] / model.slot_hours
        model.draw(np.minimum(slot, model.slots - 1), taken, power_kw)

    def _table_kwh(self, day: PolicyDay, number: int) -> Floats:
        slots, rows = day.horizon.slots, self.arrivals_kwh
        if rows is None:
            assert self.jobs_per_slot is not None
            rate = day.per_slot(self.jobs_per_slot, "jobs_per_slot") / self.max_delay_slots
            drawn = day.demand_rng(number).poisson(rate[:, None], (slots, self.max_delay_slots))
            return np.asarray(self.energy_kwh * drawn)
        longest = max(map(len, rows), default=0)
        if len(rows) != slots or longest > MAX_DELAY_SLOTS:
            raise InputError(
                f"arrivals_kwh has {len(rows)} rows of up to {longest} values; "
                f"give a row for each of the {slots} slots, of at most {MAX_DELAY_SLOTS} values"
            )
        return np.array([row + [0.0] * (longest - len(row)) for row in rows])
