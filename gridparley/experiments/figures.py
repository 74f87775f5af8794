"""The few figures by which runs of several days are compared."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from pydantic import BaseModel

from gridparley.formatting import cost_heading
from gridparley.testbed.days.result import HOMES, DaysResult, Metered


class MeteredFigures(BaseModel):
    """What the meters showed over a run.

    Attributes:
        cost: The supply's cost and the homes' own, in money.
        peak_kw: The feeder's highest mean over a slot.
        hours_over_limit: The time for which the feeder or an aggregator was more than 1% beyond
            a limit. Each of those limits counts by itself.
        missed_kwh: The energy that cars and appliances went without.
        comfort_lost_c_hours: How far and how long rooms and tanks were outside their bands.
        saving_spread: The standard deviation over the homes of what each saves against no
            control, in money.
        bill_spread: The standard deviation of the homes' bills, in money.
        homes_worse_off: How many homes pay more than with no control.
    """

    cost: float
    peak_kw: float
    hours_over_limit: float
    missed_kwh: float
    comfort_lost_c_hours: float
    bill_spread: float
    saving_spread: float
    homes_worse_off: int

    @classmethod
    def of(cls, result: DaysResult) -> Self:
        """The figures of the homes under the mechanism of `result`."""
        return cls._of(result, result.realised, (bill.bill for bill in result.bills.values()))

    @classmethod
    def with_no_control(cls, result: DaysResult) -> Self:
        """The figures of the same homes as in `result`, left to themselves."""
        bills = (bill.no_control_bill for bill in result.bills.values())
        return cls._of(result, result.no_control, bills)

    @classmethod
    def _of(cls, result: DaysResult, metered: Metered, bills: Iterable[float]) -> Self:
        paid = np.array(list(bills))
        savings = np.array([bill.no_control_bill for bill in result.bills.values()]) - paid
        shared = (each for each in metered.over_limits or () if each.group != HOMES)
        slots_over = sum(each.slots_beyond_1_percent for each in shared)
        return cls(
            cost=metered.cost,
            peak_kw=metered.peak_kw,
            hours_over_limit=slots_over * result.slot_minutes / 60,
            missed_kwh=metered.missed_kwh or 0.0,
            comfort_lost_c_hours=metered.comfort_lost_c_hours or 0.0,
            bill_spread=float(paid.std()),
            saving_spread=float(savings.std()),
            homes_worse_off=int((savings < -1e-6 * np.abs(paid).max()).sum()),
        )

    def by_heading(self, currency: str) -> dict[str, float]:
        """The figures under the headings of a table, with money in `currency`."""
        return {
            cost_heading(currency): self.cost,
            "peak (kW)": self.peak_kw,
            "over limit (h)": self.hours_over_limit,
            "missed (kWh)": self.missed_kwh,
            "discomfort (°C·h)": self.comfort_lost_c_hours,
            "spread of bills": self.bill_spread,
            "spread of savings": self.saving_spread,
            "homes worse off": self.homes_worse_off,
        }
