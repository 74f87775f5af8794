"""The few figures by which runs of several days are compared."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, SerializerFunctionWrapHandler, model_serializer, model_validator

from gridparley.formatting import cost_heading
from gridparley.report.grid.wording import checks_of, unsafe_slots
from gridparley.result import Result
from gridparley.testbed.days.result import HOMES, DaysResult, Metered


class NetworkFigures(BaseModel):
    """How one set of loads kept a network's limits.

    Attributes:
        unsafe_hours: The time in which any voltage or current was beyond its limit.
        outside_band_percent: The share of home-slots with a voltage outside the band.
    """

    unsafe_hours: float
    outside_band_percent: float

    @classmethod
    def of(cls, result: Result, name: str = "plan") -> Self | None:
        """The figures of the check `name`, or None if the result has no such check."""
        if (check := checks_of(result).get(name)) is None:
            return None
        hours = unsafe_slots(result, name) * result.slot_minutes / 60
        return cls(unsafe_hours=hours, outside_band_percent=100 * check.outside_share)

    def by_heading(self) -> dict[str, float]:
        """The figures under the headings of a table."""
        return {"unsafe (h)": self.unsafe_hours, "outside band (%)": self.outside_band_percent}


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
        network: How the metered loads kept the network's limits, if there is a network.
    """

    cost: float
    peak_kw: float
    hours_over_limit: float
    missed_kwh: float
    comfort_lost_c_hours: float
    bill_spread: float
    saving_spread: float
    homes_worse_off: int
    network: NetworkFigures | None = None

    @model_serializer(mode="wrap")
    def _flat(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """One column for each figure, and none for a network that is not there."""
        figures: dict[str, Any] = dump(self)
        network = figures.pop("network", None) or {}
        return figures | network

    @model_validator(mode="before")
    @classmethod
    def _nested(cls, figures: Any) -> Any:
        has_network = isinstance(figures, dict) and "unsafe_hours" in figures
        return figures | {"network": figures} if has_network else figures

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
        check = "metered" if metered is result.realised else "metered_no_control"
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
            network=NetworkFigures.of(result, check),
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
        } | (self.network.by_heading() if self.network else {})
