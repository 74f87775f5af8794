"""A price that rises with the period's total load (Liang, section 4.3)."""

from numpy.typing import ArrayLike

from protocol.common.argument_checks import numbers, series
from protocol.common.arrays import Floats


class LoadPrice:
    """P_t(z) = slope_t * z**exponent + base_t per kWh, so that a load of z kWh costs z * P_t(z)."""

    def __init__(self, base_per_kwh: ArrayLike, slope: ArrayLike, exponent: float = 1) -> None:
        self.base_per_kwh = series("base_per_kwh", base_per_kwh)
        self.periods = len(self.base_per_kwh)
        self.slope = numbers("slope", slope, (self.periods,), least=0)
        self.exponent = float(numbers("exponent", exponent, (), least=1))

    def at(self, load_kwh: Floats | float) -> Floats:
        """The price of every period; periods run along the last axis."""
        return self.slope * load_kwh**self.exponent + self.base_per_kwh

    def bill(self, period: int, load_kwh: Floats) -> Floats:
        """C_t of eq. 4.1, for any number of loads in one period."""
        price: Floats = self.slope[period] * load_kwh**self.exponent + self.base_per_kwh[period]
        return load_kwh * price

    def window(self, start: int, stop: int | None = None) -> "LoadPrice":
        return LoadPrice(self.base_per_kwh[start:stop], self.slope[start:stop], self.exponent)
