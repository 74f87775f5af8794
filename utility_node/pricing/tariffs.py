"""The tariffs that papers compare against. Homes follow them alone, and heed no limit.

The uniform price is the baseline of Huang et al., "Optimal Smart Grid Tariffs".
"""

import math
from typing import Any

import numpy as np
from pydantic import Field

from protocol import signals
from protocol.common.arrays import Floats
from protocol.settings import NonNegative, NonNegativeProfile, Positive, Profile, Settings, per_slot
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals
from utility_node.pricing.base import PricingRule, Quote, Standing, WarmStart, with_spare_rounds
from utility_node.pricing.optar import OptarOptions, Tariff

_USUAL_FACTORS = [
    {"value": 1.0},
    {"from": "23:00", "until": "07:00", "value": 0.5},
    {"from": "16:00", "until": "21:00", "value": 2.0},
]


class UniformOptions(Settings):
    """The keys of `[mechanism]` for `uniform`."""

    price_per_kwh: float | None = None


class UniformPricing(PricingRule):
    """Posts the given price, or else seeks the mean marginal cost of the load that it draws."""

    Options = UniformOptions
    _price_per_kwh = 0.0
    _rounds = 0

    def first(self) -> Quote:
        """The given price, or the mean wholesale price."""
        given = self.options.price_per_kwh
        self._price_per_kwh = float(self.supply.price_per_kwh.mean()) if given is None else given
        return self._quote(self.supply.price_per_kwh)

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Move towards the mean marginal cost, until the price stands still."""
        self._rounds += 1
        last = self._price_per_kwh
        if self.options.price_per_kwh is None:
            marginal = float(self.supply.marginal_per_kwh(totals.load_kw).mean())
            self._price_per_kwh += (marginal - last) / self._rounds
        if self._rounds > 1 and math.isclose(self._price_per_kwh, last, rel_tol=1e-3):
            return None
        # The bound needs a guess at the optimal prices, and optimal loads are nearly flat.
        return self._quote(self.supply.marginal_per_kwh(np.full(1, totals.load_kw.mean())))

    def _quote(self, bound_price_per_kwh: Floats) -> Quote:
        return Quote(np.full(len(bound_price_per_kwh), self._price_per_kwh), bound_price_per_kwh)


class _Tariff(PricingRule):
    """Posts its prices, and takes the homes' answer as it comes."""

    @property
    def certifies(self) -> bool:
        """A tariff does not seek the optimum, so there is no bound."""
        return False

    @property
    def converged_on(self) -> str:
        """That the homes have answered."""
        return "the tariff was posted, and each home took its cheapest plan"

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """There is nothing to revise."""
        return None


class TimeOfUseOptions(Settings):
    """The keys of `[mechanism]` for `time-of-use`."""

    price_per_kwh: Profile | None = None  # by default, the mean size of the wholesale price
    factor: NonNegativeProfile = Field(default=_USUAL_FACTORS, validate_default=True)


class TimeOfUsePricing(_Tariff):
    """A standard price, times a factor that goes by the clock."""

    Options = TimeOfUseOptions

    def first(self) -> Quote:
        """The tariff."""
        return Quote(self._standard_per_kwh * per_slot(self.options.factor, self.horizon, "factor"))

    @property
    def _standard_per_kwh(self) -> Floats:
        given = self.options.price_per_kwh
        standard = _usual_per_kwh(self.supply) if given is None else given
        return per_slot(standard, self.horizon, "price_per_kwh")


class CriticalPeakOptions(TimeOfUseOptions):
    """The keys of `[mechanism]` for `critical-peak`."""

    critical_factor: Positive = 5.0
    critical_hours: Positive = 3.0
    critical_above_kw: NonNegative | None = None  # by default, the feeder's import limit, or 0


class CriticalPeakPricing(TimeOfUsePricing):
    """Time of use, with a much higher price in the hours of highest load, if that is too high.

    The first round stands for the utility's forecast of the load under the everyday tariff.
    """

    Options = CriticalPeakOptions
    _critical: slice | None = None

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Call one critical period if the load asks for it."""
        above_kw = self.options.critical_above_kw
        if above_kw is None:
            above_kw = np.nan_to_num(self.supply.limits.highest_kw, posinf=0)
        excess_kw = np.maximum(totals.load_kw - above_kw, 0)
        if self._critical is not None or not excess_kw.any():
            return None
        slots = min(math.ceil(self.options.critical_hours / self.supply.slot_hours), len(excess_kw))
        start = int(np.convolve(excess_kw, np.ones(slots), "valid").argmax())
        self._critical = critical = slice(start, start + slots)
        price_per_kwh = self.first().price_per_kwh
        price_per_kwh[critical] = self.options.critical_factor * self._standard_per_kwh[critical]
        return Quote(price_per_kwh)

    def details(self) -> dict[str, Any]:
        """The critical slots, if any were called."""
        return {"critical_slots": list(range(self.horizon.slots))[self._critical or slice(0)]}


class CapacityChargeOptions(Settings):
    """The keys of `[mechanism]` for `capacity-charge`."""

    cost_per_kw_day: NonNegative | None = None  # by default, an hour at the mean wholesale price


class CapacityChargePricing(_Tariff):
    """The wholesale price, and a charge on each home's own highest import in the horizon."""

    Options = CapacityChargeOptions

    def first(self) -> Quote:
        """The prices and the charge."""
        return Quote(self.supply.price_per_kwh, numbers=self.details())

    def details(self) -> dict[str, Any]:
        """The charge on a kW of peak, over this horizon."""
        daily = self.options.cost_per_kw_day
        days = self.horizon.slots * self.horizon.slot_hours / 24
        return {signals.PEAK_COST: days * (_usual_per_kwh(self.supply) if daily is None else daily)}


class DailyTariffOptions(Settings):
    """The keys of `[mechanism]` for `optar-daily`."""

    step: Positive | None = None  # ε, as a price for each kW of mismatch
    learning_days: int = Field(default=40, ge=1, le=10_000)


class DailyTariffPricing(_Tariff):
    """OpTar's daily adjustment (Huang et al., section IV-B), with one step for each real day.

    With no earlier day to go by, it first learns by repeating this one.
    """

    Options = DailyTariffOptions

    def __init__(self, supply: Supply, homes: int, options: DailyTariffOptions) -> None:
        super().__init__(supply, homes, options)
        self._tariff = Tariff(supply, OptarOptions(step_rule="constant", step=options.step))
        self._steps_left = options.learning_days - 1

    @classmethod
    def rounds_needed(cls, slots: int, options: DailyTariffOptions) -> int:
        """One round for each day of learning."""
        return with_spare_rounds(options.learning_days)

    def first(self) -> Quote:
        """The tariff as it stands."""
        return Quote(self._tariff.per_kwh)

    def first_after(self, precedent: WarmStart) -> Quote:
        """The last tariff's margin over today's wholesale price, adjusted once for its load."""
        last_per_kwh = self.supply.marginal_per_kwh(precedent.load_kw)
        self._tariff.per_kwh, self._steps_left = last_per_kwh + precedent.congestion_per_kwh, 0
        self._tariff.adjust(precedent.load_kw, self.supply)
        return self.first()

    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """Adjust the tariff while there are days of learning left."""
        if not self._steps_left:
            return None
        self._steps_left -= 1
        self._tariff.adjust(totals.load_kw, self.supply)
        return self.first()


def _usual_per_kwh(supply: Supply) -> float:
    return float(np.abs(supply.price_per_kwh).mean()) or 1.0
